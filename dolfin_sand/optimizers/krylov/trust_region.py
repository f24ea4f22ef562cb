"""A trust region with a radius, for steps that a subspace gives."""

from dataclasses import replace

import numpy as np

from dolfin_sand.kkt.model import sparsity_cost
from dolfin_sand.kkt.system import KKTVector
from dolfin_sand.optimizers.convergence import ErrorEstimate, is_unresolved
from dolfin_sand.optimizers.globalization.merit import limit_weights
from dolfin_sand.optimizers.krylov.subproblem import Region, SubspaceDirection, SubspaceNewton
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.parts import Cause, Direction, Globalization, Parts, Stall, Step
from dolfin_sand.optimizers.point import RESOLVED, Workspace
from dolfin_sand.options.database import Options
from dolfin_sand.runtime.parallel import Array, dot, total
from dolfin_sand.simulation.feasibility import Feasibility
from dolfin_sand.solvers.stopping import EPSILON

# Ratios of actual to predicted decrease: to take a step, to keep the radius, and to double it
# (Nocedal and Wright, 2006, algorithm 4.1).
_ACCEPTABLE, _POOR, _GOOD = 0.05, 0.25, 0.75
# A step that a manifold refuses is cheap, so it shrinks gently.
_GENTLY = 0.6
# A manifold's edge is in the way once it has cut so many steps in a row short.
_MOST_STEPS_AT_THE_EDGE = 5


def subspace_parts(work: Workspace, radius: float | None) -> Parts:
    """Newton's method in a growing subspace, within this radius or one that it finds."""
    region = Region(radius)
    return Parts(SubspaceNewton(work, region), RadiusRegion(work, region))


def names_kkt_method(options: Options) -> bool:
    """Whether the user asks for a preconditioner, of which these parts would make no use."""
    return options.choice("preconditioner") not in ("auto", "iterative", "direct")


class RadiusRegion(Globalization):
    """Keeps the state equation solved, and lets J with an exact penalty fall. All is collective."""

    name = "trust-region SQP"
    hessian: Region

    def __init__(self, work: Workspace, region: Region) -> None:
        super().__init__(region)
        self._work, self._estimate = work, ErrorEstimate(work.options)
        self._feasibility = Feasibility(work.model, work.options, repeated=True)
        self._prices: Array | float = 0.0
        self._trials, self._steps_at_edge, self._first_norm = 0, 0, 0.0
        self._foreseen = 0.0
        self._obstacle: str | None = None

    def start(self, local: LocalModel) -> LocalModel:
        self._estimate.forget()
        with local.assembling(), self._work.stopwatch.phase("solve"):
            x = self._feasibility.from_afar(local.x)
        if x is None:
            raise Stall(
                Cause.NO_STATE,
                "the forward solve found no state for the first guess. Start from another; "
                "forward() shows what stops it",
            )
        local, limits, risk = (
            local.moved(x=x, barrier=None),
            self._work.limits,
            self._work.model.risk,
        )
        if risk is not None:
            weights = limits.of_rows(local.iterate.multipliers)
            own = weights[risk.rows]
            if not (
                np.isclose(own.sum(), 1.0, 1e-12) and (own >= 0).all() and (own <= risk.caps).all()
            ):
                weights[risk.rows] = risk.weights(limits.of_rows(local.values))
            others = local.iterate.multipliers * ~limits.is_row
            local = local.with_duals(multipliers=others + limits.join(rows=weights))
        return self._arrived(local)

    def forcing(self) -> float:
        number = self._work.options.number
        return float(
            np.clip(self._estimate.change, number("min_forcing"), number("max_forcing") ** 0.5)
        )

    def step(self, local: LocalModel, direction: Direction) -> Step:
        assert isinstance(direction, SubspaceDirection) and self.hessian.radius is not None
        region, step, forcing = self.hessian, direction.step, self.forcing()
        self._first_norm = self._first_norm or direction.norm
        if self._is_refused(local, step):
            return self._again(local, direction, _GENTLY)
        change, predicted = self._estimate.propose(local, step), self._predicted(local, direction)
        unresolved = is_unresolved(change, 0.0) or abs(predicted) <= self._noise(local)
        # To resolve so small a change would take three more gradients.
        unresolved |= direction.is_newton and abs(predicted) <= 10 * RESOLVED * abs(local.objective)
        trial, ratio = None, -np.inf
        if unresolved or predicted < 0:
            trial, ratio = self._try(local, direction, None if unresolved else predicted)
        if trial is None or not ratio >= _ACCEPTABLE:
            return self._again(local, direction, float(np.clip(1 / (2 - ratio), 0.25, 0.5)))
        if ratio < _POOR:
            region.radius = 0.5 * direction.norm
        elif ratio > _GOOD:
            region.radius = max(self.hessian.radius, 2 * direction.norm)
        region.was_tiny = is_unresolved(change, 0.0)
        error = self._estimate.take(direction.is_newton, True, forcing, 0.0)
        share = min(direction.norm / self._first_norm, 1.0) if self._first_norm else 1.0
        self._steps_at_edge = (self._steps_at_edge + 1) * (self._obstacle is not None)
        stall = self._stall() if self._steps_at_edge >= _MOST_STEPS_AT_THE_EDGE else None
        self._first_norm, self._trials, self._obstacle = 0.0, 0, None
        end = self._arrived(trial)
        return Step(
            end,
            direction,
            share or 1.0,
            error,
            share < 1 or ratio < 0.5,
            self._estimate.noise,
            stall,
        )

    def _is_refused(self, local: LocalModel, step: KKTVector) -> bool:
        if (manifold := self._work.model.manifold) is None:
            return False
        with self._work.stopwatch.phase("assemble"):
            objection = manifold.objection(local.x.control, step.control)
        if objection is not None and objection.is_lasting:
            self._obstacle = objection.reason
        return objection is not None

    def _again(self, local: LocalModel, direction: SubspaceDirection, share: float) -> Step:
        assert self.hessian.radius is not None
        self.hessian.radius = share * min(direction.norm, self.hessian.radius)
        self._trials += 1
        if self._trials > -0.5 * np.log2(EPSILON) or not self.hessian.radius:
            self._trials = 0
            raise self._stall()
        return Step(local, direction)

    def _stall(self) -> Stall:
        if self._obstacle is not None:
            return Stall(
                Cause.FINAL,
                f"the optimum lies beyond what this mesh can follow, as {self._obstacle}. The mesh "
                "holds the last sound shape. Remesh that and solve again, or limit the shape by "
                "constraints or bounds",
            )
        return Stall(
            Cause.NO_DESCENT,
            "no step within the trust region lowers the objective. The forms may not be smooth "
            "here, or the state equation may have no solution nearby; taylor_test() checks the "
            "derivatives",
        )

    def _predicted(self, local: LocalModel, direction: Direction) -> float:
        """The change of the merit to second order, under prices that make the step descend."""
        limits, step, risk = self._work.limits, direction.step, self._work.model.risk
        forces, change = local.multipliers * limits.is_row, local.change(step)
        gradient, values = local.plus_force(local.gradient, forces), local.values + change
        slopes = [gradient.state @ step.state, gradient.control @ step.control, -forces @ change]
        extra = sparsity_cost(self._work.model, local.x.plus(step)) + local.penalty_cost(values)
        own = total(local.comm, slopes) + 0.5 * direction.energy() + (extra - local.extra)
        if risk is not None:
            # From their mean, so that a constant in the objectives takes no digits.
            before = limits.of_rows(local.values)
            before = before - before[risk.rows].mean()
            own += risk.of(before + limits.of_rows(change)) - risk.of(before)
        self._prices = limit_weights(self._prices, direction) * limits.is_row
        if (gain := -self._violation(local, values)) > 0 and own > 0.5 * gain:
            self._prices, gain = self._prices * (2 * own / gain), 2 * own
        self._foreseen = own
        return own - gain

    def _violation(self, local: LocalModel, values: Array) -> float:
        """The change of the constraints' exact penalty."""
        return total(
            local.comm, self._prices * (local.violation(values) - local.violation(local.values))
        )

    def _noise(self, local: LocalModel) -> float:
        """The rounding in a change of the merit."""
        work = local.x.adjoint * local.plain.A.diagonal() * local.x.state
        rows = total(local.comm, self._prices * local.sizes) if self._work.limits.count else 0.0
        return 100 * EPSILON * (dot(local.comm, work, work) ** 0.5 + local.extra + rows)

    def _try(
        self, local: LocalModel, direction: SubspaceDirection, predicted: float | None
    ) -> tuple[LocalModel | None, float]:
        """The point that a step leads to, and the share of the prediction that it gains.

        Second-order corrections bend the step round the rows: first by their values at the
        predicted state, which costs no solve, and then by their true ones.
        """
        limits, step = self._work.limits, direction.step
        point = self._at(local, direction, step)
        best: tuple[LocalModel | None, float] = None, -np.inf
        corrections = (
            bool(limits.count) * self._work.options.integer("trust_region_corrections") // 2
        )
        for attempt in range(max(corrections, 1)):
            if corrections and predicted is not None:
                errors = limits.of_rows(point.values - local.values - local.change(step))
                bent = direction.admissible(direction.corrected(np.nan_to_num(errors)))
                if not self._is_refused(local, bent):
                    step, point = bent, self._at(local, direction, bent)
                elif attempt:
                    break
            with point.assembling(), self._work.stopwatch.phase("solve"):
                x = self._feasibility.nearby(point.x)
            if x is None or not np.isfinite((point := point.moved(x=x)).objective):
                break
            if predicted is None:
                return point, 1.0
            # The merit may fall without limit far from the rows, so a windfall pays for nothing.
            change = max(local.lagrangian_change(point), self._foreseen + predicted)
            ratio = (change + self._violation(local, point.values)) / predicted
            if not ratio > best[1] + _ACCEPTABLE:
                break
            best = point, ratio
            if ratio > _GOOD:
                break
        return best

    def _at(self, local: LocalModel, direction: Direction, step: KKTVector) -> LocalModel:
        """The point after a step, with the held controls exactly on their bounds."""
        limits, end, x = self._work.limits, direction.along(0.0), local.x.plus(step)
        if limits.on_control is not None:
            low, high = end.sets.low[limits.control], end.sets.high[limits.control]
            x = x._replace(control=np.clip(x.control, low, high))
        return LocalModel(self._work, replace(end, x=x))

    def _arrived(self, local: LocalModel) -> LocalModel:
        """The iterate in a chart that covers it, and with its adjoint."""
        work, manifold = self._work, self._work.model.manifold
        with work.stopwatch.phase("setup"):
            if manifold is not None and manifold.recentre(local.x.control):
                work.model.forget_values()
                local = local.moved()
        with work.stopwatch.phase("solve"):
            local = self.hessian.with_adjoint(local)
        return local.with_duals(damping=None if manifold is None else self.hessian.radius)
