"""Runs of the Krylov method, repeated until the true residual confirms the answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.kkt.system import KKTVector
from dolfin_sand.preconditioners.method import Method
from dolfin_sand.result import Iterate
from dolfin_sand.runtime.parallel import Array, anywhere, dot, everywhere, norm
from dolfin_sand.solvers.stopping import (
    ACCURACY,
    TARGET,
    StoppingCriteria,
    StoppingTest,
    relative_change,
    rounding_level,
)

_MAX_RUNS = 12
# A tolerance below this asks for every iteration that the limit allows, rounding or not.
_UNREACHABLE_RTOL = 1e-15
# If a run at the rounding level still changes the solution by more than the first share, the matrix
# is singular. A field that changes by more than the second is zero, and consists of rounding alone.
_SINGULAR_CHANGE, _ZERO_FIELD_CHANGE = 1e-3, 1e-2
# No iterate is a solution while its true residual is above this share of the right-hand side.
_LARGEST_RESIDUAL = 1e-4
# The true residual may exceed the reported one by the first factor, a forcing term by the second.
_DRIFT, _FORCING_SLACK = 3, 10
# Some methods minimise another norm, so the true residual may grow by this factor in a good run.
_TOLERATED_GROWTH = 1e3
# A relative residual below this leaves no error that matters, unless the matrix is singular.
_NEGLIGIBLE = 1e-9
_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIVERGED")}


@dataclass
class Progress:
    """The state of a solve, which several methods may advance in turn.

    Attributes:
        x: The best finite iterate.
        objective: Its objective, or None if that has not been evaluated.
        failure: Why the last method gave up, or None.
        out_of_iterations: Whether it gave up because of ``ksp_max_it``.
        is_lost_in_rounding: Whether the matrix itself has too few digits for an answer.
        noise: The relative error, where rounding keeps it above the accuracy aimed at.
        amounts: The factor of each column of a low-rank term; for an equation, its multiplier.
    """

    x: KKTVector
    objective: float | None = None
    iterations: int = 0
    history: list[Iterate] = field(default_factory=list)
    failure: str | None = None
    out_of_iterations: bool = False
    is_lost_in_rounding: bool = False
    noise: float = 0.0
    amounts: Array = field(default_factory=lambda: np.zeros(0))


class Refinement:
    """Solves one formulation with one configured KSP. Everything is collective.

    Args:
        ksp: The outer solver.
        method: Its system and its preconditioner.
        rhs: The right-hand side.
        progress: The initial guess; it receives the outcome.
    """

    def __init__(self, ksp: PETSc.KSP, method: Method, rhs: KKTVector, progress: Progress) -> None:
        formulation, self._method = method.formulation, method
        self._ksp, self._formulation, self._progress = ksp, formulation, progress
        self._comm = formulation.system.comm
        self._in, self._out = (
            linalg.wrapper(formulation.action.getSizes()[0], self._comm) for _ in range(2)
        )
        self._b = formulation.load(rhs)
        self._b_norm = norm(self._comm, self._b)
        self._accept(formulation.restrict(progress.x))
        if not self._r_norm < self._b_norm:
            self._accept(np.zeros(len(self._b)))
        progress.failure = None
        if not progress.history:
            progress.history.append(Iterate(0, self._r_norm))

    def to_tolerance(self, rtol: float, max_stall: float, reference: float | None = None) -> None:
        """Reduce the residual to ``rtol`` times ``reference``, by default the right-hand side."""
        reference = self._b_norm if reference is None else reference
        goal = max(rtol * reference, self._ksp.getTolerances()[1])
        polished = False
        for _ in range(_MAX_RUNS):
            rounded = rtol > _UNREACHABLE_RTOL and self._at_rounding_level()
            # The rounding level is a bound. Where it is high, one more run may still gain digits.
            settled = polished or self._r_norm <= _NEGLIGIBLE * self._b_norm
            if self._r_norm <= goal or (rounded and settled):
                return
            polished = rounded
            reduction = goal / self._r_norm
            test = self._run(reduction, None, max_stall)
            if test is None:
                return
            # The user's tolerance is in the Krylov method's norm, which may not be the true one.
            reported = len(test.norms) > 1 and test.norms[-1] <= test.norms[0] * reduction
            if reported and self._r_norm <= max(math.sqrt(rtol) * reference, goal):
                return
        self._fail("restarts did not reach the tolerance")

    def to_accuracy(
        self, objective: Callable[[KKTVector], float] | None, max_stall: float, forcing: float
    ) -> None:
        """Make state, control and objective accurate, or as accurate as rounding allows."""
        progress, reduction = self._progress, 1.0
        for _ in range(_MAX_RUNS):
            if self._r_norm <= self._ksp.getTolerances()[1]:
                return
            before, previous, polishing = progress.x, self._v, self._at_rounding_level()
            test = self._run(reduction, forcing, max_stall)
            if test is None:
                return
            if self._is_accurate(test, forcing, before, polishing):
                reduction = self._reduction_for(objective)
                if reduction == 1.0 or self._at_rounding_level():
                    return
            elif polishing:
                change = relative_change(self._formulation.system, progress.x, before)
                moved = norm(self._comm, self._v - previous) > ACCURACY * norm(self._comm, self._v)
                if moved and change > _SINGULAR_CHANGE:
                    self._fail("the KKT matrix is singular to working precision")
                elif ACCURACY < change < _ZERO_FIELD_CHANGE:
                    progress.noise = change
                return
        self._fail("restarts did not reach the accuracy")

    def _is_accurate(
        self, test: StoppingTest, forcing: float, before: KKTVector, polishing: bool
    ) -> bool:
        if self._ksp.getType() == "preonly":
            better = self._formulation.expand(
                self._v + self._applied(self._ksp.getPC().apply, self._r)
            )
            system, x = self._formulation.system, self._progress.x
            allowed = max(TARGET, forcing and forcing * relative_change(system, x, before))
            small = self._r_norm <= max(_NEGLIGIBLE * self._b_norm, self._rounding())
            return relative_change(system, better, x) <= allowed and small
        if not test.accurate:
            return False
        unpreconditioned = self._ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
        share = max(_LARGEST_RESIDUAL, _FORCING_SLACK * forcing)
        limit = _DRIFT * test.norms[-1] if unpreconditioned else share * self._b_norm
        # The rounding level is a bound. Where it is high, one more run may still gain digits.
        settled = polishing or self._r_norm <= _NEGLIGIBLE * self._b_norm
        return self._r_norm <= limit or (settled and self._r_norm <= self._rounding())

    def _reduction_for(self, objective: Callable[[KKTVector], float] | None) -> float:
        """How much further the residual must fall. To first order, J is off by p · F(y, u)."""
        if objective is None:
            return 1.0
        value = self._progress.objective = objective(self._progress.x)
        split = self._formulation.split
        error = abs(dot(self._comm, split(self._v)[-1], split(self._r)[-1]))
        return 1.0 if error <= 2 * TARGET * abs(value) else 0.5 * TARGET * abs(value) / error

    def _run(
        self, reduction: float, forcing: float | None, max_stall: float
    ) -> StoppingTest | None:
        """Solve for a correction and apply it; None if that failed."""
        ksp, progress = self._ksp, self._progress
        remaining = ksp.getTolerances()[3] - progress.iterations
        if remaining <= 0:
            self._fail("DIVERGED_MAX_IT", out_of_iterations=True)
            return None
        criteria = StoppingCriteria(reduction, forcing, max_stall, remaining)
        test = StoppingTest(self._method, self._v, self._r_norm / self._b_norm, criteria)
        self._method.aim(test.first_reduction, test.bound)
        ksp.setConvergenceTest(test)
        try:
            correction = self._applied(ksp.solve, self._r)
        finally:
            ksp.setConvergenceTest(None)
            test.release()
        reason, previous, before = ksp.getConvergedReason(), self._v, self._r_norm
        finite = everywhere(self._comm, np.isfinite(correction))
        if finite:
            correction += previous
            self._accept(correction)
        done, steps = progress.iterations, ksp.getIterationNumber()
        norms = test.norms[1 : steps + 1] or [self._r_norm] * steps
        progress.history += [Iterate(done + i, value) for i, value in enumerate(norms, start=1)]
        progress.iterations += steps
        worse = not (self._r_norm <= _TOLERATED_GROWTH * before or self._r_norm <= self._rounding())
        if finite and not worse and (reason > 0 or self._at_rounding_level()):
            return test
        if not self._r_norm <= before:
            self._accept(previous)
        if test.stalled:
            self._fail("stalled")
        else:
            exhausted = reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
            self._fail(_REASONS.get(reason, "the residual grew"), out_of_iterations=exhausted)
        return None

    def _accept(self, v: Array) -> None:
        self._v, self._r = v, self._b
        self._level: float | None = None
        if anywhere(self._comm, v):
            self._r = self._applied(self._formulation.action.mult, v)
            np.subtract(self._b, self._r, out=self._r)
        self._r_norm = norm(self._comm, self._r)
        self._progress.x, self._progress.objective = self._formulation.expand(v), None

    def _applied(self, operation: Callable[[PETSc.Vec, PETSc.Vec], None], x: Array) -> Array:
        image = np.zeros(len(x))
        with linalg.placed(self._in, x), linalg.placed(self._out, image):
            operation(self._in, self._out)
        return image

    def _rounding(self) -> float:
        if self._level is None:
            self._level = rounding_level(self._formulation, self._v, self._b)
        return self._level

    def _at_rounding_level(self) -> bool:
        # The huge iterate of a singular system has a large rounding level, and solves nothing.
        return self._r_norm <= _LARGEST_RESIDUAL * self._b_norm and self._r_norm <= self._rounding()

    def _fail(self, cause: str, *, out_of_iterations: bool = False) -> None:
        self._progress.out_of_iterations = out_of_iterations
        relative = self._r_norm / self._b_norm
        self._progress.failure = f"{cause}, at a relative residual of {relative:.1e}"
