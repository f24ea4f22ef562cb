"""Reduced SAND: null-space steps with a limited-memory BFGS Hessian."""

from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from dolfin_sand.errors import ProblemError
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.parts import Cause, Direction, Stall, Step, Subproblem
from dolfin_sand.optimizers.point import Workspace
from dolfin_sand.runtime.parallel import Array, dot, norm
from dolfin_sand.simulation.forward import Forward
from dolfin_sand.simulation.reduced_gradient import with_adjoint
from dolfin_sand.solvers.stopping import ACCURACY, relative_change

# The reduced Hessian has many outlying eigenvalues at a small β, so L-BFGS keeps many pairs. These
# are defaults of PETSc's options.
LMVM = {"mat_lmvm_hist_size": 50, "mat_lmvm_scale_type": "scalar"}


class Reduced(Subproblem):
    """A subproblem that solves with the state operator only. Its constraints are soft."""

    max_steps = 5000

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self.forward, self._counted = Forward(work.model, work.options), 0

    def count_iterations(self) -> None:
        """Add those of its solves to the KKT solver's."""
        self.work.solver.iterations += self.forward.iterations - self._counted
        self._counted, self.inner = self.forward.iterations, self.forward.description

    def gradient(self, local: LocalModel) -> KKTVector:
        """J_y and J_u, with the penalty."""
        return local.plus_force(local.derivatives, local.soft * local.multipliers)

    def unsupported(self, what: str) -> ProblemError:
        """The error for a feature that it lacks."""
        name = self.work.options.choice("optimizer")
        return ProblemError(f"The optimizer {name} does not handle {what}. Use the optimizer sqp.")


class ReducedSAND(Reduced):
    """Δu = −H⁻¹ g and Δy = −A⁻¹ (F + B Δu), so F = 0 holds only in the end. All is collective."""

    name = "reduced SAND with L-BFGS"

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        if work.model.constraints:
            raise self.unsupported("bounds or sparsity")

    def start(self, local: LocalModel) -> LocalModel:
        comm, options, size = local.comm, self.work.options, len(local.x.control)
        self._scale, self._unit = local.plain.control_scale, 0.0
        self._asked: LocalModel | None = None
        self._hessian = PETSc.Mat().create(comm)
        self._hessian.setSizes([(size, PETSc.DECIDE)] * 2)
        self._hessian.setType("lmvmbfgs")
        self._hessian.setOptionsPrefix(options.prefix + "reduced_")
        # PETSc's default would drop the short steps near the optimum from the matrix.
        options.set_defaults("reduced_", {**LMVM, "mat_lmvm_eps": ACCURACY**2})
        self._hessian.setFromOptions()
        self._u, self._g = (PETSc.Vec().createMPI((size, PETSc.DECIDE), comm=comm) for _ in "ug")
        self._hessian.allocateLMVM(self._u, self._g)
        return self._with_adjoint(local)

    def direction(self, local: LocalModel, system: KKTSystem, forcing: float) -> Direction:
        if local is self._asked:
            raise Stall(
                Cause.FINAL, "the line search found no decrease; the optimizer sqp is more robust"
            )
        solver, x, gradient, self._asked = (
            self.forward.linearized(local.x),
            local.x,
            self._gradient,
            local,
        )

        def moved(control: Array, residual: Array | float = 0.0) -> KKTVector:
            with self.work.stopwatch.phase("solve"):
                state = -solver.solve(residual + system.B @ control, ACCURACY / 100)
            return KKTVector(state, control, 0 * state)

        curvature = 1.0
        if not self._unit:
            # The curvature along the gradient sets the scale of the first matrix.
            self._unit = norm(local.comm, gradient) or 1.0
            stiffened = local.restricted(local.plain, local.soft & False)
            curvature = abs(stiffened.energy(moved(self._scale * gradient / self._unit))) or 1.0
        self._u.array[:], self._g.array[:] = (
            x.control / self._scale / self._unit,
            gradient / self._unit,
        )
        self._hessian.updateLMVM(self._u, self._g)
        self._hessian.solve(self._g, self._u)
        step = moved(-self._scale * self._unit * self._u.array_r / curvature, local.residual)
        self._change = relative_change(system, x.plus(step), x)
        energy = -dot(local.comm, gradient, step.control / self._scale)
        return Direction(
            step,
            lambda t: replace(local.iterate, x=x.plus(step, t)),
            None,
            lambda: energy,
            0 * local.values,
        )

    def review(self, step: Step) -> Step:
        local = self._with_adjoint(step.local)
        size = norm(local.comm, local.x.control / self._scale)
        gradient = norm(local.comm, self._gradient)
        error = max(gradient / size if size else np.inf * bool(gradient), self._change / 10)
        return step._replace(local=local, error=error if gradient else self._change)

    def _with_adjoint(self, local: LocalModel) -> LocalModel:
        with self.work.stopwatch.phase("solve"):
            x, gradient = with_adjoint(self.forward, local.x, self.gradient(local))
        self._gradient = self._scale * gradient
        self.count_iterations()
        return local.with_duals(x.adjoint)
