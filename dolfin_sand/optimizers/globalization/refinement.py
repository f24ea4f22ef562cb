"""The trust region's way from a convex step towards the minimiser of the exact model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfin_sand.errors import ConvergenceError
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.optimizers.hessians.damping import Damping
from dolfin_sand.optimizers.hessians.projected_cg import Descent, descend
from dolfin_sand.optimizers.iterate import Iterate
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.parts import Direction
from dolfin_sand.optimizers.sets import ActiveSets
from dolfin_sand.runtime.parallel import Array, anywhere, smallest


class Proposal(NamedTuple):
    """A step, the iterate whose duals go with it, and whether it minimises its model."""

    step: KKTVector
    end: Iterate
    is_complete: bool


class ExactModel(NamedTuple):
    """Conjugate gradients and projected searches, as in Lin and Moré (1999). All is collective.

    Attributes:
        direction: The convex step.
        curved: The exact Hessian with the damping.
        predicted: The change of the merit along a step.
        tangent: A change of the control with that of the state.
        noise: The rounding in the merit.
        accuracy: That of the conjugate gradients.
    """

    local: LocalModel
    direction: Direction
    damping: Damping
    curved: KKTSystem
    predicted: Callable[[KKTVector], float]
    tangent: Callable[[Array], KKTVector]
    noise: float
    accuracy: float

    def refined(self, convex: Proposal) -> Proposal:
        """A step that does at least as well as the best multiple of the convex one."""
        local, (step, end, complete) = self.local, convex
        matrix = self.direction.system
        assert matrix is not None
        curvature = self.curved.energy(step)
        slope = self.predicted(step) - 0.5 * curvature
        share = -slope / curvature if 0 < -slope < 0.5 * curvature else 1.0
        step = step.zeros().plus(step, share)
        complete &= share == 1.0 or not anywhere(local.comm, step.control[~matrix.free_control])
        if (found := self._descend(step, end, matrix)) is None:
            return Proposal(step, end, False)
        forces = local.row_forces(self.direction.held, found.amounts) * found.is_minimum
        end, complete = (
            replace(end, multipliers=end.multipliers + forces),
            complete and found.is_minimum,
        )
        if not local.work.limits:
            return Proposal(step.plus(found.change), end, complete)
        step, length = self._search(step, found.change, end.sets, matrix)
        return Proposal(step, end, complete and length == 1.0)

    def _descend(self, step: KKTVector, end: Iterate, matrix: KKTSystem) -> Descent | None:
        assert self.direction.penalty is not None
        local, (pressing, stiffness) = self.local, self.direction.penalty
        force = np.where(local.soft, pressing + stiffness * local.change(step), end.multipliers)
        gradient = local.plus_force(local.gradient, force)
        gradient = gradient.plus(KKTVector(*self.curved.hessian(step), step.adjoint))
        hessian = local.restricted(self.curved, self.direction.held, stiffness=stiffness).hessian
        defect, room = gradient.zeros().plus(gradient, -1.0), partial(self.damping.room, step)
        goal = self.accuracy**2 * matrix.energy(step)
        try:
            return descend(hessian, matrix, local.work, defect, goal, room)
        except ConvergenceError:
            return None

    def _search(
        self, step: KKTVector, change: KKTVector, sets: ActiveSets, matrix: KKTSystem
    ) -> tuple[KKTVector, float]:
        """The step after as much of the projected change as descends, and that share."""
        local, limits = self.local, self.local.work.limits
        start, reached = local.x.control + step.control, self.predicted(step) + self.noise
        room = np.full(len(start), np.inf)
        if limits.on_control is not None:
            ahead = np.where(
                change.control > 0, sets.high[limits.control], sets.low[limits.control]
            )
            moves = matrix.free_control & (change.control != 0)
            np.divide(ahead - start, change.control, out=room, where=moves)
        # Up to the first bound, the change needs no projection.
        first = float(np.clip(smallest(local.comm, room), 0.0, 1.0))
        for length in [*(t for t in 3.0 ** -np.arange(6) if t > first), first]:
            trial = step.plus(change, length)
            if length > first:
                beyond = (length - np.minimum(room, length)) * change.control
                trial = trial.plus(self.tangent(-beyond))
            if self.predicted(trial) <= reached:
                return trial, length
        return step, 0.0
