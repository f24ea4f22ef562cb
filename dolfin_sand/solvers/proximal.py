"""Solves where only the dense terms of the Hessian determine some controls.

Bordering needs a regular sparse part. So these controls get a small cost for moving, which a few
repetitions remove again: the proximal point method.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.runtime.parallel import Array, anywhere, total
from dolfin_sand.solvers.refinement import Progress
from dolfin_sand.solvers.row_basis import force
from dolfin_sand.solvers.stopping import TARGET, relative_change

# The cost's curvature over that of the softest dense term, and so the gain of one repetition.
_SHARE = 1e-4
_MOST_REPETITIONS = 6
_ROUGH = 1e-2


def is_flat(system: KKTSystem) -> bool:
    """Whether the sparse Hessian leaves the state and some controls without a cost. Collective."""
    comm = system.comm
    free_of_cost = system.C is None and anywhere(comm, system.unregularized)
    return free_of_cost and not anywhere(comm, system.W.diagonal())


def solve_flat(
    solve: Callable[..., Progress], system: KKTSystem, rhs: KKTVector, guess: KKTVector
) -> Progress:
    """As `KKTSolver.solve`, which ``solve`` is. Collective."""
    dense, costs = system.low_rank, system.unregularized / system.control_scale**2
    assert dense is not None
    trial, stiffnesses = _with_costs(system.sparse, costs), []
    for unit in np.eye(len(dense.signs))[dense.signs != 0]:
        load = force(system, unit)
        moved = solve(trial, load, load.zeros(), forcing=_ROUGH).x.control
        stiffnesses.append(total(system.comm, costs @ moved**2))
    # The stiffest terms, one for each such control, are those that determine them.
    needed = sorted(stiffnesses)[-int(total(system.comm, system.unregularized)) :]
    costs = _SHARE * min(filter(None, needed), default=1.0) * costs
    regular, progress = _with_costs(system.sparse, costs).with_low_rank(dense), Progress(guess)
    for _ in range(_MOST_REPETITIONS):
        before = progress.x
        progress = solve(
            regular, rhs._replace(control=rhs.control + costs * before.control), before
        )
        if progress.failure is not None or relative_change(regular, progress.x, before) <= TARGET:
            return progress
    return replace(
        progress, failure="the Integrals do not determine the controls that cost nothing"
    )


def _with_costs(system: KKTSystem, costs: Array) -> KKTSystem:
    R = system.R.plus_diagonal(costs)
    return replace(system, R=R, subdomain=None, surrogate=None, unrestricted=None)
