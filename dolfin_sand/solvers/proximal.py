"""Solves where only the dense terms and rows determine some changes of the control.

Bordering needs a regular sparse part. So the control gets a small cost for moving, which a few
repetitions remove again: the proximal point method.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.runtime.parallel import Array, Mask, anywhere, total
from dolfin_sand.solvers.refinement import Progress
from dolfin_sand.solvers.row_basis import force
from dolfin_sand.solvers.stopping import TARGET, relative_change

type Solve = Callable[[KKTSystem, KKTVector, KKTVector], Progress]

# The cost's curvature over the least that there is, and so the gain of one repetition.
_SHARE = 1e-4
_MOST_REPETITIONS = 6


@dataclass
class Singular:
    """What is known of the sparse parts of related systems.

    Attributes:
        is_suspected: Whether a solve has shown one to be singular.
        last: The last such system, its costs, and its sparse part with these.
    """

    is_suspected: bool = False
    last: tuple[KKTSystem, Array, KKTSystem] | None = None


def is_flat(system: KKTSystem) -> bool:
    """Whether the sparse Hessian leaves the state and some controls without a cost. Collective."""
    comm = system.comm
    free_of_cost = system.C is None and anywhere(comm, _without_cost(system))
    return free_of_cost and not anywhere(comm, system.W.diagonal())


def solve_singular(solve: Solve, system: KKTSystem, rhs: KKTVector, guess: KKTVector) -> Progress:
    """As `KKTSolver.solve`, by a ``solve`` that needs a regular sparse part. Collective."""
    kept = system.cache.entry(Singular)
    if kept.last is None or kept.last[0] is not system.sparse:
        costs = _costs(solve, system)
        kept.last = system.sparse, costs, _with_costs(system.sparse, costs)
    _, costs, sparse = kept.last
    regular, progress = sparse.with_low_rank(system.low_rank), Progress(guess)
    for _ in range(_MOST_REPETITIONS):
        before = progress.x
        load = rhs._replace(control=rhs.control + costs * before.control)
        progress = solve(regular, load, before)
        if progress.failure is not None or relative_change(regular, progress.x, before) <= TARGET:
            return progress
        if total(system.comm, costs * progress.x.control**2) <= TARGET**4 * total(
            system.comm, (system.control_scale * rhs.control) ** 2
        ):
            return progress  # The solution is zero.
    return replace(
        progress, failure="the Integrals do not determine the controls that cost nothing"
    )


def _costs(solve: Solve, system: KKTSystem) -> Array:
    if not is_flat(system):
        return _SHARE * system.control.smoothness * system.free_control / system.control_scale**2
    dense, costs = system.low_rank, _without_cost(system) / system.control_scale**2
    assert dense is not None
    trial, stiffnesses = _with_costs(system.sparse, costs), []
    for unit in np.eye(len(dense.signs))[dense.signs != 0]:
        load = force(system, unit)
        moved = solve(trial, load, load.zeros()).x.control
        stiffnesses.append(total(system.comm, costs @ moved**2))
    # The stiffest terms, one for each such control, are those that determine them.
    needed = sorted(stiffnesses)[-int(total(system.comm, costs > 0)) :]
    return np.asarray(_SHARE * min(filter(None, needed), default=1.0) * costs)


def _without_cost(system: KKTSystem) -> Mask:
    return np.asarray(system.free_control & (system.R.diagonal() == 0))


def _with_costs(system: KKTSystem, costs: Array) -> KKTSystem:
    R = system.R.plus_diagonal(costs)
    return replace(system, R=R, subdomain=None, surrogate=None, unrestricted=None)
