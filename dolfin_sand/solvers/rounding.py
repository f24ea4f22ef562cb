"""How far the rounding of the Hessian's entries moves a solution.

Where a heavy term, such as a precise sensor, shares entries with light ones, the sum keeps few of
their digits. No residual shows that, since the solution does solve the system as it is stored. So
the system is solved again for a load like those errors (Kenney and Laub's statistical estimate).
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfin_sand.kkt.space import Space
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.runtime.parallel import Array, dot, norm, random_vector, total
from dolfin_sand.solvers.stopping import EPSILON, TARGET

# One random load may happen to have little effect.
_SAMPLES = 2
# The largest error of an entry: it is a sum of products, and so is the right-hand side's.
_ENTRY_ERROR = 4 * EPSILON
# The state is smoother than the control, but an error of the control shows in it by this share at
# least. A control that changes more is zero, and consists of rounding alone.
_LEAST_SHARE_IN_STATE = 1e-4


def rounding_error(
    system: KKTSystem, x: KKTVector, solve: Callable[[KKTVector], KKTVector | None]
) -> float:
    """An estimate of the solution's relative error. Collective.

    It takes rough solves only if the heavy terms outweigh the regularisation by many digits.
    Where ``solve`` fails and returns None, no digit is certain.
    """
    comm, (state, control) = system.comm, system.hessian(x)
    # The rounding of an entry that stands alone on the diagonal harms no other.
    state = np.abs(state - system.W.diagonal() * x.state)
    control = np.abs(control - system.R.diagonal() * x.control)
    heavy = total(comm, state @ np.abs(x.state) + control @ np.abs(x.control))
    if not 0 < TARGET * _light_energy(system, x.control) < _ENTRY_ERROR * heavy:
        return 0.0
    errors = []
    for sample in range(_SAMPLES):
        factors = _ENTRY_ERROR * random_vector(comm, len(state) + len(control), sample)
        loads = factors[: len(state)] * state, factors[len(state) :] * control
        if (change := solve(KKTVector(*loads, np.zeros(len(state))))) is None:
            return 1.0
        of_control = _relative_size(comm, system.control, change.control, x.control + system.held)
        of_state = norm(comm, change.state) / (norm(comm, x.state) or np.inf)
        errors.append(min(of_control, of_state / _LEAST_SHARE_IN_STATE))
    return float(np.max(errors))


def _relative_size(comm: MPI.Comm, space: Space, change: Array, value: Array) -> float:
    """The largest over the fields, and at most one. No entry outweighs another. Collective."""
    norms = [[norm(comm, v[field.part]) for v in (change, value)] for field in space.fields]
    return float(np.max([a / np.maximum(a, b) if a else 0.0 for a, b in norms]))


def _light_energy(system: KKTSystem, control: Array) -> float:
    """uᵀ R u, without what a few heavy entries of R add to it."""
    comm, scaled = system.comm, control / system.control_scale
    own = abs(dot(comm, control, system.R @ control)) + total(comm, scaled[system.unregularized] ** 2)
    return min(own, norm(comm, control / np.maximum(system.control_scale, system.control_unit)) ** 2)
