"""A trust region whose iterates all satisfy the state equation."""

from dataclasses import replace
from functools import partial

import numpy as np

from dolfin_sand.block_solvers.state import StateSolver
from dolfin_sand.kkt.model import sparsity_cost
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.optimizers.convergence import ErrorEstimate, is_unresolved
from dolfin_sand.optimizers.globalization.corrections import correction
from dolfin_sand.optimizers.globalization.merit import limit_weights
from dolfin_sand.optimizers.globalization.refinement import ExactModel, Proposal
from dolfin_sand.optimizers.hessians.damping import Damping
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.parts import Cause, Direction, Globalization, Stall, Step
from dolfin_sand.runtime.parallel import Array, anywhere, dot, total
from dolfin_sand.simulation.feasibility import LINEAR_RTOL, Feasibility, tangent
from dolfin_sand.solvers.stopping import ACCURACY, EPSILON

# A step is taken if it gains this share of its prediction (Conn, Gould and Toint, 2000, 17.1).
_ACCEPTABLE = 0.05
# A correction beyond this share of the last shows that the expansion does not hold (Transtrum and
# Sethna, 2012).
_LARGEST_CORRECTION = 0.5


class TrustRegion(Globalization):
    """Newton's method on j(u) = J(y(u), u), with steps from KKT solves. Everything is collective.

    j, with an exact penalty for the constraints, falls in every step. The subproblem finds the
    active sets and the Gauss–Newton step. If the exact Hessian predicted the last decrease better
    (Dennis, Gay and Welsch, 1981), conjugate gradients go on from there.

    Args:
        candidates: It starts from the best of these that has a state.
        warm: Whether that is near the optimum.
    """

    hessian: Damping
    _state_solver: StateSolver

    def __init__(self, *candidates: LocalModel, warm: bool = False) -> None:
        work = self._work = candidates[0].work
        self._number, self._feasibility = work.options.number, Feasibility(work.model, work.options)
        is_newton = work.options.choice("hessian") == "exact"
        self.name = "trust-region SQP" if is_newton else "trust-region Gauss–Newton SQP"
        self._estimate = ErrorEstimate(work.options)
        self._prices: Array | float = 0.0
        self._has_met_saddle = False
        self._share, self._first_length, self._trials = 1.0, 0.0, 0
        feasible = [found for candidate in candidates if (found := self._from_afar(candidate))]
        if not feasible:
            raise Stall(
                Cause.NO_STATE,
                "the trust region needs a first control for which the state equation has a "
                "solution, and the forward solve found none. Start from another",
            )
        best = min(feasible, key=lambda point: feasible[0].objective_change(point) + point.extra)
        best = self._with_adjoint(best)
        super().__init__(damping := Damping(best))
        slope = best.reduced_gradient.control * best.convex.free_control
        damping.begin(best, self._tangent(best, -slope / damping.metric))
        if best.iterate.damping is not None or warm:
            damping.weight, damping.refines = (
                best.iterate.damping or 0.0,
                damping.exact(best) is not None,
            )
        self.first = best.with_duals(damping=damping.weight, barrier=None)

    def start(self, local: LocalModel) -> LocalModel:
        self._estimate.forget()
        if local is self.first:
            return local
        if (restored := self._nearby(local) or self._from_afar(local)) is None:
            raise Stall(Cause.NO_STATE, "the state equation has no solution for this control")
        return self._with_adjoint(restored)

    def leave_saddle(self) -> None:
        self._has_met_saddle = True

    def forcing(self) -> float:
        return self._estimate.forcing(self.hessian.refines)

    def step(self, local: LocalModel, direction: Direction) -> Step:
        damping, estimate, forcing = self.hessian, self._estimate, self.forcing()
        if not direction.is_usable_from(local):
            return Step(local, direction)
        exact, convex = damping.exact(local), damping.convex(local)
        chosen = exact if damping.refines else None
        self._prices = limit_weights(self._prices, direction) if local.work.limits.count else 0.0
        step = direction.step._replace(adjoint=0 * local.x.adjoint)
        if direction.unsettled and self._predicted(local, convex, step) > self._noise(local):
            # Wrong sets lead uphill under any damping, so they must settle first.
            return Step(local, direction)
        convex_length = damping.length(step.control)
        proposal = Proposal(step, direction.along(1.0), not direction.unsettled)
        if chosen is not None:
            curved = damping.damped(chosen)
            energies = damping.matrix(local).energy(step), curved.energy(step)
            if local.work.limits.on_control and not damping.pad(step.control, *energies):
                return self._again(local, direction)
            proposal = self._refined(local, direction, curved, proposal)
        if self._share < 1 and self._is_infeasible(local):
            # Damping cannot shorten the part of a step that restores the constraints.
            proposal = Proposal(step.zeros().plus(proposal.step, self._share), proposal.end, False)
        step = proposal.step
        change, predicted = (
            estimate.propose(local, step),
            self._predicted(local, chosen or convex, step),
        )
        length = damping.length(step.control)
        self._first_length = self._first_length or length
        unresolved = is_unresolved(change, direction.noise) or abs(predicted) <= self._noise(local)
        trial = (
            self._try(local, direction, proposal, bends=not unresolved)
            if unresolved or predicted < 0
            else None
        )
        actual = (
            local.lagrangian_change(trial) + self._violation(local, trial.values)
            if trial
            else np.inf
        )
        ratio = 1.0 if unresolved and trial else actual / predicted if trial else -np.inf
        if exact is not None and trial:
            errors = [abs(self._predicted(local, part, step) - actual) for part in (exact, convex)]
            damping.refines = change < self._number("max_forcing") or errors[0] <= errors[1]
        if trial is None or not ratio >= _ACCEPTABLE:
            self._share /= damping.shorten(ratio, step.control, abs(predicted), convex_length)
            return self._again(local, direction)
        full = proposal.is_complete and not damping.weight and chosen is exact
        error = estimate.take(full, chosen is not None, forcing, direction.noise)
        damping.adapt(
            ratio,
            change < self._number("max_forcing") ** 2,
            step.control,
            -predicted,
            convex_length,
        )
        share = min(length / self._first_length, 1.0) if self._first_length else 1.0
        self._share = min(1.0, self._share * self._number("trust_region_growth") ** (ratio > 0.5))
        self._first_length, self._trials = 0.0, 0
        end = self._with_adjoint(trial.with_duals(damping=damping.weight))
        return Step(end, direction, share or 1.0, error, share < 1 or ratio < 0.5, estimate.noise)

    def _again(self, local: LocalModel, direction: Direction) -> Step:
        """Each refusal at least halves the step, so these span half of a double's digits."""
        self._trials += 1
        if self._trials > -0.5 * np.log2(EPSILON):
            self._trials = 0
            raise Stall(
                Cause.NO_DESCENT,
                "no step within the trust region lowers the objective. The forms may not be smooth "
                "here, or the state equation may have no solution nearby; taylor_test() checks "
                "the derivatives",
            )
        return Step(local, direction)

    def _refined(
        self, local: LocalModel, direction: Direction, curved: KKTSystem, convex: Proposal
    ) -> Proposal:
        # Near a saddle point, a loose iteration would stop before it meets the way down.
        accuracy = self.forcing() ** (1.0 if self._has_met_saddle else 0.5)
        predicted, respond = partial(self._predicted, local, curved), partial(self._tangent, local)
        model = ExactModel(
            local, direction, self.hessian, curved, predicted, respond, self._noise(local), accuracy
        )
        return model.refined(convex)

    def _predicted(self, local: LocalModel, system: KKTSystem, step: KKTVector) -> float:
        """The change of the merit along a feasible step, to second order."""
        gradient, values = local.gradient, local.values + local.change(step)
        slope = total(local.comm, gradient.state @ step.state + gradient.control @ step.control)
        extra = sparsity_cost(self._work.model, local.x.plus(step)) + local.penalty_cost(values)
        return (
            slope
            + 0.5 * system.energy(step)
            + (extra - local.extra)
            + self._violation(local, values)
        )

    def _violation(self, local: LocalModel, values: Array) -> float:
        """The change of the constraints' exact penalty."""
        if not self._work.limits.count:
            return 0.0
        return total(
            local.comm, self._prices * (local.violation(values) - local.violation(local.values))
        )

    def _is_infeasible(self, local: LocalModel) -> bool:
        if not self._work.limits.count:
            return False
        return anywhere(
            local.comm, local.violation(local.values) > ACCURACY * self._share * local.sizes
        )

    def _noise(self, local: LocalModel) -> float:
        """The rounding in a change of the merit."""
        work = local.x.adjoint * local.plain.A.diagonal() * local.x.state
        limits = total(local.comm, self._prices * np.abs(local.values) * self._work.limits.is_row)
        return 10 * EPSILON * (dot(local.comm, work, work) ** 0.5 + local.extra + limits)

    def _try(
        self, local: LocalModel, direction: Direction, proposal: Proposal, *, bends: bool
    ) -> LocalModel | None:
        """The feasible point that a step leads to, if it has one.

        Second-order corrections keep a long step within a curved valley.
        """
        limits, sets, length = self._work.limits, proposal.end.sets, self.hessian.length

        def at(x: KKTVector) -> LocalModel:
            control = x.control
            if limits.on_control is not None:
                # Rounding in x + (bound − x) must not leave a held control beside its bound.
                rounding = 4 * EPSILON * (np.abs(local.x.control) + np.abs(control))
                bounds = sets.low[limits.control]
                control = np.where(
                    sets.held[limits.control] & (np.abs(control - bounds) <= rounding),
                    bounds,
                    control,
                )
            x = x._replace(
                control=self._work.model.constraints.clip(control), adjoint=local.x.adjoint
            )
            return LocalModel(self._work, replace(proposal.end, x=x))

        end = at(local.x.plus(proposal.step))
        aimed = local.values + local.change(proposal.step)
        aimed = np.where(sets.held & (not self._is_infeasible(local)), sets.low, aimed)
        previous = whole = length(proposal.step.control)
        tolerance = self._number("projected_cg_forcing")
        for _ in range(bends * self._work.options.integer("trust_region_corrections")):
            bend = correction(local, direction, end, aimed, 10 * tolerance)
            if bend is None or length(bend.control) > _LARGEST_CORRECTION * previous:
                break
            contraction = previous and length(bend.control) / previous
            end, previous = at(end.x.plus(bend)), length(bend.control)
            if previous <= tolerance * whole:
                break
            if self._is_negligible(local, direction, contraction * bend.control):
                break
        return self._nearby(end)

    def _is_negligible(self, local: LocalModel, direction: Direction, control: Array) -> bool:
        """Whether the merit would hardly notice such an error in the step.

        Its length does not tell, as the walls of a valley are steep. What a row misses stays in the
        merit to first order.
        """
        if self._work.limits.count or (system := direction.system) is None:
            return False
        loss = system.energy(self._tangent(local, control))
        return loss <= self._number("max_forcing") ** 2 * system.energy(direction.step)

    def _nearby(self, point: LocalModel) -> LocalModel | None:
        with point.assembling(), self._work.stopwatch.phase("solve"):
            restored = self._feasibility.nearby(point.x)
        if restored is None or not np.isfinite((point := point.moved(x=restored)).objective):
            return None
        return point

    def _from_afar(self, point: LocalModel) -> LocalModel | None:
        with point.assembling(), self._work.stopwatch.phase("solve"):
            x = self._feasibility.from_afar(point.x)
        return (
            point if x is not None and np.isfinite((point := point.moved(x=x)).objective) else None
        )

    def _with_adjoint(self, local: LocalModel) -> LocalModel:
        """The model with the adjoint that belongs to its state, control and multipliers."""
        with self._work.stopwatch.phase("solve"):
            solver = self._state_solver = StateSolver(local.plain, self._work.options)
            change = solver.solve(local.reduced_gradient.state, LINEAR_RTOL, transpose=True)
        return local.with_duals(local.x.adjoint - change)

    def _tangent(self, local: LocalModel, control: Array) -> KKTVector:
        with self._work.stopwatch.phase("solve"):
            return tangent(self._state_solver, local.plain, control)
