"""Riccati's recursion for a small linear-quadratic problem in time. Every rank has all of it.

In each step, the inputs v and the history h give the unknown z = Φ h + Γ v. The scheme's table
turns (h, z) into the values that the objective weighs, and into the next history. The problem is

    minimise ½ Σ (v − v₀)ᵀ G⁻¹ (v − v₀) + the objective's quadratic terms,

and the answer is π = G⁻¹ (v₀ − v). G may be singular, as where bounds hold all controls.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfin_sand.runtime.parallel import Array


class Cost(NamedTuple):
    """A term of the objective: a matrix, and the weights of (h, z) in the values on its sides."""

    left: Array
    matrix: Array
    right: Array


class Stage(NamedTuple):
    """One step, with r coordinates, s values in the history, and q inputs.

    Attributes:
        response: [Φ Γ].
        carry: For each stretch of coordinates, the s × (s + 1) table from (h, z) to the history.
        freedom: G.
    """

    response: Array
    carry: Sequence[tuple[slice, Array]]
    costs: Sequence[Cost]
    freedom: Array


class Riccati:
    """The feedback of each step, which the constructor finds backwards in time."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self._stages = stages
        r, s, q = len(stages[0].response), len(stages[0].carry[0][1]), len(stages[0].freedom)
        self._shape, n = (s, r), s * r
        self._gains = np.empty((len(stages), q, n))
        self._by_slope, self._by_offset = np.empty((2, len(stages), q, q))
        to_go = np.zeros((n, n))
        for k in reversed(range(len(stages))):
            response, carry, costs, freedom = stages[k]
            curvature = _pulled(carry, _pulled(carry, to_go, r).T, r)
            _add_costs(curvature.reshape(s + 1, r, s + 1, r), costs)
            by_history, by_input = response[:, :n], response[:, n:]
            # The slope of the cost by z, for each entry of h and of v.
            slopes = curvature[n:, n:] @ response
            half = 0.5 * slopes[:, :n] + curvature[n:, :n]
            slopes[:, :n] += curvature[n:, :n]
            # The force is π = (I + own G)⁻¹ (own v₀ + mixed h + the slope of later offsets).
            mixed, own = np.hsplit(by_input.T @ slopes, [n])
            inverse = self._by_slope[k] = np.linalg.inv(np.eye(q) + own @ freedom)
            np.matmul(inverse, own, out=self._by_offset[k])
            np.matmul(inverse, mixed, out=self._gains[k])
            half = by_history.T @ half - mixed.T @ (0.5 * freedom @ self._gains[k])
            half += 0.5 * curvature[:n, :n]
            to_go = half + half.T

    def solve(self, offsets: Array) -> Array:
        """π for these v₀, with a line for each step."""
        (s, r), stages = self._shape, self._stages
        n, forces = s * r, np.matmul(self._by_offset, offsets[:, :, None])[:, :, 0]
        slope, pulled = np.zeros((s, r)), np.empty((s + 1, r))
        for k in reversed(range(len(stages))):
            response, carry, _, freedom = stages[k]
            for part, table in carry:
                pulled[:, part] = table.T @ slope[:, part]
            through = pulled[s] @ response
            forces[k] += self._by_slope[k] @ through[n:]
            fed_back = (offsets[k] - freedom @ through[n:]) @ self._gains[k]
            slope = pulled[:s] + (fed_back + through[:n]).reshape(s, r)
        values, known = np.zeros((s + 1, r)), np.zeros(n + offsets.shape[1])
        for k, (response, carry, _, freedom) in enumerate(stages):
            known[:n] = values[:s].ravel()
            forces[k] += self._gains[k] @ known[:n]
            known[n:] = offsets[k] - freedom @ forces[k]
            values[s] = response @ known
            for part, table in carry:
                values[:s, part] = table @ values[:, part]
        return np.asarray(forces)


def _pulled(carry: Sequence[tuple[slice, Array]], matrix: Array, r: int) -> Array:
    """The transposed table times a matrix, whose rows then belong to (h, z)."""
    s, columns = len(carry[0][1]), matrix.shape[1]
    rows, pulled = matrix.reshape(s, r, columns), np.empty((s + 1, r, columns))
    for part, table in carry:
        width = (part.stop - part.start) * columns
        np.matmul(
            table.T, rows[:, part].reshape(s, width), out=pulled[:, part].reshape(s + 1, width)
        )
    return pulled.reshape((s + 1) * r, columns)


def _add_costs(curvature: Array, costs: Sequence[Cost]) -> None:
    for left, matrix, right in costs:
        for i in np.flatnonzero(left.any(axis=1)):
            weighted = left[i, :, None] * matrix
            for j in np.flatnonzero(right.any(axis=1)):
                curvature[i, :, j] += weighted * right[j]
