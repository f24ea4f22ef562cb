"""The norm of a step of the control, whose inverse is also the preconditioner."""

from collections.abc import Callable
from functools import cached_property

from dolfin_sand.optimizers.hessians.convexity import with_added_regularization
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.runtime.parallel import Array, Mask, anywhere, total
from dolfin_sand.solvers.control_norm import Regularization


class Metric:
    """A manifold's own metric, and the regularisation of the other controls. All is collective.

    Args:
        local: The iterate.
        free: The controls that may change.
        weight: That of the regularisation.
        volumes: Returns the diagonal of the control's mass matrix.
    """

    def __init__(
        self, local: LocalModel, free: Mask, weight: float, volumes: Callable[[], Array]
    ) -> None:
        self._local, self._manifold = local, local.work.model.manifold
        self.free, self._weight, self._volumes = free, weight, volumes
        self._others = free if self._manifold is None else free & ~self._manifold.where
        self._has_others = anywhere(local.comm, self._others)

    def times(self, step: Array) -> Array:
        """The product with a step."""
        own = self._weight * self._regularization.times(step) if self._has_others else 0 * step
        return own if self._manifold is None else own + self._manifold.times(step)

    def reduced(self, gradient: Array) -> Array:
        """A gradient, as far as steps and bounds see it."""
        if (manifold := self._manifold) is None:
            return gradient
        return gradient * ~manifold.where + manifold.reduced(gradient, self.free)

    def solve(self, reduced: Array) -> Array:
        """About the step whose product is this on the free controls."""
        own = 0 * reduced
        if self._has_others:
            own = self._regularization.solve(reduced * self._others) / self._weight
        return own if self._manifold is None else own + self._manifold.solve(reduced, self.free)

    def extended(self, change: Array) -> Array:
        """A step with this change of the held controls."""
        if (manifold := self._manifold) is None or not anywhere(self._local.comm, change):
            return change
        return change * ~manifold.where + manifold.extended(change, self.free)

    @cached_property
    def _regularization(self) -> Regularization:
        """A control without one gets the L² norm. Its effect may vanish, as that of a void does."""
        system = self._local.convex
        if anywhere(system.comm, lacking := system.unregularized & self._others):
            volumes, effects = self._volumes(), system.unregularized / system.control_scale**2
            means = [
                total(system.comm, effects[f.part]) / total(system.comm, volumes[f.part])
                for f in system.control.fields
            ]
            added = lacking * volumes * system.control.spread(means)
            system = with_added_regularization(system, added)
        return Regularization(system, self._others, self._local.work.options)
