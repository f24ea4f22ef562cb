"""A line search on a merit function. The iterates need not satisfy the state equation."""

from functools import cache

import numpy as np

from dolfin_sand.kkt.system import KKTVector
from dolfin_sand.optimizers.convergence import ErrorEstimate, is_unresolved
from dolfin_sand.optimizers.globalization import searches
from dolfin_sand.optimizers.globalization.corrections import correction
from dolfin_sand.optimizers.globalization.merit import Merit
from dolfin_sand.optimizers.globalization.watchdog import Watchdog
from dolfin_sand.optimizers.hessians.newton import NewtonHessian
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.parts import Cause, Direction, Globalization, Stall, Step
from dolfin_sand.optimizers.point import Point, Workspace
from dolfin_sand.runtime.parallel import dot

# These options only make sense here, so whoever sets one asks for this method.
LINE_SEARCH_OPTIONS = ("merit", "line_search", "watchdog", "snes_linesearch_type")


class LineSearch(Globalization):
    """Tries the full step, then a watchdog, a correction, and shorter steps. All is collective."""

    hessian: NewtonHessian

    def __init__(self, work: Workspace, *, is_reduced: bool = False) -> None:
        options = self._options = work.options
        is_newton = options.choice("hessian") == "exact" and not is_reduced
        super().__init__(NewtonHessian(is_newton=is_newton))
        self.name = "" if is_reduced else "SQP" if is_newton else "Gauss–Newton SQP"
        self._merit, self._estimate = Merit(options.choice("merit")), ErrorEstimate(options)
        self._has_met_saddle, self._is_reduced = False, is_reduced

    def start(self, local: LocalModel) -> LocalModel:
        options, kinks = self._options, local.work.model.kinks
        self._search = searches.chosen(options)
        self._watchdog = Watchdog(0 if self._is_reduced else options.integer("watchdog"))
        if local.iterate.smoothing and not (
            kinks.is_root.all() or options.given(*LINE_SEARCH_OPTIONS)
        ):
            # Full steps across a kink only swing back and forth.
            self._search, self._watchdog = searches.minimizing, Watchdog(0)
        self._estimate.forget()
        self.hessian.damping = 0.0
        return local if local.iterate.damping is None else local.with_duals(damping=None)

    def safest(self, local: LocalModel) -> LocalModel:
        anchor = self._watchdog.retreat()
        return local if anchor is None else LocalModel(anchor.work, anchor.iterate)

    def leave_saddle(self) -> None:
        # Newton's method would lead straight back.
        self.hessian.pause, self._has_met_saddle = self._options.integer("saddle_steps"), True

    def forcing(self) -> float:
        return self._estimate.forcing(self.hessian.is_exact)

    def step(self, local: LocalModel, direction: Direction) -> Step:
        if not direction.is_usable_from(local):
            return Step(local, direction)
        estimate, hessian = self._estimate, self.hessian
        if direction.barrier is None and local.iterate.barrier is not None:
            local = local.with_duals(barrier=None)
        forcing, change = self.forcing(), estimate.propose(local, direction.step)
        contracting = change < 0.5 * estimate.change < np.inf
        unresolved = is_unresolved(change, direction.noise) and not direction.unsettled
        energy = self._energy(local, direction, trusted=unresolved, contracting=contracting)
        end, length = (
            (local, 0.0)
            if energy is None
            else self._follow(local, direction, energy, unresolved, contracting)
        )
        # At a kink a short step is progress, and only the exact Hessian holds the kink's curvature.
        wary = hessian.is_exact and self._search is not searches.minimizing
        if length <= wary * self._options.number("shortest_newton_step"):
            if direction.unsettled:
                return Step(local, direction)
            message = (
                "the line search found no decrease. The forms may not be smooth here, or the state "
                "equation may have no solution nearby; taylor_test() checks the derivatives"
            )
            return self.refuse(local, direction, Stall(Cause.NO_DESCENT, message))
        full = length == 1.0 and not hessian.damping and not direction.unsettled
        error = estimate.take(full, hessian.is_exact, forcing, direction.noise)
        hessian.adapt(local, direction, length)
        if not unresolved and (anchor := self._watchdog.review(end, length, contracting)):
            return self._back_to(anchor, direction)
        is_short = (
            length < 1 or hessian.was_refused or (self._watchdog.is_trusting and not contracting)
        )
        return Step(end, direction, length, error, is_short, estimate.noise, change=estimate.change)

    def refuse(self, local: LocalModel, direction: Direction | None, stall: Stall) -> Step:
        try:
            return super().refuse(local, direction, stall)
        except Stall:
            if stall.cause is Cause.FINAL or (anchor := self._watchdog.retreat()) is None:
                raise
        return self._back_to(anchor, direction)

    def _back_to(self, anchor: Point, direction: Direction | None) -> Step:
        self.hessian.damping = 0.0
        self._estimate.forget()
        return Step(LocalModel(anchor.work, anchor.iterate), direction, is_short=True)

    def _energy(
        self, local: LocalModel, direction: Direction, *, trusted: bool, contracting: bool
    ) -> float | None:
        """The step's energy for the merit; None if the exact Hessian curves downwards along it."""
        curvature, step = direction.energy(), direction.step
        if not self.hessian.is_exact:
            return curvature
        energy = curvature - self.hessian.matrix(local).energy(step) + local.convex.energy(step)
        least = self._options.number("least_curvature") * energy
        # Restoring feasibility may make up for negative curvature, much as in Chiang and Zavala
        # (2016). Where Newton's method converges, the check at its end is the surer judge.
        credit = abs(dot(local.comm, step.adjoint, local.residual)) * direction.length
        credit += (
            dot(local.comm, direction.forces, local.violation(local.values)) * direction.length**2
        )
        if curvature + credit < least and not trusted and (self._has_met_saddle or not contracting):
            return None
        return min(energy, max(curvature, least))

    def _follow(
        self,
        local: LocalModel,
        direction: Direction,
        energy: float,
        unresolved: bool,
        contracting: bool,
    ) -> tuple[LocalModel, float]:
        """The point to move to, and the share of the step that it is; zero if there is none."""
        merit, end = self._merit, LocalModel(local.work, direction.along(1.0))
        slope, bend = merit.aim(local, direction, energy), None
        start, is_finite = merit(local) + merit.noise(local), np.isfinite(merit(end))
        if is_finite and (
            unresolved or (slope < 0 and searches.is_sufficient(merit(end), start, slope, 1.0))
        ):
            return end, 1.0
        if self._search is not searches.full_step:
            if (
                is_finite
                and (slope < 0 or contracting)
                and self._watchdog.trusts(local, merit, slope)
            ):
                return end, 1.0
            if slope >= 0:
                return local, 0.0
            if is_finite and direction.barrier is None:
                aimed, forcing = (
                    local.values + local.change(direction.step),
                    self._estimate.forcing(False),
                )
                bend = correction(local, direction, end, aimed, forcing)
            if bend is None or merit(corrected := _bent(end, bend, 1.0)) >= merit(end):
                bend, corrected = None, end
            end = corrected

        @cache
        def along(length: float) -> LocalModel:
            if length == 1.0:
                return end
            return _bent(LocalModel(local.work, direction.along(length)), bend, length**2)

        length = self._search(lambda t: merit(along(t)), start, slope)
        return along(length) if length else local, length


def _bent(point: LocalModel, bend: KKTVector | None, share: float) -> LocalModel:
    if bend is None:
        return point
    x = point.x.plus(bend, share)
    return point.moved(x=x._replace(control=point.work.model.constraints.clip(x.control)))
