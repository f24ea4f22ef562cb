"""Which parts a problem starts with, and which take over when one of them stalls."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfin_sand.errors import ConvergenceError
from dolfin_sand.optimizers import quadratic
from dolfin_sand.optimizers.globalization.line_search import LINE_SEARCH_OPTIONS, LineSearch
from dolfin_sand.optimizers.globalization.trust_region import TrustRegion
from dolfin_sand.optimizers.hessians.saddle import below
from dolfin_sand.optimizers.iterate import Iterate
from dolfin_sand.optimizers.journal import Journal
from dolfin_sand.optimizers.krylov.trust_region import (
    RadiusRegion,
    names_kkt_method,
    subspace_parts,
)
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.parts import Cause, Globalization, Hessian, Parts, Stall, Step
from dolfin_sand.optimizers.paths.pricing import Pricing
from dolfin_sand.optimizers.paths.restoration import Restoration
from dolfin_sand.optimizers.paths.smoothing import ADVICE, SmoothingPath, lies_on_kink
from dolfin_sand.optimizers.structure import (
    are_densities,
    control_changes_operator,
    lies_above,
    needs_barrier,
)
from dolfin_sand.optimizers.subproblems.active_set import ActiveSet
from dolfin_sand.optimizers.subproblems.interior_point import InteriorPoint
from dolfin_sand.optimizers.subproblems.nested import Nested
from dolfin_sand.optimizers.subproblems.reduced_space import ReducedSAND
from dolfin_sand.optimizers.subproblems.separable import Conservative, Separable
from dolfin_sand.runtime import interrupts
from dolfin_sand.runtime.parallel import Mask, anywhere, largest
from dolfin_sand.solvers.stopping import ACCURACY, EPSILON

type Exchange = tuple[Parts, LocalModel]

_OF_LIMITS = (Cause.CYCLING, Cause.CONFLICT, Cause.LOST_PATH, Cause.STATE_BOUNDS)


class Strategy:
    """The presets, and the rules for exchanging one part at the present iterate. Collective.

    A part that has failed does not come back, so the exchanges end.

    Args:
        first: The first iterate. A part whose data it holds goes on with it.
        journal: Is told of each exchange.
        warm: Whether the first iterate comes with the multipliers of a solve.
    """

    def __init__(self, first: LocalModel, journal: Journal, *, warm: bool) -> None:
        self._first, self._journal, self._warm = first, journal, warm
        self._work, self._limits, options = first.work, first.work.limits, first.work.options
        self._options, self._chosen = options, options.choice("globalization")
        if self._chosen == "auto" and options.given(*LINE_SEARCH_OPTIONS):
            self._chosen = "line_search"
        self._is_reduced = options.choice("optimizer") != "sqp"
        self._has_loose_bounds = options.number("state_bound_tolerance") > ACCURACY
        self._smoothing, self._interior = SmoothingPath(first), InteriorPoint(first.work, warm=warm)
        self._restoration: Restoration | None = None
        self._pricing = Pricing()
        self._failed: set[type] = set()
        self._has_touched = False
        self._short_steps = self._stage_start = 0

    def preset(self) -> Exchange:
        """The parts that the options name, or else those that suit the operators."""
        work, local, limits, iterate = self._work, self._first, self._limits, self._first.iterate
        quadratic.require_minimum(work, unique=not self._is_reduced)
        if self._is_reduced:
            plain = Iterate(local.x, iterate.multipliers, iterate.sets)
            local = LocalModel(replace(work, program=None), plain)
            if limits.count:
                local = self._softened(local, limits.is_row, "multiplier method")
            if self._options.choice("optimizer") == "reduced_sand":
                return Parts(ReducedSAND(work), LineSearch(work, is_reduced=True)), local
            return Parts(Nested(work, self._journal), Globalization(Hessian())), local
        if iterate.penalty is not None:
            self._restoration = Restoration(local, local.soft, is_temporary=False)
        touches = anywhere(local.comm, iterate.multipliers * limits.is_state * ~local.soft)
        self._has_touched = touches
        is_interior = iterate.barrier is not None or (touches and not self._has_loose_bounds)
        if self._starts_feasible(is_interior):
            try:
                parts, local = self._trust_region(local, warm=self._warm)
                return self._separable(local) or (parts, local)
            except Stall:
                if self._chosen == "trust_region":
                    raise
            except ConvergenceError:
                if not self._smoothing.would_help(local):
                    raise
                return self._trust_region(LocalModel(work, self._smoothing.begin(local)))
        is_interior = is_interior or (needs_barrier(local) and not (self._warm and local.is_exact))
        local = self._pricing.begin(local) if is_interior or iterate.penalty else local
        return Parts(self._interior if is_interior else ActiveSet(work), self._search(local)), local

    def target(self, local: LocalModel) -> float:
        """The error to reach before the parameters change, or the solve ends."""
        target = self._smoothing.target(local.iterate)
        if self._restoration is None or local.iterate.penalty is None:
            return target
        return min(self._restoration.target, target if local.iterate.smoothing else np.inf)

    def watch(self, step: Step, parts: Parts) -> None:
        """Raise a `Stall` if this step shows that another part should take over."""
        local, tolerance = step.local, self._options.number("state_bound_tolerance")
        # A trust region first finds its valley, which the interior point might miss.
        is_due = step.length and (step.error < np.inf or local.iterate.damping is None)
        if self._limits.on_state and is_due and isinstance(parts.subproblem, ActiveSet):
            # Even a tiny violation may take a large change of the control to remove.
            tolerance *= 1.0 if self._has_loose_bounds else ACCURACY**0.5
            if _violation(local, self._limits.is_state) > tolerance:
                self._has_touched = True
                raise Stall(Cause.STATE_BOUNDS, "the state violates its bounds")
        self._short_steps += step.is_short
        if step.error <= self.target(local):
            return
        if step.stall is not None:
            raise step.stall
        if step.is_short and self._short_steps > self._max_short_steps(local, parts):
            raise Stall(Cause.SHORT_STEPS, "the steps stay short")

    def beyond(self, solution: LocalModel, parts: Parts) -> Exchange | None:
        """Where to go on from a minimiser for the present parameters; None if it is the answer."""
        journal, iterate = self._journal, solution.iterate
        steps, self._stage_start = journal.steps - self._stage_start, journal.steps
        if self._restoration and iterate.penalty is not None:
            iterate = self._restoration.advance(solution) or iterate
        if smoother := self._smoothing.advance(solution, steps):
            iterate = replace(iterate, x=smoother.x, smoothing=smoother.smoothing)
        elif iterate is solution.iterate and iterate.smoothing is None and lies_on_kink(solution):
            if self._is_reduced:
                journal.doubts.append(
                    "The result lies on a kink or a jump of the forms, where the gradient does "
                    "not show whether it is a minimum. The optimizer sqp smooths these."
                )
            elif self._smoothing.has_failed:
                journal.doubts.append(
                    "The result is stationary, but the forms have a kink or a jump there, and "
                    f"smoothing it failed. So it may not be a minimum. {ADVICE}."
                )
            elif not self._smoothing.has_begun:
                iterate = self._smoothing.begin(_without_rounding(solution))
        if iterate is solution.iterate:
            iterate = self._pricing.advance(solution) or iterate
        if iterate is solution.iterate:
            return self._off_saddle(solution, parts)
        local, self._short_steps = LocalModel(solution.work, iterate), 0
        parts = Parts(parts.subproblem, self._search(local)) if local.is_exact else parts
        journal.note("this stage is solved", parts, local)
        return parts, local

    def exchange(self, local: LocalModel, parts: Parts, stall: Stall) -> Exchange | None:
        """The parts that go on after a stall, and their iterate; None if there are none left."""
        if stall.cause is Cause.FINAL or self._is_reduced or interrupts.requested(local.comm):
            return None
        if isinstance(parts.subproblem, Separable) or isinstance(parts.globalization, RadiusRegion):
            rules = [self._newton]
        elif stall.cause is Cause.SETS_KNOWN:
            rules = [self._active_set]
        else:
            self._short_steps = 0
            rules = [self._interior_point, self._smoother, self._restore_if_violated]
            rules += [self._other_globalization, self._restore]
        for rule in rules:
            if (found := rule(local, parts, stall)) is not None:
                self._journal.note(str(stall).split(". ")[0], *found)
                return found
        return (parts, local) if stall.cause in (Cause.SHORT_STEPS, Cause.SETS_KNOWN) else None

    def _newton(self, local: LocalModel, parts: Parts, stall: Stall) -> Exchange | None:
        """A trust region ends a density. Without R, the exact Hessian must find its bounds."""
        is_due = isinstance(parts.subproblem, Separable) and not names_kkt_method(self._options)
        if is_due and anywhere(local.comm, local.plain.unregularized):
            return subspace_parts(self._work, None), local
        return self._trust_region(local)

    def _active_set(self, local: LocalModel, parts: Parts, stall: Stall) -> Exchange | None:
        """Once the sets are known, holding them ends the solve sooner, and exactly."""
        is_usable = local.is_exact or not needs_barrier(local)
        return (Parts(ActiveSet(self._work), parts.globalization), local) if is_usable else None

    def _interior_point(self, local: LocalModel, parts: Parts, stall: Stall) -> Exchange | None:
        """The barrier finds the active sets from anywhere, and can hold a state."""
        (subproblem, globalization), cause = parts, stall.cause
        if subproblem is self._interior:
            is_needed = cause is Cause.LOST_PATH and self._interior.is_warm
            if cause is not Cause.SHORT_STEPS and not is_needed:
                self._failed.add(InteriorPoint)
            local = local.with_duals(barrier=None)
        else:
            is_needed = (
                cause in (Cause.CYCLING, Cause.CONFLICT) or local.iterate.barrier is not None
            )
            is_needed |= cause is Cause.LINEAR_SOLVE
            is_needed |= cause is Cause.STATE_BOUNDS and not self._has_loose_bounds
        if not (is_needed and self._limits.has_inequalities) or InteriorPoint in self._failed:
            return None
        if isinstance(globalization, TrustRegion):
            if cause is not Cause.STATE_BOUNDS:
                return None
            globalization = LineSearch(self._work)
        local = self._pricing.begin(local)
        if local.iterate.barrier is None:
            # Sets that were offered too early would be offered again, for ever, at the same gap.
            handover = self._interior.handover
            self._interior = InteriorPoint(self._work, warm=False, handover=handover)
        return Parts(self._interior, globalization), local

    def _smoother(self, local: LocalModel, parts: Parts, stall: Stall) -> Exchange | None:
        """Kinks are rounded off, or by more than they were."""
        path = self._smoothing
        if stall.cause in (*_OF_LIMITS, Cause.ABOVE_START) or path.has_failed:
            return None
        if path.has_begun:
            iterate = path.retreat(local)
        else:
            iterate = (
                path.begin(parts.globalization.safest(local)) if path.would_help(local) else None
            )
        if iterate is None:
            return None
        self._stage_start = self._journal.steps
        self._failed.discard(InteriorPoint)
        return parts, LocalModel(local.work, iterate)

    def _restore_if_violated(
        self, local: LocalModel, parts: Parts, stall: Stall
    ) -> Exchange | None:
        """Violated limits are the likeliest cause of a stall, and no other part holds a state."""
        limits = self._limits
        holds_state = anywhere(local.comm, local.iterate.sets.held[limits.state])
        if holds_state or _is_infeasible(local, stall):
            return self._restore(local, parts, stall)
        return None

    def _other_globalization(
        self, local: LocalModel, parts: Parts, stall: Stall
    ) -> Exchange | None:
        """The trust region only descends. The line search may pass where the state is singular."""
        old = type(parts.globalization)
        if stall.cause is not Cause.SHORT_STEPS:
            self._failed.add(old)
        if self._chosen != "auto" or old is Globalization:
            return None
        if old is TrustRegion:
            is_due = TrustRegion in self._failed and LineSearch not in self._failed
            return (Parts(parts.subproblem, LineSearch(self._work)), local) if is_due else None
        # The trust region cannot hold a state, and would only hand the iterate back.
        is_held = self._has_touched and local.iterate.penalty is None
        if TrustRegion in self._failed or (is_held and stall.cause is not Cause.ABOVE_START):
            return None
        local = parts.subproblem.finish(local)
        # Full steps on a coefficient were taken on trust, and what they leave is a poor start.
        is_sound = self._has_touched or local.iterate.penalty or not self._is_coefficient
        is_sound = bool(is_sound) and stall.cause is not Cause.ABOVE_START
        first = local.moved(x=self._first.x, sets=self._first.iterate.sets)
        try:
            return self._trust_region(*[local] * is_sound, first)
        except ConvergenceError:
            self._failed.add(TrustRegion)
            return None

    def _restore(self, local: LocalModel, parts: Parts, stall: Stall) -> Exchange | None:
        """The limits on the state and on integrals become soft."""
        limits, (subproblem, globalization) = self._limits, parts
        soft = limits.is_state if stall.cause is Cause.STATE_BOUNDS else ~limits.is_control
        soft = soft & (np.isfinite(limits.box.lower) | np.isfinite(limits.box.upper)) | local.soft
        if stall.cause is Cause.ABOVE_START or not anywhere(local.comm, soft & ~local.soft):
            return None
        name = "restoration" if anywhere(local.comm, soft & limits.is_row) else "Moreau–Yosida path"
        globalization = LineSearch(self._work) if local.is_exact else globalization
        local = subproblem.finish(local)
        if _is_infeasible(local, stall):
            # Where limits cannot be met, their multipliers have diverged.
            local = local.with_duals(multipliers=local.iterate.multipliers * ~soft)
        local = self._softened(local, soft, name)
        # This is another problem, on which each part gets a new chance.
        self._failed, self._interior = set(), InteriorPoint(self._work, warm=False)
        is_interior = not isinstance(globalization, TrustRegion) and needs_barrier(local)
        return Parts(self._interior if is_interior else ActiveSet(self._work), globalization), local

    def _off_saddle(self, solution: LocalModel, parts: Parts) -> Exchange | None:
        """A point below a stationary one that is no minimum."""
        journal, options = self._journal, self._options
        if solution.is_exact:
            quadratic.require_sound(solution)
            return None
        if options.flag("check_minimum") and (direction := parts.subproblem.way_down(solution)):
            if self._is_reduced:
                raise Stall(
                    Cause.FINAL,
                    "the gradient vanishes, but at a saddle point or a maximum. The optimizer sqp "
                    "goes on from such points, and tells if the objective is unbounded below",
                )
            if (lower := below(solution, direction)) is not None:
                journal.note("the Hessian curves downwards", parts, lower)
                parts.globalization.leave_saddle()
                return parts, lower
            journal.doubts.append(
                "The Hessian curves downwards where SQP ended, but no step that way lowers the "
                "objective. The result may be a saddle point; try another first guess."
            )
        if self._lies_above_start(solution):
            advice = f", or use -{options.prefix}globalization trust_region"
            raise Stall(
                Cause.ABOVE_START,
                "the only minimum that was found lies above the first guess, which the Functions "
                f"hold again. Start from another{advice * (self._chosen == 'line_search')}",
                self._first.x,
            )
        return None

    def _lies_above_start(self, solution: LocalModel) -> bool:
        was_plain = all(entry.step_length in (None, 1.0) for entry in self._journal.history)
        return not self._is_reduced and lies_above(solution, self._first, was_plain=was_plain)

    def _softened(self, local: LocalModel, soft: Mask, name: str) -> LocalModel:
        """The first restoration of the constraints is temporary; any other lasts."""
        is_temporary = name == "restoration" and not (self._restoration or self._limits.on_state)
        local = self._pricing.begin(local)
        self._restoration = Restoration(local, soft, is_temporary=is_temporary)
        self._journal.names[name] = None
        return LocalModel(local.work, self._restoration.begin(local))

    def _search(self, local: LocalModel) -> Globalization:
        return Globalization(Hessian()) if local.is_exact else LineSearch(self._work)

    def _trust_region(self, *candidates: LocalModel, warm: bool = False) -> Exchange:
        region = TrustRegion(*candidates, warm=warm)
        return Parts(ActiveSet(self._work), region), region.first

    def _separable(self, local: LocalModel) -> Exchange | None:
        """Densities start with moving asymptotes, unless they go on from an earlier solve."""
        is_new = not self._warm and self._first.iterate.damping is None
        if not (is_new and self._chosen == "auto" and are_densities(local)):
            return None
        conservative = Conservative(local)
        parts = Parts(Separable(self._work, conservative.hessian), conservative)
        return parts, local.with_duals(damping=None)

    def _starts_feasible(self, is_interior: bool) -> bool:
        """Full steps often identify a coefficient, but they wreck one with bounds or kinks.

        In time, what they leave of the state equation adds up from step to step.
        """
        model = self._work.model
        if self._work.program is not None or is_interior or self._chosen == "line_search":
            return False
        if self._chosen == "trust_region" or self._first.iterate.damping is not None:
            return True
        is_delicate = model.constraints or len(model.kinks.is_root) or self._first.plain.steps > 1
        return bool(is_delicate) and self._is_coefficient

    def _max_short_steps(self, local: LocalModel, parts: Parts) -> float:
        # No other part can take over from a reduced-space method.
        limit = np.inf if self._is_reduced else self._options.integer("max_short_steps")
        if local.iterate.smoothing is not None:
            return 3 * limit
        if self._short_steps > limit / 3 and self._smoothing.would_help(local):
            return limit / 3
        has_region = isinstance(parts.globalization, TrustRegion | RadiusRegion)
        if self._chosen != "auto" or has_region or TrustRegion in self._failed:
            return np.inf
        return 1 if self._short_steps > 1 and self._is_coefficient else limit

    @cached_property
    def _is_coefficient(self) -> bool:
        return control_changes_operator(self._first)


def _without_rounding(local: LocalModel) -> LocalModel:
    """The point with exact zeros, so that rounding is not taken for the size of a switch."""
    scales, least = (
        (local.convex.scaling.state, local.convex.control_scale),
        1e3 * EPSILON * local.magnitude,
    )
    state, control = (v * (np.abs(v) > least * s) for v, s in zip(local.x, scales, strict=False))
    return local.moved(
        x=local.x._replace(state=state, control=local.work.model.constraints.clip(control))
    )


def _is_infeasible(local: LocalModel, stall: Stall) -> bool:
    limits = local.work.limits
    return stall.cause in _OF_LIMITS or _violation(local, ~limits.is_control) > ACCURACY**0.5


def _violation(local: LocalModel, where: Mask) -> float:
    """The largest relative violation of these hard limits."""
    if not (local.work.limits.on_state or local.work.limits.count):
        return 0.0
    return largest(local.comm, np.abs(local.box.excess(local.values) / local.sizes)[where])
