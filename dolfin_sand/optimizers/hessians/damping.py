"""The trust region's Hessian: a convex one with a Levenberg–Marquardt term ½ λ ‖Δu‖²."""

from dataclasses import replace

import numpy as np

from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.optimizers.hessians.convexity import with_added_regularization
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.parts import Cause, Hessian, Stall
from dolfin_sand.runtime.parallel import Array, anywhere, total

# Controls without a regularisation keep this λ, so that the KKT matrix stays regular.
_FLOOR = 1e-12
# Ratios of actual to predicted decrease below which the region shrinks, and above which it grows
# (Nocedal and Wright, 2006, algorithm 4.1).
_POOR, _GOOD = 0.25, 0.75


class Damping(Hessian):
    """λ, the L² metric that it multiplies, and a radius. Everything is collective.

    Attributes:
        metric: The volume of each control dof, scaled on each field to its regularisation.
        weight: λ.
        refines: Whether conjugate gradients with the exact Hessian follow the convex step.
    """

    def __init__(self, local: LocalModel) -> None:
        system, volumes = local.convex, local.work.model.control_volumes()
        self._comm, self._free = comm, free = system.comm, system.free_control
        self._unregularized, self._number = system.unregularized, local.work.options.number
        self._newton = local.work.options.choice("hessian") == "exact"
        energy = free / system.control_scale**2
        if not system.mass_regularization:
            energy = energy * system.control.smoothness
        ratios = [
            total(comm, energy[f.indices]) / (total(comm, (free * volumes)[f.indices]) or 1.0)
            for f in system.control.fields
        ]
        self.metric = volumes * system.control.spread([ratio or 1.0 for ratio in ratios])
        self.weight = self._first = self._radius = self._padding = 0.0
        self.refines, self._relief = False, 1.0
        self._convex: tuple[LocalModel, KKTSystem] | None = None
        self._matrix: tuple[float, KKTSystem] | None = None

    def exact(self, local: LocalModel) -> KKTSystem | None:
        """The exact Hessian without damping, unless it is unwanted or not finite."""
        return local.exact if self._newton else None

    def convex(self, local: LocalModel) -> KKTSystem:
        """The convex one. The curvature of F in the control alone scales the steps locally."""
        if self._convex is None or self._convex[0] is not local:
            exact = self.exact(local) or local.plain
            added = np.abs(exact.R.diagonal() - local.plain.R.diagonal())
            self._convex, self._matrix = (
                (local, with_added_regularization(local.convex, added)),
                None,
            )
        return self._convex[1]

    def matrix(self, local: LocalModel) -> KKTSystem:
        convex, weight = self.convex(local), self.weight + self.refines * self._padding
        if self._matrix is None or self._matrix[0] != weight:
            self._matrix = weight, with_added_regularization(convex, self._diagonal(weight))
        return self._matrix[1]

    def damped(self, exact: KKTSystem) -> KKTSystem:
        """The exact Hessian with the term."""
        return replace(exact, R=exact.R.plus_diagonal(self._diagonal(self.weight)))

    def strengthen(self, local: LocalModel, stall: Stall) -> bool:
        """More damping makes the matrix regular, and the active sets settle."""
        if stall.cause is Cause.CYCLING and self.refines:
            self._padding = max(4 * (self._padding + self.weight), 1.0)
        elif stall.cause is Cause.CYCLING:
            self.weight, self._relief = max(4 * self.weight, 1.0), 1.0
        else:
            earlier, self._relief = self.weight, 1.0
            self.weight = max(self._first, 1.0, earlier)
            return stall.cause is Cause.LINEAR_SOLVE and self.weight > earlier
        return self.weight + self._padding < max(self._first, 1.0) / _FLOOR

    def pad(self, control: Array, convex: float, exact: float) -> bool:
        """Match the two energies along a convex step, and say whether they were close enough.

        A convex model that is too flat would send controls to bounds where they do not belong.
        """
        if square := self.length(control) ** 2:
            matched = self._padding + (exact - convex) / square
            self._padding = max(matched, self._padding / self._number("trust_region_growth"))
        return exact <= 2 * convex

    def length(self, control: Array) -> float:
        """The norm of a change of the control."""
        return float(total(self._comm, self.metric @ control**2) ** 0.5)

    def room(self, convex: KKTVector, change: KKTVector, direction: KKTVector) -> float:
        """How many times the direction fits between ``convex + change`` and the region's edge.

        Damping alone would not bound a step along which the exact Hessian is flat or negative.
        """
        radius = max(
            self._radius, self._number("trust_region_growth") * self.length(convex.control)
        )
        start, square = convex.control + change.control, self.length(direction.control) ** 2
        if not square:
            return 0.0
        along = total(self._comm, self.metric @ (start * direction.control)) / square
        return float(
            max(along**2 + (radius**2 - self.length(start) ** 2) / square, 0) ** 0.5 - along
        )

    def begin(self, local: LocalModel, descent: KKTVector) -> None:
        """Choose the first λ from the steepest descent in the metric."""
        parts = self.convex(local), self.exact(local) or local.convex
        if square := self.length(descent.control) ** 2:
            curvature = max(abs(part.energy(descent)) for part in parts)
            self.weight = self._number("trust_region_damping") * curvature / square
        if (box := local.work.limits.on_control) is not None:
            bounded = np.isfinite(box.widths) & (box.widths > 0)
            if room := self.length(np.where(bounded, box.widths, 0.0)):
                move = self.length(descent.control * bounded) / room
                self.weight = max(self.weight, move / self._number("trust_region_move"))
        self._first = self.weight

    def adapt(
        self, ratio: float, is_tiny: bool, control: Array, gain: float, convex: float
    ) -> None:
        """Follow a step that was taken, with this actual over its predicted decrease ``gain``."""
        if ratio < _POOR:
            self.shorten(ratio, control, gain, convex)
        elif ratio > _GOOD:
            # Each good step in a row frees the next one faster.
            self._relief = min(2 * max(self._relief, 2.0), 1 / self._number("trust_region_damping"))
            self.weight /= self._relief
            growth = self._number("trust_region_growth")
            self._radius = max(self._radius, growth * self.length(control))
            # The metric has the regularisation's size, so a small λ hardly changes a step. A tiny
            # step says nothing of the error until the damping is gone.
            unregularized = anywhere(self._comm, self._unregularized)
            least = _FLOOR if unregularized else self._number("trust_region_least_damping")
            self.weight *= not is_tiny and self.weight >= least
        else:
            self._relief = 1.0

    def shorten(self, ratio: float, control: Array, gain: float, convex: float) -> float:
        """Raise λ so that the step shrinks to the minimum of a parabola; return the factor.

        A step that conjugate gradients took far beyond the ``convex`` length needs only a smaller
        radius.
        """
        factor = float(np.clip(2 - ratio, 2.0, 5.0)) if np.isfinite(ratio) else 5.0
        curvature = 2 * gain / (self.length(control) ** 2 or 1.0)
        if self.length(control) <= factor * self._number("trust_region_growth") * convex:
            self.weight = max(factor * self.weight, self.weight + (factor - 1) * curvature)
        self._radius, self._relief = self.length(control) / factor, 1.0
        return factor

    def _diagonal(self, weight: float) -> Array:
        return self._free * self.metric * np.maximum(weight, _FLOOR * self._unregularized)
