"""The stationary optimal control problem."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

from petsc4py import PETSc

import ufl
from dolfinx import fem, mesh

from dolfin_sand.errors import ConvergenceError, ProblemError, SandWarning
from dolfin_sand.forms.statement import read_statement
from dolfin_sand.kkt.assembly import Compiler
from dolfin_sand.kkt.dirichlet_control import DirichletControl
from dolfin_sand.kkt.discretization import Discretization
from dolfin_sand.kkt.lps import LPS
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.options import Options
from dolfin_sand.result import Result
from dolfin_sand.solvers.driver import KKTSolver
from dolfin_sand.timing import Stopwatch


class ControlProblem:
    """Minimise J(y, u) subject to F(y, u; v) = 0 for all test functions v.

    The KKT system of L = J + F(y, u; p) is derived from the forms and solved for state, control
    and adjoint at once. F must be affine and J quadratic in (y, u). Construction and all methods
    are collective.

    Args:
        objective: J, a form without arguments.
        residual: F, a linear form, or a list with one for each state.
        state: y, a Function or a list. Its value is the initial guess; it receives the optimum.
        control: u, likewise. It may share the state's FunctionSpace.
        bcs: `DirichletBC` and `DirichletControl`. They constrain the state only.
        control_bounds: Not supported yet; must be None.
        state_bounds: Not supported yet; must be None.
        sparsity: Not supported yet; must be None.
        stabilization: An `LPS`, added to the state equation.
        entity_maps: The maps of all submeshes in the forms.
        petsc_options_prefix: The prefix of this problem's options.
        petsc_options: Options without the prefix. The command line beats them.
        form_compiler_options: As for `dolfinx.fem.form`.
        jit_options: As for `dolfinx.fem.form`.

    Raises:
        ProblemError: The statement or the options are wrong.
    """

    def __init__(
        self,
        objective: ufl.Form,
        residual: ufl.Form | Sequence[ufl.Form],
        state: fem.Function | Sequence[fem.Function],
        control: fem.Function | Sequence[fem.Function],
        *,
        bcs: Sequence[fem.DirichletBC | DirichletControl] = (),
        control_bounds: Any = None,
        state_bounds: Any = None,
        sparsity: Any = None,
        stabilization: LPS | None = None,
        entity_maps: Sequence[mesh.EntityMap] | None = None,
        petsc_options_prefix: str = "sand_",
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        if any(value is not None for value in (control_bounds, state_bounds, sparsity)):
            raise ProblemError(
                "This release does not support control_bounds, state_bounds or sparsity. Leave "
                "them None to solve the unconstrained problem."
            )
        statement = read_statement(objective, residual, state, control)
        maps = _as_list(entity_maps)
        if not all(isinstance(entity_map, mesh.EntityMap) for entity_map in maps):
            raise ProblemError("entity_maps must be a list of the maps from create_submesh.")
        self._options = Options(petsc_options_prefix, petsc_options)
        self._state_is_list = isinstance(state, list | tuple)
        self._given = state, control
        self._stopwatch = Stopwatch()
        compiler = Compiler(maps, dict(form_compiler_options or {}), dict(jit_options or {}))
        with self._stopwatch.phase("forms"):
            discretization = Discretization(statement, _as_list(bcs), stabilization, compiler)
        self._comm = discretization.comm
        self._parts: tuple[Discretization, KKTSolver] | None = (
            discretization,
            KKTSolver(self._comm, self._options, self._stopwatch),
        )

    @property
    def solver(self) -> PETSc.KSP:
        """The outer Krylov solver. It works on a scaled system, which may lack the control."""
        return self._alive()[1].ksp

    @property
    def A(self) -> PETSc.Mat:
        """The unscaled KKT matrix for the current data, a MatNest over (state, control, adjoint).

        It is built on request. Dofs that are fixed have a unit diagonal in the blocks (0, 0),
        (0, 2) and (2, 0), or (1, 1), and no other entries.
        """
        return self._alive()[0].system().matrix

    def solve(self) -> Result:
        """Put the optimum into the state and the control, with their ghosts up to date.

        Changes to the Constants and Functions in the forms and conditions are seen. Matrices and
        preconditioners that still hold are kept.

        Raises:
            ProblemError: The data or the options are wrong. The Functions are unchanged.
            ConvergenceError: The solve failed. The Functions hold the last finite iterate.
        """
        discretization, solver = self._alive()
        with self._options.active():
            with self._stopwatch.phase("assemble"):
                system = discretization.system()
                rhs, guess = discretization.rhs(system), discretization.guess(system)
            evaluate = partial(discretization.evaluate, system)
            progress = solver.solve(system, rhs, guess, evaluate)
            with self._stopwatch.phase("solve"):
                objective = (
                    evaluate(progress.x) if progress.objective is None else progress.objective
                )
                if progress.failure is None and not math.isfinite(objective):
                    raise ProblemError(
                        "The objective evaluates to NaN or infinity at the optimum, which the "
                        "state and control now hold. Check its terms that depend on neither."
                    )
                adjoints = discretization.adjoints(progress.x)
            self._options.warn_about_unread(solver.description)
        PETSc.garbage_cleanup(self._comm)
        result = Result(
            objective=objective,
            converged=progress.failure is None,
            state=_copy(self._given[0]),
            control=_copy(self._given[1]),
            adjoint=adjoints if self._state_is_list else adjoints[0],
            linear_iterations=progress.iterations,
            nonlinear_iterations=1,
            method=solver.description,
            history=progress.history,
            timings=self._stopwatch.lap(),
        )
        if progress.failure is not None:
            prefix = self._options.prefix
            raise ConvergenceError(
                f"No convergence after {result.linear_iterations} iterations of {result.method}: "
                f"{progress.failure}. Watch it with -{prefix}ksp_monitor, raise "
                f"-{prefix}ksp_max_it, or try another -{prefix}preconditioner. If direct fails "
                "too, check that the state equation is well posed.",
                result,
            )
        if progress.noise:
            warnings.warn(
                f"Rounding limits the relative accuracy of the optimum to about "
                f"{progress.noise:.0e}. A larger regularisation would improve it.",
                SandWarning,
                stacklevel=2,
            )
        return result

    def destroy(self) -> None:
        """Free the matrices and solvers. Further calls do nothing."""
        if self._parts is not None:
            self._parts[1].destroy()
            self._parts = None
            PETSc.garbage_cleanup(self._comm)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def _linear_parts(self) -> tuple[KKTSystem, Options, KKTSolver]:
        discretization, solver = self._alive()
        return discretization.system(), self._options, solver

    def _alive(self) -> tuple[Discretization, KKTSolver]:
        if self._parts is None:
            raise ProblemError("This problem has been destroyed. Create a new one.")
        return self._parts


def _copy(given: Any) -> Any:
    return [f.copy() for f in given] if isinstance(given, list | tuple) else given.copy()


def _as_list(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]
