"""Full steps on trust, and the way back if they do not pay (Chamberlain et al., 1982)."""

from copy import copy

from dolfin_sand.optimizers.globalization.merit import Merit
from dolfin_sand.optimizers.globalization.searches import is_sufficient
from dolfin_sand.optimizers.point import Point


class Watchdog:
    """After two short steps, lets the merit rise for a few full ones. Everything is collective.

    In a stiff structure a good step leaves a large residual, which the next one removes. A
    monotone search would creep.

    Args:
        steps: The number of such steps; zero for a monotone search.
    """

    def __init__(self, steps: int) -> None:
        self._allowed, self._left, self._suspended, self._suspension = steps, 0, 0, steps
        self._short_steps = 0
        self._anchor: tuple[Point, Merit, float] | None = None

    def trusts(self, point: Point, merit: Merit, slope: float) -> bool:
        """Whether a full step from ``point`` may be taken although the merit rises."""
        creeping = self._short_steps >= 2
        if self._anchor is None and self._allowed and creeping and not self._suspended:
            self._anchor, self._left = (point, copy(merit), min(slope, 0.0)), self._allowed
        return self._anchor is not None

    def review(self, point: Point, length: float, contracting: bool) -> Point | None:
        """Judge the point that a step has reached; return the one to go back to, if any."""
        self._short_steps += length < 1
        self._suspended = max(self._suspended - 1, 0)
        if self._anchor is None:
            return None
        start, merit, slope = self._anchor
        if is_sufficient(merit(point), merit(start), slope, 1.0):
            self._anchor = None
            return None
        self._left -= not contracting
        return None if self._left > 0 else self.retreat()

    def retreat(self) -> Point | None:
        """Give up the trust for a while, and return the point where it began, if any."""
        if self._anchor is None:
            return None
        start, self._anchor = self._anchor[0], None
        self._suspended, self._suspension = self._suspension, 3 * self._suspension
        return start

    @property
    def is_trusting(self) -> bool:
        """Whether the merit has yet to fall below where the trust began."""
        return self._anchor is not None
