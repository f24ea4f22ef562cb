"""When the outer Krylov method stops.

A small residual does not make the control accurate: the two can differ by many orders of
magnitude. So by default the error itself is estimated, from how far the iterates still move.
"""

import math
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.kkt.space import Space
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.preconditioners.formulation import Formulation
from dolfin_sand.preconditioners.method import Method
from dolfin_sand.runtime import interrupts
from dolfin_sand.runtime.parallel import Array, norm, random_vector, total

# The promised relative error of the objective and the control.
ACCURACY = 1e-6
# The estimated error must be this small, which leaves room for the estimate's own error.
TARGET = 0.15 * ACCURACY
EPSILON = float(np.finfo(float).eps)
# A recurrence follows the true residual down to about this reduction, and at least to the second.
_DEEPEST_REDUCTION, _SAFE_REDUCTION = 1e-12, 1e-2
# Iterates cost vectors to build, so they are compared only once the residual is below this share of
# the right-hand side, or within this factor of the forcing term.
_WORTH_COMPARING, _NEAR_FORCING = 1e-4, 30
# Two iterates say enough of the rate if their residuals differ by this factor.
_COMPARABLE = 0.3
# The error is taken to fall no faster than this between them. A sudden drop of the residual need
# not carry over to the error, least of all in a preconditioned norm, as in MINRES.
_FASTEST_RATE, _FASTEST_PRECONDITIONED_RATE = 0.05, 0.5
# A step of an outer loop need never be more accurate than this.
_STEP_FLOOR = 1e-3 * TARGET
# A scaled row has up to a few tens of entries, each of order one.
ROW_ROUNDING = 50 * EPSILON

_Reason = PETSc.KSP.ConvergedReason


def relative_change(system: KKTSystem, new: KKTVector, old: KKTVector) -> float:
    """The largest relative difference in the state or in any one control. Collective.

    The weights are the diagonals of the blocks, which makes the norms equivalent to L².
    """

    def squares_of(
        value: Array, previous: Array, held: Array | float, scale: Array, space: Space
    ) -> list[list[Array]]:
        work = np.subtract(value, previous)
        work /= scale
        steps = [work[field.part] @ work[field.part] for field in space.fields]
        np.divide(np.add(value, held, out=work) if np.ndim(held) else value, scale, out=work)
        return [[s, work[f.part] @ work[f.part]] for s, f in zip(steps, space.fields, strict=True)]

    state = np.sum(
        squares_of(new.state, old.state, 0.0, system.scaling.state, system.state), axis=0
    )
    control = squares_of(
        new.control, old.control, system.held, system.control_scale, system.control
    )
    squares = system.comm.allreduce(np.array([state, *control]))
    return float(np.max([math.sqrt(a / np.maximum(a, b)) if a else 0.0 for a, b in squares]))


def magnitude(system: KKTSystem, x: KKTVector, derivatives: KKTVector) -> float:
    """The scaled norm of an iterate together with the objective's gradient. Collective."""
    scales = system.scaling.state, system.control_scale, system.scaling.adjoint
    parts = [part / scale for part, scale in zip(x, scales, strict=True)]
    # The scale of a control without a cost grows without limit where its effect vanishes.
    parts += [
        derivatives.state * scales[0],
        derivatives.control * scales[1] * ~system.unregularized,
    ]
    return float(total(system.comm, [part @ part for part in parts]) ** 0.5)


@dataclass
class StoppingCriteria:
    """What one run of the Krylov method has to reach.

    Attributes:
        reduction: Of the residual, from the start of the run.
        forcing: Unless None, the estimated error must also be this share of the distance
            covered or, if that is zero, meet `TARGET`.
        max_stall: Give up after this many iterations without a tenfold drop.
        max_it: Give up after this many in all.
    """

    reduction: float
    forcing: float | None
    max_stall: float
    max_it: int


class StoppingTest:
    """The convergence test of one run, which solves for a correction to ``start``.

    Attributes:
        norms: The residual norms that the Krylov method reported.
        accurate: Whether it stopped because the error estimate was small enough.
        stalled: Whether it went too long without a tenfold drop.
    """

    def __init__(
        self, method: Method, start: Array, progress: float, criteria: StoppingCriteria
    ) -> None:
        formulation, self._method = method.formulation, method
        self._formulation, self._start, self._criteria = formulation, start, criteria
        self._progress = progress
        self._anchor: tuple[float, KKTVector] | None = None
        self._work = linalg.wrapper(formulation.action.getSizes()[0], formulation.system.comm)
        self._milestone = 0
        self.norms: list[float] = []
        self.accurate = self.stalled = False

    def __call__(self, ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        # A restart reports its first iteration again.
        self.norms[iteration:] = [residual]
        _, atol, divtol, _ = ksp.getTolerances()
        criteria, first = self._criteria, self.norms[0]
        if not math.isfinite(residual):
            return _Reason.DIVERGED_NANORINF
        if ksp.getNormType() == PETSc.KSP.NormType.NONE:
            return _Reason.CONVERGED_ITS if iteration >= criteria.max_it else _Reason.ITERATING
        if residual <= atol:
            return _Reason.CONVERGED_ATOL
        reduction = residual / first
        reached = reduction <= criteria.reduction
        if interrupts.requested(self._formulation.system.comm):
            return _Reason.DIVERGED_BREAKDOWN
        if criteria.forcing is not None:
            # A method that can bound its own error needs no second iterate to compare with.
            is_bounded = iteration == 1 and self._method.is_accurate and reduction <= self.bound
            # That of a share of the step says nothing of the whole, unless it started from zero.
            is_close = is_bounded and bool(criteria.forcing or self._progress == 1)
            is_close = is_close or self._is_close(ksp, iteration, reduction, criteria.forcing)
            reached = self.accurate = is_close and reached
        if reached or reduction <= min(
            _SAFE_REDUCTION, max(_DEEPEST_REDUCTION, EPSILON / self._progress)
        ):
            return _Reason.CONVERGED_RTOL
        if reduction > divtol:
            return _Reason.DIVERGED_DTOL
        if residual <= 0.1 * self.norms[self._milestone]:
            self._milestone = iteration
        self.stalled = iteration - self._milestone >= criteria.max_stall
        if self.stalled or iteration >= criteria.max_it:
            return _Reason.DIVERGED_MAX_IT
        return _Reason.ITERATING

    @property
    def first_reduction(self) -> float:
        """What a first iteration should gain. An estimate of the error takes a second one."""
        criteria = self._criteria
        if criteria.forcing is None:
            return max(0.7 * criteria.reduction, _DEEPEST_REDUCTION**0.75)
        goal = min(max(criteria.forcing, TARGET / self._progress), criteria.reduction)
        return min(0.5 * goal / _FASTEST_RATE, 0.5 * _COMPARABLE)

    @property
    def bound(self) -> float:
        """The share of its step that a method should bound its own error by; zero for none.

        Only a bound sees the errors that a tiny regularisation hides from the residual.
        """
        if (forcing := self._criteria.forcing) is None:
            return 0.0
        return forcing or min(TARGET / self._progress, _COMPARABLE)

    def release(self) -> None:
        """Free the iterates that only the run itself needed."""
        self._anchor, self._start = None, np.zeros(0)

    def _is_close(self, ksp: PETSc.KSP, iteration: int, reduction: float, forcing: float) -> bool:
        """Extrapolate the distance from an iterate whose residual was a few times larger."""
        if reduction * self._progress > _WORTH_COMPARING and reduction > min(
            _NEAR_FORCING * forcing, 0.5
        ):
            return False
        if self._anchor is not None and reduction > _COMPARABLE * self._anchor[0]:
            return False
        v = np.zeros(len(self._start))
        if iteration:
            with linalg.placed(self._work, v):
                ksp.buildSolution(self._work)
        v += self._start
        iterate, system = (
            self._formulation.expand(v),
            self._formulation.system,
        )
        anchor, self._anchor = self._anchor, (reduction, iterate)
        if anchor is None:
            return False
        true_norm = ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
        rate = max(
            reduction / anchor[0], _FASTEST_RATE if true_norm else _FASTEST_PRECONDITIONED_RATE
        )
        error = relative_change(system, iterate, anchor[1]) * rate / (1 - rate)
        floor = _STEP_FLOOR if forcing else TARGET
        if error <= floor or reduction > forcing:
            return error <= floor
        return error <= forcing * relative_change(
            system, iterate, self._formulation.expand(self._start)
        )


def rounding_level(formulation: Formulation, v: Array, b: Array) -> float:
    """The residual norm that rounding alone can cause. Collective."""
    comm = formulation.system.comm
    size = norm(comm, v) + norm(comm, b)
    if formulation.system.matrix_free:
        # Without damping, a scheme passes an error in one step on to all later equations.
        noise, image = formulation.create_vector(), formulation.create_vector()
        noise.array[:] = v * random_vector(comm, len(v))
        formulation.action.mult(noise, image)
        size += image.norm()
    return ROW_ROUNDING * size
