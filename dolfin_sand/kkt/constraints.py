"""Bounds and the L¹ term, as vectors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from mpi4py import MPI

import numpy as np

from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.space import Space
from dolfin_sand.kkt.system import KKTVector
from dolfin_sand.runtime.parallel import Array, Mask, largest, smallest

# The range of a field counts as at least this share of its size, so that rounding stays far below.
LEAST_RANGE = 1e-3
# Bounds this far apart hold like any others, but they stand for none, and so give no scale.
_NO_SCALE = 1e19
# The square of a value beyond this would overflow, so no iterate comes near such a bound.
_BEYOND_REACH = 1e150


@dataclass(frozen=True)
class Box:
    """The function Σ sparsity · |v| on lower ≤ v ≤ upper.

    Attributes:
        weights: The volume of each dof, which turns a multiplier into a density.
    """

    lower: Array
    upper: Array
    sparsity: Array
    weights: Array

    @classmethod
    def boundless(cls, size: int) -> Self:
        """The box that holds everything, and costs nothing."""
        return cls(np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size), np.ones(size))

    @classmethod
    def joined(cls, boxes: Sequence["Box"]) -> Self:
        """The box of these vectors, one after the other."""
        return cls(*map(np.concatenate, zip(*(vars(box).values() for box in boxes), strict=True)))

    @property
    def widths(self) -> Array:
        """The distance between the bounds, or infinity where it says nothing of the values."""
        halves = 0.5 * self.upper - 0.5 * self.lower
        return 2 * np.where(halves < _NO_SCALE, halves, np.inf)

    def within_reach(self) -> Self:
        """The box without the bounds that no number in a computation can meet."""
        lower = np.where(self.lower < -_BEYOND_REACH, -np.inf, self.lower)
        upper = np.where(self.upper > _BEYOND_REACH, np.inf, self.upper)
        return replace(self, lower=lower, upper=upper)

    def on(self, kept: Mask) -> Self:
        """The box without any effect on the other entries."""
        lower, upper = np.where(kept, self.lower, -np.inf), np.where(kept, self.upper, np.inf)
        return replace(self, lower=lower, upper=upper, sparsity=self.sparsity * kept)

    def excess(self, values: Array) -> Array:
        """How far each value lies above its upper bound or, if negative, below its lower."""
        return values - np.clip(values, self.lower, self.upper)

    def at_corners(self, values: Array) -> Mask:
        """Where a value sits exactly on a bound, or at the kink of the L¹ term."""
        at_kink = (values == 0) & (self.sparsity > 0)
        return np.asarray((values == self.lower) | (values == self.upper) | at_kink)

    def proximal(self, values: Array, curvature: Array) -> Array:
        """The minimiser of the function plus ½ Σ curvature · (v − values)²."""
        shrunk = np.sign(values) * np.maximum(np.abs(values) - self.sparsity / curvature, 0.0)
        return np.clip(shrunk, self.lower, self.upper)


@dataclass(frozen=True)
class StateBounds:
    """A box for ``of_state @ state + of_control @ control + offset``.

    Attributes:
        free: The free entries of the state.
        of_state: None for the identity.
        of_control: None for zero. Its rows are the entries that are not free.
    """

    box: Box
    free: Mask
    of_state: Block | None
    of_control: Block | None
    offset: Array

    def change(self, x: KKTVector) -> Array:
        """The linear part of the bounded values."""
        values = x.state if self.of_state is None else self.of_state @ x.state
        return values if self.of_control is None else values + self.of_control @ x.control

    def values(self, x: KKTVector) -> Array:
        """The bounded values."""
        return self.change(x) + self.offset

    def ranges(self, comm: MPI.Comm, space: Space, values: Array) -> Array:
        """For each value, the range of its field. Collective.

        A field that is constant gets a share of its size or, if it is zero, of its violation.
        """
        ranges = []
        for field in space.fields:
            part = values[field.indices]
            high, low = largest(comm, part), smallest(comm, part)
            size = max(high, -low) or largest(comm, np.abs(self.box.excess(values))[field.indices])
            ranges.append(max(high - low, LEAST_RANGE * size) or 1.0)
        return space.spread(ranges)

    def pull_back(self, force: Array) -> KKTVector:
        """The transpose of `change`; a zero may stand for the control's part."""
        state = force if self.of_state is None else self.of_state.T @ force
        control = np.zeros(1) if self.of_control is None else self.of_control.T @ force
        return KKTVector(state * self.free, control, np.zeros(1))

    def penalize(self, W: Block, R: Block, penalty_weights: Array) -> tuple[Block, Block]:
        """W and R with the Hessian of ½ Σ penalty_weights · values² added."""
        if self.of_state is None:
            W = W.plus_diagonal(penalty_weights * self.free)
        else:
            W = W.plus(self.of_state.T.times(self.of_state.scaled(penalty_weights * self.free)))
        if self.of_control is not None:
            R = R.plus(self.of_control.T.times(self.of_control.scaled(penalty_weights)))
        return W, R


@dataclass(frozen=True)
class Constraints:
    """The inequalities and the L¹ term of a problem; None where there are none."""

    control: Box | None
    state: StateBounds | None

    def __bool__(self) -> bool:
        return self.control is not None or self.state is not None

    def clip(self, control: Array) -> Array:
        """The nearest control within the bounds."""
        box = self.control
        return control if box is None else np.clip(control, box.lower, box.upper)
