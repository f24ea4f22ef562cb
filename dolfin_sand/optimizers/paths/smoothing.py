"""Forms with kinks, by smooth problems that tend to them."""

from dataclasses import replace

import numpy as np

from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.optimizers import certificate
from dolfin_sand.optimizers.iterate import Iterate, Smoothing
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.parts import Cause, Stall
from dolfin_sand.optimizers.point import Point
from dolfin_sand.result import Optimality
from dolfin_sand.runtime.parallel import Array, norm
from dolfin_sand.simulation.feasibility import Feasibility
from dolfin_sand.solvers.stopping import ACCURACY, TARGET, relative_change

# At this share of a switch's size, its rounding begins to show.
_LAST_SHARE = 1e-10
# The error falls like the width or, where a point only just touches a kink, like this power of it:
# there the slope of the smoothing, w² / 2t², balances a term in t.
_ORDER = 2 / 3
ADVICE = (
    "Round off abs, max_value, min_value or conditional by a width of your own, as in "
    "sqrt(t**2 + width**2). For the L¹ norm of a control, use the keyword sparsity"
)


def lies_on_kink(point: Point) -> bool:
    """Whether the derivatives of the user's forms leave out a kink or a jump here. Collective."""
    kinks, x = point.work.model.kinks, point.x
    if kinks.is_root.all():
        return False
    sizes = kinks.sizes(x)
    return bool((kinks.are_near(x, TARGET * sizes) & ~kinks.is_root).any() or kinks.jump(x, sizes))


class SmoothingPath:
    """The schedule of the widths. Everything is collective.

    They shrink until the minimiser has settled, or no point is near a kink.

    Attributes:
        has_begun: Whether the forms have been smoothed.
        has_failed: Whether that has led nowhere, so that the user's own forms are back for good.
    """

    def __init__(self, first: Point) -> None:
        self._work, self._number = first.work, first.work.options.number
        self._factor, self._may_clear = self._number("smoothing_factor"), True
        self.has_begun, self.has_failed = first.iterate.smoothing is not None, False
        self._last: tuple[Iterate, KKTVector] | None = None
        self._metric: tuple[KKTSystem, KKTVector] | None = None
        self._sizes: Array | None = None
        self._unsmoothed: Iterate | None = None
        self._ends_early = False

    def would_help(self, point: Point) -> bool:
        """Whether there is a kink, or a root whose argument comes near zero."""
        kinks = self._work.model.kinks
        if self.has_failed or not len(kinks.is_root):
            return False
        if not kinks.is_root.all():
            return True
        widths = self._number("smoothing_width") * kinks.sizes(point.x)
        return bool(kinks.are_near(point.x, widths).any())

    def begin(self, point: Point) -> Iterate:
        """The iterate with the first widths.

        A branch of a conditional may be huge outside its own range, and smoothing mixes that in.
        So they shrink until they change F and ∇J no more than they would at a plain kink.
        """
        earlier, sizes = point.iterate.smoothing, self._work.model.kinks.sizes(point.x)
        self._sizes = np.where(sizes > 0, sizes, earlier.sizes if earlier else 1.0)
        first = Smoothing(self._number("smoothing_width"), np.inf, self._sizes)
        point = point.moved(smoothing=None, barrier=None)
        self.has_begun, self._last, self._unsmoothed = True, None, self._unsmoothed or point.iterate
        own = _operators(point)
        moved = (point.moved(x=point.x.zeros().plus(point.x, factor)) for factor in (-1.0, 2.0))
        allowed = np.nanmax([[0.0, 0.0], *(_distances(own, other) for other in moved)], axis=0)
        allowed = np.where(allowed > 0, 0.5 * first.share * allowed, np.inf)
        excess = max(_distances(own, point.moved(smoothing=first)) / allowed)
        while excess > 1:
            narrower = first._replace(sizes=first.sizes / self._number("smoothing_factor"))
            before, excess = excess, max(_distances(own, point.moved(smoothing=narrower)) / allowed)
            # Where points sit on the kink, no width brings the derivatives closer.
            if not excess < 0.5 * before:
                break
            first = narrower
        return replace(point.iterate, smoothing=first)

    def target(self, iterate: Iterate) -> float:
        """The next prediction must be right to within a fraction of the next width."""
        if iterate.smoothing is None or self._is_last(iterate.smoothing):
            return TARGET
        error = self._number("smoothing_accuracy") * iterate.smoothing.share
        return float(np.clip(error, TARGET, self._number("max_forcing")))

    def advance(self, local: LocalModel, steps: int) -> Iterate | None:
        """The iterate for the next widths, given a minimiser and its steps; None at the end."""
        smoothing, x = local.iterate.smoothing, local.x
        if smoothing is None or self._is_last(smoothing):
            return None
        if self._sizes is not None and self._metric is None:
            # At the first guess a switch may be far from its final size, or zero.
            ratios, self._metric = self._work.model.kinks.sizes(x) / self._sizes, (local.convex, x)
            if (np.abs(np.log(ratios[ratios > 0])) > np.log(self._factor)).any():
                return self.begin(local)
        if self._last is None:
            # Later matrices weigh the dofs on a kink far above the rest, so this gives the norm.
            self._metric = local.convex, x
        else:
            # The stride grows after a stage of few steps, and shrinks after one of many.
            power = np.clip((self._number("smoothing_steps") / max(steps, 1)) ** 0.5, 0.8, 1.5)
            self._factor = float(
                np.clip(self._factor**power, 2.0, self._number("smoothing_max_factor"))
            )
        assert self._metric is not None
        (metric, first), tangent = self._metric, _tangent(local)
        # A field whose optimum is zero shrinks with the width, so its first size counts too.
        changes = [relative_change(metric, start.plus(tangent), start) for start in (x, first)]
        error = min(changes[0], changes[1] * self._number("smoothing_max_factor")) / _ORDER
        self._last = replace(local.iterate, smoothing=smoothing._replace(error=error)), tangent
        return self._last[0] if error <= ACCURACY / 2 else self._predicted()

    def retreat(self, point: Point) -> Iterate | None:
        """After a stall, the iterate for a shorter stride; None if there is none left to try."""
        last = self._last and self._last[0].smoothing
        if self._unsmoothed is None and last is None:
            return self.begin(point)
        if last is not None and point.iterate.smoothing is None:
            self._may_clear = False
            return self._predicted()
        if last is not None and self._factor > 2 and not self._is_last(last):
            self._factor = max(self._factor**0.5 / 1.5, 2.0)
            return self._predicted()
        if (
            self._last
            and last
            and last.error <= self._number("max_forcing")
            and not self._ends_early
        ):
            self._ends_early = True
            return self._last[0]
        self.has_failed = True
        return self._unsmoothed

    def _is_last(self, smoothing: Smoothing) -> bool:
        return smoothing.error <= ACCURACY / 2 or smoothing.share <= _LAST_SHARE or self._ends_early

    def _predicted(self) -> Iterate:
        """The tangent's guess. Points on a kink lie at a distance in proportion to the width."""
        assert self._last is not None
        model, (last, tangent) = self._work.model, self._last
        assert last.smoothing is not None
        share, error, sizes = last.smoothing
        # A root is smooth right up to zero. Beyond five widths, a kink's slope is right to 2%.
        near = np.where(model.kinks.is_root, 0.5, 5.0) * share * sizes
        is_clear = self._may_clear and not model.kinks.are_near(last.x, near).any()
        x = last.x.plus(tangent, 1.0 if is_clear else 1 - 1 / self._factor)
        x = x._replace(control=model.constraints.clip(x.control))
        smoothing = Smoothing(share / self._factor, error / self._factor**_ORDER, sizes)
        guess = replace(last, x=x, smoothing=None if is_clear else smoothing)
        return (
            guess if np.isfinite(Point(self._work, guess).objective) else replace(guess, x=last.x)
        )


def unsmoothed(solution: LocalModel, found: Optimality) -> tuple[LocalModel, Optimality, float]:
    """The last stage's control with the state of the user's own equation. Collective.

    Returns:
        That point, its certificate, and its estimated error.
    """
    work, smoothing, x = solution.work, solution.iterate.smoothing, solution.x
    assert smoothing is not None
    if work.model.kinks.in_state_equation:
        feasibility = Feasibility(work.model, work.options)
        with work.stopwatch.phase("solve"):
            restored = feasibility.nearby(x) or feasibility.from_afar(x)
        if restored is None:
            message = "without smoothing, the state equation has no solution for this control"
            raise Stall(Cause.FINAL, message)
        x = restored
    shown = solution.moved(x=x, smoothing=None)
    # The user's forms have values here, but the derivatives are those of the smooth ones.
    shown.derivatives = solution.derivatives._replace(adjoint=shown.residual)
    shown.convex = solution.convex
    judged = shown.certificate()
    found = replace(found, state_equation=judged.state_equation, state_bounds=judged.state_bounds)
    if (cause := certificate.shortfall(found)) is not None:
        raise Stall(Cause.FINAL, cause)
    return shown, found, max(smoothing.error, relative_change(solution.convex, x, solution.x))


def _tangent(local: LocalModel) -> KKTVector:
    """The way of the minimiser to zero widths, to first order."""
    smoothing, held, share = local.iterate.smoothing, local.iterate.sets.held, ACCURACY ** (2 / 3)
    assert smoothing is not None
    near = local.moved(smoothing=smoothing._replace(share=smoothing.share * (1 - share)))
    with near.assembling() as model:
        near.plain = model.linearization(near.x)
    load = local.x.zeros().plus(local.reduced_gradient.plus(near.reduced_gradient, -1.0), 1 / share)
    system = local.restricted(local.exact or local.convex, held)
    system = local.aimed(system, held, (local.values - near.values) / share)
    load = load._replace(control=load.control * system.free_control)
    forcing = local.work.options.number("stage_accuracy")
    progress = local.work.solver.solve(
        system, load, load.zeros(), forcing=forcing, persistent=False
    )
    if progress.failure is not None:
        raise Stall.of(progress, local)
    return progress.x


def _operators(point: Point) -> tuple[Array, Array]:
    with point.assembling() as model:
        return np.concatenate(model.gradient(point.x)), point.residual


def _distances(own: tuple[Array, Array], other: Point) -> Array:
    """How far ∇J, and F, at another point are from these."""
    return np.array([norm(other.comm, a - b) for a, b in zip(own, _operators(other), strict=True)])
