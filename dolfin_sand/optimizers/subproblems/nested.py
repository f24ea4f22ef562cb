"""Nested analysis and design: TAO on the control, with the state solved at every iterate."""

from petsc4py import PETSc

import numpy as np

from dolfin_sand.errors import ConvergenceError, ProblemError
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.optimizers.certificate import shortfall
from dolfin_sand.optimizers.journal import Journal
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.parts import Cause, Direction, Stall
from dolfin_sand.optimizers.point import Workspace
from dolfin_sand.optimizers.subproblems.reduced_space import LMVM, Reduced
from dolfin_sand.runtime import interrupts
from dolfin_sand.runtime.parallel import Array, anywhere, dot, norm
from dolfin_sand.simulation.reduced_gradient import with_adjoint, with_sensitivities
from dolfin_sand.solvers.stopping import TARGET

_Reason = PETSc.TAO.ConvergedReason
# The value of a trial without a state. It shortens TAO's step, where infinity would end the search.
_FAILED = 1e30


class Nested(Reduced):
    """Its one direction leads to TAO's minimum; the journal gets the steps on the way. Collective.

    The controls are scaled so that the regularisation is about the identity. The norm of the
    gradient then bounds the error, which is the default stopping test. The method is L-BFGS within
    the bounds or, for the optimizer ``projected_gradient``, steepest descent projected on them.
    """

    def __init__(self, work: Workspace, journal: Journal) -> None:
        super().__init__(work)
        box, options = work.limits.on_control, work.options
        if work.limits.on_state or (box is not None and anywhere(work.model.comm, box.sparsity)):
            raise self.unsupported("state bounds or sparsity")
        self._journal, self._steepest = journal, options.choice("optimizer") == "projected_gradient"
        self._direct = options.choice("reduced_gradient") == "direct"
        self.name = "projected gradients" if self._steepest else "NAND with TAO"
        self.name += " + direct sensitivities" * self._direct
        self.is_tuned = options.given("tao_gatol", "tao_gttol")
        self._first_residual = 0.0

    def start(self, local: LocalModel) -> LocalModel:
        self._scale = local.plain.control_scale
        self._trial = self._evaluate(local, local.x.control)
        return self._trial[0]

    def direction(self, local: LocalModel, system: KKTSystem, forcing: float) -> Direction:
        # Near the end, rounding hides the decrease of J; the gradient still shows it.
        self._reached = self._trial
        for integrated in (False, True, True):
            if (reason := self._run(integrated)) != _Reason.DIVERGED_LS_FAILURE:
                break
        end = self._completed(self._reached[0])
        if reason < 0:
            name = next(k for k, v in vars(_Reason).items() if v == reason)
            message = f"TAO ended with {name}; the optimizer sqp needs far fewer steps"
            raise Stall(Cause.FINAL, message, end.x)
        if not self.is_tuned and (cause := shortfall(end.certificate())):
            raise Stall(Cause.FINAL, f"TAO has stopped, but {cause}", end.x)
        self._trial = self._reached
        return Direction(
            end.x.plus(local.x, -1.0), lambda _: end.iterate, None, float, 0 * end.values
        )

    def _evaluate(self, near: LocalModel, control: Array) -> tuple[LocalModel, Array]:
        differentiate = with_sensitivities if self._direct else with_adjoint
        with self.work.stopwatch.phase("solve"):
            local = near.moved(x=self.forward.solve(near.x._replace(control=control)))
            x, gradient = differentiate(self.forward, local.x, self.gradient(local))
        self.count_iterations()
        return local.with_duals(x.adjoint), gradient

    def _completed(self, local: LocalModel) -> LocalModel:
        """The result has an adjoint, however its gradients were found."""
        if not self._direct:
            return local
        return local.with_duals(
            with_adjoint(self.forward, local.x, self.gradient(local))[0].adjoint
        )

    def _run(self, integrated: bool) -> int:
        options, comm, box = self.work.options, self.work.model.comm, self.work.limits.on_control
        base, slope = self._trial = self._reached
        # TAO's first step and its safeguards assume numbers of order one.
        size, value = norm(comm, self._scale * slope) or 1.0, base.objective + base.extra
        unit = min(size, abs(value) / size) if value and not integrated else size
        scale, errors = self._scale * unit, list[BaseException]()

        def evaluate(_: PETSc.TAO, v: PETSc.Vec, g: PETSc.Vec) -> float:
            control = self.work.model.constraints.clip(base.x.control + scale * v.array_r)
            # Rounding in the scaling must not leave a control just beside its bound.
            for limit, bound in zip(limits, bounds, strict=True):
                control = np.where(v.array_r == limit.array_r, bound, control)
            try:
                local, gradient = self._trial = self._evaluate(self._reached[0], control)
            except (ConvergenceError, ProblemError):
                g.zeroEntries()
                return _FAILED
            g.array[:] = scale * gradient / (unit * size)
            if integrated:
                return 0.5 * dot(comm, gradient + slope, control - base.x.control) / (unit * size)
            return (local.objective + local.extra - value) / (unit * size)

        def test(tao: PETSc.TAO) -> None:
            local, residual = (self._trial)[0], tao.getSolutionStatus()[2] * size
            self._reached, self._first_residual = self._trial, self._first_residual or residual
            gatol, _, gttol = tao.getTolerances()
            goal = TARGET * norm(comm, local.x.control / self._scale)
            goal = max(gatol, gttol * self._first_residual) if self.is_tuned else goal
            try:
                if residual <= goal and (
                    self.is_tuned or not shortfall(self._completed(local).certificate())
                ):
                    tao.setConvergedReason(_Reason.CONVERGED_USER)
                    return
                if tao.getIterationNumber():
                    self._journal.add(local, 1.0, residual)
            except BaseException as error:
                errors.append(error)
            if errors or interrupts.requested(comm):
                tao.setConvergedReason(_Reason.DIVERGED_USER)
            elif self._journal.steps >= tao.getMaximumIterations():
                tao.setConvergedReason(_Reason.DIVERGED_MAXITS)

        v = PETSc.Vec().createMPI((len(scale), PETSc.DECIDE), comm=comm)
        tao = PETSc.TAO().create(comm)
        tao.setOptionsPrefix(options.prefix)
        tao.setSolution(v)
        tao.setObjectiveGradient(evaluate, v.duplicate())
        bounds = [] if box is None else [box.lower, box.upper]
        limits = [v.duplicate() for _ in bounds]
        for vector, bound in zip(limits, bounds, strict=True):
            with np.errstate(over="ignore"):
                vector.array[:] = np.clip(
                    (bound - base.x.control) / scale, PETSc.NINFINITY, PETSc.INFINITY
                )
        if limits:
            tao.setVariableBounds(*limits)
        method = {"type": "bncg", "bncg_type": "gd"} if self._steepest else {"type": "bqnls"}
        options.set_defaults("tao_bqnls_", LMVM)
        options.set_defaults("tao_", {"max_it": self.max_steps, "gatol": 0, "gttol": 0, **method})
        tao.setFromOptions()
        tao.setConvergenceTest(test)
        tao.solve()
        reason = tao.getConvergedReason()
        tao.destroy()
        for error in errors:
            if isinstance(error, Stall):
                error.x = self._reached[0].x
            raise error
        return int(reason)
