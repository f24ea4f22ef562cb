"""The best own controls of the scenarios that a risk ignores."""

from dataclasses import replace

import numpy as np

from dolfin_sand.kkt.system import KKTVector
from dolfin_sand.optimizers.budget import Budget
from dolfin_sand.optimizers.driver import optimize
from dolfin_sand.optimizers.iterate import Iterate
from dolfin_sand.optimizers.limits import Limits
from dolfin_sand.optimizers.outcome import Outcome
from dolfin_sand.optimizers.point import Workspace
from dolfin_sand.scenarios.model import ScenarioModel


def with_best_recourse(work: Workspace, outcome: Outcome, budget: Budget | None) -> Outcome:
    """Among the minimisers of a risk, the one in which every scenario does its best. Collective.

    Outside the tail, any own control that is good enough minimises the risk. So the mean is
    minimised next, with the shared controls held. That changes neither the tail nor any multiplier.
    """
    model, first = work.model, outcome.iterate
    if (
        not isinstance(model, ScenarioModel)
        or model.risk is None
        or not model.members.controls.has_own
    ):
        return outcome
    if first is None or outcome.failure is not None or outcome.is_stopped:
        return outcome
    x = outcome.x._replace(adjoint=0 * outcome.x.adjoint)
    with model.with_shared_held(x.control) as held:
        limits = Limits(model, x, work.limits.price)
        left = Budget(budget.max_steps - outcome.steps, budget.deadline) if budget else None
        second = optimize(replace(work, limits=limits), Iterate.first(limits, x), budget=left)
    if second.failure is not None or second.is_stopped:
        doubt = "The risk is minimal, but outside its tail the own controls are not the best: "
        doubt += f"{second.failure or 'max_steps or max_seconds was reached'}."
        return replace(outcome, doubts=(*outcome.doubts, doubt))
    x = KKTVector(second.x.state, second.x.control, outcome.x.adjoint)
    vectors = dict(outcome.vectors)
    if "control_active" in vectors:
        vectors["control_active"] = np.where(
            held, vectors["control_active"], second.vectors["control_active"]
        )
    return replace(
        outcome,
        x=x,
        iterate=replace(first, x=x),
        objective=model.objective(x),
        iterations=outcome.iterations + second.iterations,
        vectors=vectors,
    )
