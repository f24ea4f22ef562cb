"""Merit functions, which weigh the objective against the violation of equations and limits."""

import numpy as np

from dolfin_sand.kkt.model import sparsity_cost
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.parts import Direction
from dolfin_sand.optimizers.point import Point
from dolfin_sand.runtime.parallel import Array, dot, largest, norm, total
from dolfin_sand.solvers.stopping import EPSILON

# An ℓ₁ or ℓ₂ merit is exact only with a weight above the multiplier (Han, 1977).
_MARGIN = 1.1


def limit_weights(earlier: Array | float, direction: Direction) -> Array:
    """The price of each limit's violation, by the rule of Powell (1978)."""
    return np.maximum(_MARGIN * direction.forces, 0.5 * (earlier + direction.forces))


class Merit:
    """J + barrier + Σ ν |violation of a limit| + μ c(F), plus p · F for the augmented Lagrangian.

    J counts from the point that `aim` was given last, so that a constant in it plays no part.
    c is ‖·‖₁, ‖·‖₂ or ½‖·‖₂² of the scaled F. Only the augmented Lagrangian is sure to accept
    full steps near the solution. Everything is collective.
    """

    _origin: Point
    _scale: Array

    def __init__(self, name: str) -> None:
        self._name, self._weight, self._mu = name, 0.0, 0.0
        self._prices: Array | float = 0.0
        self._values: dict[Point, float] = {}
        self._ceilings = np.inf, np.inf

    def __call__(self, point: Point) -> float:
        if point not in self._values:
            with np.errstate(all="ignore"):
                value = self._evaluate(point)
            self._values[point] = value if np.isfinite(value) else np.inf
        return self._values[point]

    def aim(self, local: LocalModel, direction: Direction, energy: float) -> float:
        """Choose the weights so that the step descends, and return the merit's slope along it.

        ``energy`` is the step's positive square in a Hessian.
        """
        comm, system, step, residual = local.comm, local.convex, direction.step, local.residual
        self._origin, self._values, self._scale = local, {}, system.scaling.adjoint
        slope = total(comm, [g @ s for g, s in zip(local.derivatives[:2], step, strict=False)])
        slope += self._slope_of_limits(local, direction)
        # No step may raise both the objective and the violation by many times their scales.
        factor = local.work.options.number("merit_ceiling")
        ceiling = self._cost(local) + factor * (abs(slope) + energy)
        self._ceilings = ceiling, factor * self._measure(local, residual)
        change = system.A @ step.state + system.B @ step.control
        multiplier = (local.x.adjoint + step.adjoint) / self._scale
        if self._name in ("l1", "l2"):
            gain = self._measure(local, residual) - self._measure(local, residual + change)
            dual = (
                largest(comm, np.abs(multiplier)) if self._name == "l1" else norm(comm, multiplier)
            )
            least = _MARGIN * dual
        else:
            gain, least = -dot(comm, self._scale * residual, self._scale * change), 1.0
        if self._name == "augmented_lagrangian":
            slope += total(comm, local.x.adjoint @ change + step.adjoint @ residual)
        # With this weight the slope is below minus a quarter of the energy (Gill, Murray, Saunders
        # and Wright, 1992). One that only grew would keep the steps short long after it was needed.
        needed = 2 * (slope + 0.25 * energy) / gain if gain > 0 else 0.0
        self._weight = max(needed, least, local.work.options.number("merit_decay") * self._weight)
        return slope - self._weight * gain

    def noise(self, point: Point) -> float:
        """What the rounding of the constraints' values adds, as their prices may be huge."""
        limits = point.work.limits
        if not limits.count:
            return 0.0
        return (
            1e3 * EPSILON * total(point.comm, self._prices * np.abs(point.values) * limits.is_row)
        )

    def _slope_of_limits(self, local: LocalModel, direction: Direction) -> float:
        if not local.work.limits:
            return 0.0
        self._prices, change = limit_weights(self._prices, direction), local.change(direction.step)
        violation = local.violation(local.values)
        slope = dot(local.comm, local.soft * local.multipliers, change)
        if direction.barrier is not None:
            self._mu, own = direction.barrier
            return slope + own - direction.length * total(local.comm, self._prices * violation)
        end, model = local.moved(x=local.x.plus(direction.step), barrier=None), local.work.model
        slope += sparsity_cost(model, end.x) - sparsity_cost(model, local.x)
        return slope + total(
            local.comm, self._prices * (end.violation(local.values + change) - violation)
        )

    def _evaluate(self, point: Point) -> float:
        objective = self._origin.objective_change(point) + self._cost(point)
        violation = self._measure(point, point.residual)
        # The multiplier's term must not pay for a step that makes everything far worse.
        if objective > self._ceilings[0] and violation > self._ceilings[1]:
            return np.inf
        if self._name == "augmented_lagrangian":
            objective += dot(point.comm, point.x.adjoint, point.residual)
        return objective + self._weight * violation

    def _cost(self, point: Point) -> float:
        """All that the limits add."""
        cost, barrier = point.extra, point.iterate.barrier
        if point.work.limits:
            cost += total(point.comm, self._prices * point.violation(point.values))
        if barrier is not None:
            cost += total(point.comm, barrier.cost(self._mu)) - sparsity_cost(
                point.work.model, point.x
            )
        return cost

    def _measure(self, point: Point, residual: Array) -> float:
        if self._name == "l1":
            return total(point.comm, np.abs(self._scale * residual))
        length = np.float64(norm(point.comm, self._scale * residual))
        return float(length if self._name == "l2" else 0.5 * length**2)
