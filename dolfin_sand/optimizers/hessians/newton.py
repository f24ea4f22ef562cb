"""The line search's Hessian: the exact one where that is safe, and else a convex one."""

from dataclasses import replace

import numpy as np

from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.optimizers.hessians.convexity import damped, with_added_regularization
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.parts import Cause, Direction, Hessian, Stall
from dolfin_sand.runtime.parallel import Array, anywhere, dot
from dolfin_sand.solvers.proximal import is_flat
from dolfin_sand.solvers.stopping import EPSILON

# The damping grows as the regularisation of Wächter and Biegler (2006, κ̄⁺) does at first.
_GROWTH = 100.0


class NewtonHessian(Hessian):
    """At each iterate it offers the exact Hessian, then Gauss–Newton's, then ever more damping.

    Attributes:
        damping: The multiple of R that is added. While there is any, Gauss–Newton's comes first.
        pause: For so many more steps it does so too.
        was_refused: Whether the exact Hessian has failed at this iterate.
    """

    def __init__(self, *, is_newton: bool) -> None:
        self._newton = is_newton
        self._local: LocalModel | None = None
        self._system: KKTSystem | None = None
        self._own: Array | None = None
        self.damping, self.pause, self.was_refused = 0.0, 0, False

    def matrix(self, local: LocalModel) -> KKTSystem:
        if local is not self._local:
            self._local, self._system, self.was_refused = local, None, False
            differs = local.convex is not local.plain or anywhere(local.comm, local.x.adjoint)
            wanted = self._newton and differs and not self.damping and not self.pause
            self.is_exact, self.pause = wanted and local.exact is not None, max(self.pause - 1, 0)
        if self._system is None:
            added = self._proximal(local)
            self._system = with_added_regularization(damped(local.convex, self.damping), added)
            if self.is_exact and (exact := local.exact) is not None and exact is not local.convex:
                if anywhere(local.comm, added):
                    exact = replace(exact, R=exact.R.plus_diagonal(added), surrogate=self._system)
                self._system = exact
        return self._system

    def strengthen(self, local: LocalModel, stall: Stall) -> bool:
        if self.is_exact:
            self.is_exact, self.was_refused = False, True
        elif stall.cause in (Cause.CYCLING, Cause.CONFLICT) or self.damping > EPSILON**-0.5:
            return False
        else:
            self.damping = max(_GROWTH * self.damping, local.work.options.number("damping"))
        self._system = None
        return True

    def adapt(self, local: LocalModel, direction: Direction, length: float) -> None:
        """Follow a step that was taken: less damping after a full one, more after a short one."""
        control = direction.step.control
        if length == 1.0:
            # Below one it no longer halves a step, and after one more it is dropped.
            self.damping *= (self.damping > 1) / local.work.options.number("damping_decay")
        elif length < local.work.options.number("short_step") and not self.is_exact:
            cost = dot(local.comm, control, local.convex.R @ control)
            energy = local.convex.energy(direction.step)
            self.damping = max(3 * self.damping, energy / cost if cost > 0 else 1.0)

    def _proximal(self, local: LocalModel) -> Array:
        """A small cost of moving, for the controls that have next to none (Rockafellar, 1976).

        Without it the matrix is singular wherever the minima are not isolated. Between bounds the
        barrier does this job, and where all curvature is dense, the KKT solver does.
        """
        system, box = local.convex, local.work.limits.on_control
        diagonal = system.R.diagonal()
        share = local.work.options.number("proximal_share")
        own: LocalModel | None = local
        if anywhere(local.comm, local.multipliers[local.work.limits.rows]):
            # The curvature of a constraint may cancel the objective's, which then gives the scale.
            is_due = self._own is None or anywhere(local.comm, diagonal < share * self._own)
            own = (
                local.with_duals(multipliers=0 * local.multipliers, penalty=None)
                if is_due
                else None
            )
        if own is not None:
            self._own = np.maximum(own.plain.R.diagonal(), 0.0)
        assert self._own is not None
        usual, lacking = self._own, system.free_control & (self._own == 0)
        lacking &= True if box is None else np.isinf(box.widths)
        if anywhere(local.comm, lacking) and not (system.low_rank and is_flat(system)):
            usual = usual + lacking * system.state.smoothness / system.control_scale**2
        least = share * usual
        return np.where(diagonal < least, least, 0.0)
