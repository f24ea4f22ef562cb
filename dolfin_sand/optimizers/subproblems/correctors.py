"""The solves of one interior-point step: Mehrotra's predictor and corrector, then Gondzio's."""

from typing import NamedTuple

import numpy as np

from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.optimizers.barrier import Barrier
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.parts import Stall
from dolfin_sand.runtime.parallel import Array, smallest, total
from dolfin_sand.solvers.refinement import Progress

# A centrality corrector aims at a length of 1.5 times the present one plus 0.3, and at products
# within a factor of 10 of μ. It must gain 1% (Colombo and Gondzio, 2008).
_STRETCH, _REACH, _SPREAD, _GAIN = 1.5, 0.3, 10.0, 1.01
# Beyond this length, another solve gains less than it costs.
_LONG_ENOUGH = 0.8
# The duals go at most this many times as far as the slacks. Limits that conflict jam the slacks,
# and the duals would run away.
_DUAL_LEAD = 30.0


class Solution(NamedTuple):
    """That of Newton's equations, and how much of it keeps the slacks and the duals positive.

    Attributes:
        goal: The change of the products s z that it aims at.
    """

    goal: Array
    progress: Progress
    move: Barrier
    length: float
    dual_length: float


class NewtonEquations:
    """They differ in the products that they aim at. Every method is collective, and may `Stall`.

    Args:
        local: An interior iterate.
        matrix: Its KKT matrix, with the barrier's stiffness.
        defect: −∇L, without the forces of the limits.
    """

    def __init__(self, local: LocalModel, matrix: KKTSystem, defect: KKTVector) -> None:
        assert local.iterate.barrier is not None
        self._local, self._matrix, self._defect = local, matrix, defect
        self._barrier = local.iterate.barrier

    def predictor(self, *, rough: bool) -> Solution:
        """The step towards the end of the path. The corrector makes up for a ``rough`` one."""
        return self._solve(-self._barrier.s * self._barrier.z, self._local.x.zeros(), rough=rough)

    def corrected(self, predictor: Solution, *, higher_order: bool) -> tuple[float, Solution]:
        """The μ that the predictor's progress suggests, and the step towards it."""
        comm, volumes = self._local.comm, self._barrier.pairs.volumes
        gap, lengths = -total(comm, predictor.goal), (predictor.length, predictor.dual_length)
        share = (total(comm, self._products(predictor.move, *lengths)) / gap) ** 3 if gap else 0.0
        mu = share * gap / (total(comm, volumes) or 1.0)
        curvature = higher_order * np.sqrt(np.prod(lengths)) * predictor.move.s * predictor.move.z
        best = self._solve(predictor.goal + mu * volumes - curvature, predictor.progress.x)
        for _ in range(higher_order * self._local.work.options.integer("interior_correctors")):
            lengths = best.length, best.dual_length
            if min(lengths) > _LONG_ENOUGH:
                break
            ahead = self._products(best.move, *(min(_STRETCH * t + _REACH, 1.0) for t in lengths))
            low, high = mu * volumes / _SPREAD, mu * volumes * _SPREAD
            change = np.maximum(np.clip(ahead, low, high) - ahead, -high)
            other = self._solve(best.goal + change, best.progress.x, rough=True)
            if other.length + other.dual_length < _GAIN * sum(lengths):
                break
            best = other
        return mu, best

    def _products(self, move: Barrier, length: float, dual_length: float) -> Array:
        return (self._barrier.s + length * move.s) * (self._barrier.z + dual_length * move.z)

    def _solve(self, goal: Array, guess: KKTVector, *, rough: bool = False) -> Solution:
        local, barrier, values = self._local, self._barrier, self._local.values
        force = barrier.plus(barrier.step(values, 0 * values, goal)).multipliers
        rhs = local.plus_force(self._defect, force + local.soft * local.multipliers, -1.0)
        progress = local.work.solver.solve(
            self._matrix,
            rhs._replace(control=rhs.control * self._matrix.free_control),
            guess,
            reduction=local.work.options.number("interior_reduction") ** (0.5 if rough else 1.0),
            persistent=local.is_exact,
        )
        if progress.failure is not None:
            raise Stall.of(progress, local)
        move = barrier.step(values, local.change(progress.x), goal)
        length, dual_length = (
            1 / max(1.0, -smallest(local.comm, rates))
            for rates in (move.s / barrier.s, move.z / barrier.z)
        )
        if local.work.limits.count and not local.is_exact:
            # The multipliers of the rows shape the Hessian, so they keep pace with the point.
            length = dual_length = min(length, dual_length)
        return Solution(goal, progress, move, length, min(dual_length, _DUAL_LEAD * length))
