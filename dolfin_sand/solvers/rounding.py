"""How far the rounding of the Hessian's entries moves a solution.

Where a heavy term, such as a precise sensor, shares entries with light ones, the sum keeps few of
their digits. No residual shows that, since the solution does solve the system as it is stored. So
the system is solved again for random loads like those errors.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfin_sand.kkt.space import Space
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.runtime import interrupts
from dolfin_sand.runtime.parallel import Array, dot, norm, random_vector, total
from dolfin_sand.solvers.refinement import Progress
from dolfin_sand.solvers.stopping import ACCURACY, EPSILON, TARGET

# One random load may happen to have little effect.
_SAMPLES = 2
# The largest error of an entry: it is a sum of products, and so is the right-hand side's.
_ENTRY_ERROR = 4 * EPSILON
# On a regular mesh all rows err alike, by about this much.
_COMMON_ERROR = EPSILON / 2
# The state is smoother than the control, but an error of the control shows in it by this share at
# least. A control that changes more is zero, and consists of rounding alone.
_LEAST_SHARE_IN_STATE = 1e-4
# An error up to this is worth a warning, and beyond it a failure.
_MOST_ROUNDING = 1e-4
_CAUSE = (
    "as some terms of the objective drown the others. Lower the largest weights, raise the "
    "regularisation, or state what must hold exactly as a Constraint"
)


type Respond = Callable[[KKTVector], KKTVector | None]


def account_for_rounding(
    system: KKTSystem, progress: Progress, forcing: float, respond: Respond
) -> None:
    """Give a solve its noise, or its failure, or the likely cause of that. Collective.

    Args:
        system: The matrix.
        progress: The solve.
        forcing: The share of error that the solve was allowed.
        respond: Solves roughly, or returns None. It is needed only where the `_exposures` are high.
    """
    exposures = _exposures(system, progress.x)
    bound, forces = (
        sum(e for e, _ in exposures),
        [force * (e > TARGET / 2) for e, force in exposures],
    )
    if not bound > TARGET or interrupts.requested(system.comm):
        return
    if progress.failure is not None:
        if bound > ACCURACY and not progress.out_of_iterations:
            progress.failure += f", perhaps because of rounding, {_CAUSE}"
    elif not (error := _estimate(system, progress.x, forces, respond)) <= max(
        _MOST_ROUNDING, forcing
    ):
        progress.is_lost_in_rounding = True
        progress.failure = (
            f"rounding alone may change the control by {error:.0e} of its size, {_CAUSE}"
        )
    elif error > ACCURACY:
        progress.noise = max(progress.noise, error)


def _estimate(system: KKTSystem, x: KKTVector, forces: list[Array], respond: Respond) -> float:
    """The relative error. If the solves fail, no digit is certain."""
    comm, (state, control) = system.comm, forces
    errors = []
    for sample in range(_SAMPLES):
        factors = _COMMON_ERROR + _ENTRY_ERROR * random_vector(
            comm, len(state) + len(control), sample
        )
        loads = factors[: len(state)] * state, factors[len(state) :] * control
        if (change := respond(KKTVector(*loads, np.zeros(len(state))))) is None:
            # Where the state has a gauge, nothing balances a random load. One from A does.
            multiplier = loads[0] / np.where(diagonal := system.A.diagonal(), diagonal, np.inf)
            change = respond(KKTVector(system.A.T @ multiplier, loads[1], 0 * multiplier))
        if change is None:
            return 1.0
        of_control = _relative_size(comm, system.control, change.control, x.control + system.held)
        of_state = norm(comm, change.state) / (norm(comm, x.state) or np.inf)
        errors.append(min(of_control, of_state / _LEAST_SHARE_IN_STATE))
    return float(np.max(errors))


def _exposures(system: KKTSystem, x: KKTVector) -> list[tuple[float, Array]]:
    """For the state's rows and the control's, a rough bound of the error, and their forces.

    The bound is the rounding of the Hessian's energy over the regularisation's energy.
    """
    comm, light, found = system.comm, _light_energy(system, x.control) or np.inf, []
    for size, force in zip(*_shared_forces(system, x), strict=True):
        error = _ENTRY_ERROR * norm(comm, size * force) + _COMMON_ERROR * dot(comm, size, force)
        found.append((error / light, force))
    return found


def _shared_forces(system: KKTSystem, x: KKTVector) -> tuple[list[Array], list[Array]]:
    """The sizes of the state's and the control's entries, and what the Hessian makes of them.

    The diagonal is left out: alone, its rounding does no harm. So are the dense terms, which are
    never added to any entry. No entry counts as smaller than its field's mean, since the very
    errors may be what holds it at zero.
    """
    sizes: list[Array] = []
    for space, free, values in (
        (system.state, system.free_state, np.abs(x.state)),
        (system.control, system.free_control, np.abs(x.control)),
    ):
        sums = np.array([(values[f.part].sum(), free[f.part].sum()) for f in space.fields])
        means = [whole / max(count, 1) for whole, count in system.comm.allreduce(sums)]
        sizes.append(np.where(free, np.maximum(values, space.spread(means)), 0.0))
    blocks = system.W, system.R
    forces = [np.abs(block.couplings(size)) for block, size in zip(blocks, sizes, strict=True)]
    if system.C is not None:
        images = system.sparse.hessian(KKTVector(sizes[0], sizes[1], x.adjoint))
        for force, image, block, size in zip(forces, images, blocks, sizes, strict=True):
            force += np.abs(image - block @ size)
    return sizes, forces


def _relative_size(comm: MPI.Comm, space: Space, change: Array, value: Array) -> float:
    """The largest over the fields, and at most one. No entry outweighs another. Collective."""
    norms = [[norm(comm, v[field.part]) for v in (change, value)] for field in space.fields]
    return float(np.max([a / np.maximum(a, b) if a else 0.0 for a, b in norms]))


def _light_energy(system: KKTSystem, control: Array) -> float:
    """uᵀ R u, without what a few heavy entries of R add to it."""
    comm, scaled = system.comm, control / system.control_scale
    own = abs(dot(comm, control, system.R @ control)) + total(
        comm, scaled[system.unregularized] ** 2
    )
    return min(
        own, norm(comm, control / np.maximum(system.control_scale, system.control_unit)) ** 2
    )
