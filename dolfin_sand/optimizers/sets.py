"""Active sets, and the rule that predicts the next ones."""

from dataclasses import dataclass
from typing import Self

from mpi4py import MPI

import numpy as np

from dolfin_sand.kkt.constraints import Box
from dolfin_sand.runtime.parallel import Array, Mask, total

# The mark of a control that the L¹ term holds at zero; −1 and 1 stand for the bounds.
AT_ZERO = 2.0


@dataclass(frozen=True)
class ActiveSets:
    """On which linear piece of its box each limited value lies.

    Attributes:
        low: With ``high``, the piece. The two are equal where the value is held.
    """

    low: Array
    high: Array

    @classmethod
    def around(cls, box: Box, values: Array, held: Mask) -> Self:
        """The pieces that are nearest to these values."""
        values, kinked = np.clip(values, box.lower, box.upper), box.sparsity > 0
        low = np.where(kinked & (values >= 0), np.maximum(box.lower, 0.0), box.lower)
        high = np.where(kinked & (values < 0), np.minimum(box.upper, 0.0), box.upper)
        return cls(np.where(held, values, low), np.where(held, values, high))

    @classmethod
    def marked(cls, box: Box, values: Array, marks: Array) -> Self:
        """The same for `marks`, as far as the box has such corners."""
        corners = np.select([marks == -1, marks == 1], [box.lower, box.upper], 0.0)
        held = np.where(marks == AT_ZERO, box.sparsity > 0, (marks != 0) & np.isfinite(corners))
        return cls.around(box, np.where(held, corners, values), held)

    @property
    def held(self) -> Mask:
        """The values that sit on a limit, or at zero."""
        return np.asarray(self.low == self.high)

    def marks(self, box: Box, multipliers: Array) -> Array:
        """−1, 1 or `AT_ZERO` for what holds each value, and else 0."""
        upper = (self.low == box.upper) & ((box.lower < box.upper) | (multipliers > 0))
        return np.asarray(
            self.held * np.select([upper, self.low == box.lower], [1.0, -1.0], AT_ZERO)
        )

    def slope(self, box: Box) -> Array:
        """The derivative of the L¹ term on the pieces of the other values."""
        return np.where(self.held, 0.0, np.where(self.low >= 0, box.sparsity, -box.sparsity))

    def following(self, box: Box, values: Array, multipliers: Array) -> tuple[Self, Array]:
        """The next sets, and the part of the multiplier that releases a held value.

        A value moves by one piece at most. Jumps from bound to bound would invite cycles.
        """
        held, kinked = self.held, box.sparsity > 0
        values = np.where(held, self.low, values)
        up = multipliers - np.where(values >= 0, box.sparsity, -box.sparsity)
        down = multipliers - np.where(values > 0, box.sparsity, -box.sparsity)
        rises = held & (up > 0) & (values < box.upper)
        falls = held & (down < 0) & (values > box.lower)
        ceiling = np.where(kinked & (values < 0), np.minimum(box.upper, 0.0), box.upper)
        floor = np.where(kinked & (values > 0), np.maximum(box.lower, 0.0), box.lower)
        low = np.where(falls, floor, np.where(values > self.high, self.high, self.low))
        high = np.where(rises, ceiling, np.where(values < self.low, self.low, self.high))
        return type(self)(low, high), rises * up + falls * down

    def differences(self, comm: MPI.Comm, other: Self) -> int:
        """The number of entries that differ. Collective."""
        return int(total(comm, (self.low != other.low) | (self.high != other.high)))
