"""Step lengths along a descent direction. A merit of infinity, as for NaN, shortens the step."""

import math
from collections.abc import Callable

from dolfin_sand.errors import ProblemError
from dolfin_sand.options.database import Options

type Curve = Callable[[float], float]

SHORTEST = 1e-10
# Nocedal and Wright's constants for Newton's method.
_ARMIJO, _CURVATURE = 1e-4, 0.9
_ROUNDING = 1e-13
# Each section shrinks the bracket to 0.62 of its length, so these leave about a hundredth.
_SECTIONS, _GOLDEN = 10, (3 - 5**0.5) / 2
# The slope for Wolfe's condition is a difference over this share of the length.
_DIFFERENCE = 1e-4


def is_sufficient(value: float, start: float, slope: float, length: float) -> bool:
    """Armijo's condition, with an allowance for rounding."""
    return value <= start + _ARMIJO * length * slope + _ROUNDING * abs(start)


def backtracking(merit: Curve, start: float, slope: float) -> float:
    """The first sufficient length from 1 downwards, by safeguarded parabolas; or zero."""
    length = 1.0
    while length >= SHORTEST:
        value = merit(length)
        if is_sufficient(value, start, slope, length):
            return length
        vertex = -0.5 * slope * length / (value - start - slope * length)
        length *= min(max(vertex, 0.25), 0.5)
    return 0.0


def minimizing(merit: Curve, start: float, slope: float) -> float:
    """Backtracking, then a golden-section search for the minimum.

    Along a step that crosses kinks, the minimum lies on one of them. The next Hessian then sees it.
    """
    best = backtracking(merit, start, slope)
    if best in (0.0, 1.0):
        return best
    low, high, least = 0.0, min(1.0, 4 * best), merit(best)
    for _ in range(_SECTIONS):
        trial = best + _GOLDEN * max(high - best, low - best, key=abs)
        if (value := merit(trial)) < least:
            low, high = (best, high) if trial > best else (low, best)
            best, least = trial, value
        else:
            low, high = (low, trial) if trial > best else (trial, high)
    return best


def wolfe(merit: Curve, start: float, slope: float) -> float:
    """A length of at most 1 that meets the strong Wolfe conditions, or the best that was found."""
    high = low = backtracking(merit, start, slope)
    if not low:
        return 0.0
    best, length = low, low
    low, high = 0.0, min(1.0, 4 * high)
    for _ in range(_SECTIONS + 2):
        value, offset = merit(length), _DIFFERENCE * length
        derivative = (value - merit(length - offset)) / offset if math.isfinite(value) else math.inf
        sufficient = is_sufficient(value, start, slope, length)
        if sufficient:
            best = length
            if abs(derivative) <= -_CURVATURE * slope or (length == 1.0 and derivative < 0):
                break
        low, high = (length, high) if sufficient and derivative < 0 else (low, length)
        length = 0.5 * (low + high)
    return best


def full_step(merit: Curve, start: float, slope: float) -> float:
    """One, unless the merit is not finite there."""
    length = 1.0
    while length >= SHORTEST and not math.isfinite(merit(length)):
        length /= 2
    return length if length >= SHORTEST else 0.0


def chosen(options: Options) -> Callable[[Curve, float, float], float]:
    """The search that the options name, in our words or in PETSc's."""
    name = options.choice("line_search")
    if options.given("snes_linesearch_type"):
        petsc = options.string("snes_linesearch_type")
        name = {"bt": "backtracking", "basic": "none", "none": "none"}.get(petsc, "")
        if not name:
            raise ProblemError(
                f"-{options.prefix}snes_linesearch_type {petsc} does not lead to a minimum. Use "
                f"bt or basic, or -{options.prefix}line_search wolfe."
            )
    return {"backtracking": backtracking, "wolfe": wolfe, "none": full_step}[name]
