"""Searches for the weight of a regularisation, given its optima's misfits and their slopes.

They work on t = log(weight), where a misfit rises smoothly from one plateau to another.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dolfin_sand.errors import ConvergenceError, ProblemError

# Of the misfit, relative to the level; and of the weight, unless the slope is below the second.
_TOLERANCE, _LEAST_SLOPE = 5e-7, 0.05
_MOST_SOLVES = 40
# A step may go this much further than the one that cannot pass the level.
_BOLDNESS = math.log(300.0)
# On a plateau the misfit changes by less than this share for each unit of t.
_FLAT = 1e-4
# Below this share of its largest value, a misfit is lost in the errors of the solves.
_VANISHED = 1e-11
_DECADE = math.log(10.0)
# The L-curve's corner is found to this distance in t.
_CORNER_TOLERANCE = 0.05
# Its scan ends where the curvature has fallen to this share of the largest.
_PAST_THE_CORNER = 0.1


class Sample(NamedTuple):
    """The optimum for one weight.

    Attributes:
        t: The logarithm of the weight.
        misfit: Its value at the optimum that the solver returned.
        refined: An estimate of its value at the exact optimum.
        slope: d log(misfit) / dt; NaN where the optimum has no derivative.
        regularization: dJ / dt, which is the weighted term.
    """

    t: float
    misfit: float
    refined: float
    slope: float
    regularization: float

    @property
    def curvature(self) -> float:
        """That of the L-curve on logarithmic axes, positive in its corner (Hansen, 2001)."""
        ratio, slope = self.regularization / self.misfit, self.slope
        if not (ratio > 0 and slope > 0):
            return -math.inf
        return float(ratio * (ratio * (1 - slope) - slope) / (slope * (1 + ratio**2) ** 1.5))


type Solve = Callable[[float], Sample]


def meet_level(solve: Solve, start: float, level: float) -> None:
    """Solve until the last misfit equals the level.

    Raises:
        ProblemError: No weight reaches it.
    """
    samples = [solve(start)]
    while len(samples) < _MOST_SOLVES:
        last = samples[-1] = _with_slope(samples)
        shown, exact = (abs(value / level - 1) for value in (last.misfit, last.refined))
        if shown <= _TOLERANCE and exact <= _TOLERANCE * max(abs(last.slope), _LEAST_SLOPE):
            return
        ordered = sorted(samples)
        crossings = [
            p for p in pairwise(ordered) if (p[0].refined < level) != (p[1].refined < level)
        ]
        if crossings:
            samples.append(solve(_interpolated(samples, crossings[0], level)))
            continue
        t = last.t + _outwards(samples, level)
        # What looks like a plateau may still hold the level, or lead on to a further slope.
        ended = _has_ended(samples, _VANISHED) or len(samples) == _MOST_SOLVES - 1
        further = None if ended else _attempt(solve, t) or _attempt(solve, (last.t + t) / 2)
        if further is None:
            raise ProblemError(_unreachable(solve, samples, level, math.copysign(1, t - last.t)))
        samples.append(further)
    raise ConvergenceError(
        f"After {_MOST_SOLVES} solves the misfit is {samples[-1].misfit:.8g}, not {level:.8g}. It "
        "may jump there, from one local minimum to another. Choose a level a little apart."
    )


def find_corner(solve: Solve, start: float) -> None:
    """Scan the L-curve by decades, and solve last at its largest curvature.

    Raises:
        ProblemError: It has no corner.
    """
    samples = [solve(start)]
    if math.isnan(samples[0].slope):
        raise ProblemError("The L-curve needs smooth forms. Smooth the kinks, or give a level.")
    for direction in (-1.0, 1.0):
        walk = samples[:1]
        while len(walk) < _MOST_SOLVES and not _has_ended(walk):
            sharpest = max(sample.curvature for sample in [*samples, *walk])
            if len(walk) > 1 and sharpest > 1 and walk[-1].curvature < _PAST_THE_CORNER * sharpest:
                break
            if (further := _attempt(solve, walk[-1].t + direction * _DECADE)) is None:
                break
            walk.append(further)
        samples += walk[1:]
    for _ in range(_MOST_SOLVES):
        samples.sort()
        triples = zip(samples, samples[1:], samples[2:], strict=False)
        peaks = [p for p in triples if p[1].curvature > max(p[0].curvature, p[2].curvature, 0.0)]
        if not peaks:
            raise ProblemError(
                f"The L-curve has no corner between the weights {math.exp(samples[0].t):.1e} and "
                f"{math.exp(samples[-1].t):.1e}, as when the data can be fitted exactly. Give a "
                "level: the misfit that the noise alone would cause."
            )
        peak = max(peaks, key=lambda triple: triple[1].curvature)
        left, middle, right = (sample.t for sample in peak)
        # Curvature falls off about exponentially, so its logarithm is close to a parabola.
        heights = np.log([max(s.curvature, _PAST_THE_CORNER**2 * peak[1].curvature) for s in peak])
        bend, tilt, _ = np.polyfit([left - middle, 0.0, right - middle], heights, 2)
        t = middle - tilt / (2 * bend)
        if abs(t - middle) < _CORNER_TOLERANCE and right - left <= _DECADE:
            solve(t)
            return
        if abs(t - middle) < _CORNER_TOLERANCE:
            t = middle + 0.2 * max(left - middle, right - middle, key=abs)
        samples.append(solve(t))
    raise ConvergenceError("The corner of the L-curve does not settle. Give a level instead.")


def _attempt(solve: Solve, t: float) -> Sample | None:
    """None where the weight is too extreme for the solver."""
    try:
        return solve(t)
    except (ConvergenceError, ProblemError):
        return None


def _with_slope(samples: list[Sample]) -> Sample:
    """The last sample, with a secant where it has no derivative."""
    last = samples[-1]
    if not math.isnan(last.slope):
        return last
    if len(samples) == 1 or samples[-2].t == last.t:
        return last._replace(slope=1.0)
    return last._replace(
        slope=math.log(last.refined / samples[-2].refined) / (last.t - samples[-2].t)
    )


def _has_ended(walk: list[Sample], flat: float = _FLAT) -> bool:
    """Whether a walk in one direction has arrived on a plateau, rather than started on one."""
    if len(walk) == 1:
        return False
    before, last = (abs(sample.slope) for sample in walk[-2:])
    vanished = walk[-1].misfit <= _VANISHED * max(sample.misfit for sample in walk)
    return vanished or (last < flat and last <= before)


def _outwards(samples: list[Sample], level: float) -> float:
    """The step towards a level that no two samples enclose yet."""
    last = samples[-1]
    slope, gap = max(abs(last.slope), _VANISHED), math.log(level / last.refined)
    # For a linear problem these never pass the level: a misfit grows at most like the square of the
    # weight, and its inverse root is concave in the inverse weight.
    if gap > 0:
        safe = 0.5 * math.log1p(2 * math.expm1(gap) / slope)
    else:
        safe = math.log1p(2 * math.expm1(-gap / 2) / slope)
    length = abs(gap) / slope
    if len(samples) > 1 and samples[-2].slope * last.slope > 0:
        # A power of the weight above a floor, as where only the noise is left to fit.
        before = samples[-2]
        growth = math.log(last.slope * last.refined / (before.slope * before.refined))
        power = growth / abs(last.t - before.t) * math.copysign(1, gap) or _FLAT
        reach = power * math.expm1(gap) / slope
        length = abs(math.log1p(reach) / power) if reach > -1 else length + _DECADE
    orientation = -1 if samples[0].slope < -_VANISHED else 1
    return orientation * math.copysign(min(max(length, safe), safe + _BOLDNESS), gap)


def _interpolated(samples: list[Sample], bracket: tuple[Sample, Sample], level: float) -> float:
    """The root of the cubic through the two best samples, or else through those that enclose it."""
    best = sorted(samples, key=lambda sample: abs(math.log(sample.refined / level)))[:2]
    low, high = (sample.t for sample in bracket)
    # Two samples on a plateau would lead to the same place again and again.
    for first, second in (best, bracket) if best[0] is samples[-1] else (bracket,):
        if width := second.t - first.t:
            gap, rise = (math.log(v / first.refined) for v in (level, second.refined))
            a, b = width * first.slope, width * second.slope
            roots = np.roots([a + b - 2 * rise, 3 * rise - 2 * a - b, a, -gap])
            found = [first.t + width * root.real for root in roots if not root.imag]
            if inside := [t for t in found if low < t < high]:
                return float(min(inside, key=lambda t: abs(t - best[0].t)))
    return (low + high) / 2


def _unreachable(solve: Solve, samples: list[Sample], level: float, direction: float) -> str:
    """The message, for which the other end of the range is needed too."""
    walk = samples[:1]
    while len(walk) < _MOST_SOLVES and not _has_ended(walk):
        if (further := _attempt(solve, walk[-1].t - direction * 2 * _DECADE)) is None:
            break
        walk.append(_with_slope([*walk, further]))
    misfits, places = zip(*((s.misfit, s.t) for s in [*samples, *walk]), strict=True)
    return (
        f"No weight gives the misfit {level:.6g}. It ranges from {min(misfits):.4g} to "
        f"{max(misfits):.4g}, for weights from {math.exp(min(places)):.1e} to "
        f"{math.exp(max(places)):.1e}. Choose a level in between; for n readings that are weighted "
        "by 1 / variance, it is n / 2."
    )
