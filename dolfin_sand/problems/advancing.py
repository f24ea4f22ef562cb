"""The arguments of `TransientControlProblem.advance`, and the move of a whole problem."""

import numbers
from functools import partial
from typing import cast

import numpy as np

from dolfin_sand.block_solvers.reduction.learning import freeze_model
from dolfin_sand.errors import ProblemError
from dolfin_sand.fem.discretization import Discretization
from dolfin_sand.kkt.directions import Directions
from dolfin_sand.problems.arguments import InitialFunctions
from dolfin_sand.problems.base import as_list
from dolfin_sand.problems.scenarios import in_each_group, mapped, singles
from dolfin_sand.problems.steering import Steering
from dolfin_sand.runtime.parallel import anywhere, everywhere
from dolfin_sand.transient.horizon import Horizon
from dolfin_sand.transient.moving import Measured, Move


def advance(
    model: Discretization,
    steering: Steering,
    steps: int,
    state: InitialFunctions | None,
    velocity: InitialFunctions | None,
) -> None:
    """Move the horizon, and the iterate that the next solve starts from. Collective.

    Raises:
        ProblemError: An argument is wrong. Nothing has changed.
    """
    horizon, comm = model.assembler, model.comm
    assert isinstance(horizon, Horizon)
    if horizon.dynamics.periodic:
        raise ProblemError(
            "A periodic horizon has no start to advance from. Change the data and solve again, or "
            "leave periodic=True out."
        )
    is_count = isinstance(steps, numbers.Integral) and not isinstance(steps, bool) and steps >= 0
    if anywhere(comm, not is_count) or anywhere(comm, steps != comm.bcast(steps)):
        raise ProblemError(
            f"The steps to advance by must be one integer of 0 or more on all ranks, got {steps!r}"
            ". Give a measured state by its keyword: advance(state=...)."
        )
    record, models = steering.last, singles(model)
    with in_each_group(model):
        measured = _measured(horizon, state, velocity)
        moves = [Move(cast(Horizon, single.assembler), int(steps), measured) for single in models]
        # The first scenario comes last, as the Functions are left with it.
        for move in reversed(moves):
            move.apply()
    for single in models:
        single.cache.entry(Directions).are_outdated = True
        freeze_model(single.cache)
    if record is not None:
        rows = models[0].scalars.constraints
        changes = [partial(move.of_record, constraints=rows) for move in moves]
        steering.go_on_from(model, mapped(model, record, changes))


def _measured(
    horizon: Horizon, state: InitialFunctions | None, velocity: InitialFunctions | None
) -> Measured:
    layout = horizon.layouts[0]
    values, where = np.zeros((2, layout.size)), np.zeros((2, layout.size), bool)
    for order, (name, given) in enumerate((("state", state), ("velocity", velocity))):
        if not (functions := as_list(given)):
            continue
        if len(functions) != len(layout.functions):
            raise ProblemError(
                f"The {name} to advance from must have a Function, or None, for each of the "
                f"{len(layout.functions)} states."
            )
        filled = [y if f is None else f for f, y in zip(functions, layout.functions, strict=True)]
        where[order] = np.repeat([f is not None for f in functions], layout.sizes)
        values[order] = np.where(where[order], layout.values_of(filled, name), 0.0)
    if not everywhere(horizon.comm, np.isfinite(values)):
        raise ProblemError("The initial state or velocity holds NaN or infinity.")
    if anywhere(horizon.comm, values[1][horizon.dynamics.orders < 2]):
        raise ProblemError(
            "A velocity is given for a state whose equation is not of second order; its rate "
            "follows from the equation. Give None for it."
        )
    return Measured(values, where)
