"""Which points lie in which boxes, by a k-d tree of the points.

DOLFINx's trees hold the entities of a mesh, pad them all alike, and cost a solve to build. Here
the boxes may be those of ranks or of curved cells, and a few points make a small tree.
"""

import numpy as np

from dolfin_sand.runtime.parallel import Array, Indices

# Boxes go down the tree in batches that fit the processor's cache.
_BATCH = 2**14


class PointTree:
    """A balanced tree, built in n log n operations. A box then costs log n, plus what it holds.

    Args:
        points: As (n, 3).

    Attributes:
        comparisons: How often a box has been compared with a node or a point.
    """

    def __init__(self, points: Array) -> None:
        self._count, self.comparisons = len(points), 0
        depth = max(self._count.bit_length() - 2, 0)
        # Copies of some points make all leaves equal. Their numbers lie beyond the last.
        numbers = np.arange(-(-self._count // 2**depth) * 2**depth)[None]
        x = points.T[:, numbers % max(self._count, 1)]
        self._splits: list[tuple[Indices, Array, Array]] = []
        for _ in range(depth):
            axes, half = np.ptp(x, axis=2).argmax(axis=0), numbers.shape[1] // 2
            along = x[axes, np.arange(len(axes))]
            order = np.argpartition(along, (half - 1, half), axis=1)
            order += 2 * half * np.arange(len(axes))[:, None]
            self._splits.append((axes, along.take(order[:, half - 1]), along.take(order[:, half])))
            order = order.reshape(-1, half)
            numbers, x = numbers.take(order), x.reshape(3, -1).take(order, axis=1)
        self._numbers, self._x = numbers, x

    def within(self, low: Array, high: Array) -> tuple[Indices, Indices]:
        """All pairs of a box and a point in it, ordered by box. The corners are (m, 3)."""
        found = [np.zeros((2, 0), int)]
        for first in range(0, len(low) if self._count else 0, _BATCH):
            boxes, points = self._descend(low[first : first + _BATCH], high[first : first + _BATCH])
            found.append(np.array([first + boxes, points]))
        boxes, points = np.concatenate(found, axis=1)
        return boxes, points

    def _descend(self, low: Array, high: Array) -> tuple[Indices, Indices]:
        boxes, nodes = np.arange(len(low)), np.zeros(len(low), int)
        for axes, end_of_left, start_of_right in self._splits:
            self.comparisons += len(boxes)
            entries = 3 * boxes + axes[nodes]
            left = low.take(entries) <= end_of_left[nodes]
            right = high.take(entries) >= start_of_right[nodes]
            taken = np.flatnonzero(np.column_stack([left, right]))
            boxes, nodes = boxes[taken >> 1], 2 * nodes[taken >> 1] + (taken & 1)
        numbers = self._numbers[nodes]
        self.comparisons += numbers.size
        inside = numbers < self._count
        for x, start, end in zip(self._x, low.T, high.T, strict=True):
            x = x[nodes]
            inside &= (start[boxes, None] <= x) & (x <= end[boxes, None])
        return boxes[np.nonzero(inside)[0]], numbers[inside]
