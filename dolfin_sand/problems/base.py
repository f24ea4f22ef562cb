"""What the stationary and the transient problems have in common."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Self

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, mesh

from dolfin_sand.analysis.optimum import Solution
from dolfin_sand.analysis.taylor import taylor_test
from dolfin_sand.errors import ConvergenceError, ProblemError, warn
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.discretization import Discretization
from dolfin_sand.fem.layout import Layout
from dolfin_sand.fem.sensors import Readings
from dolfin_sand.forms.shape import displacement_among
from dolfin_sand.kkt.manifold import Manifold
from dolfin_sand.kkt.model import sparsity_cost
from dolfin_sand.kkt.nest import nested_matrix
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.optimizers.budget import Budget
from dolfin_sand.optimizers.driver import optimize
from dolfin_sand.optimizers.outcome import Outcome
from dolfin_sand.optimizers.point import Workspace
from dolfin_sand.options.database import Options
from dolfin_sand.problems.recourse import with_best_recourse
from dolfin_sand.problems.scenarios import combined, in_all, outcomes, without_risk
from dolfin_sand.problems.steering import Callback, CallbackError, Steering
from dolfin_sand.result import MovedMesh, Result, TaylorTest
from dolfin_sand.runtime import interrupts
from dolfin_sand.runtime.lifetime import collect, collect_all, watch
from dolfin_sand.runtime.parallel import Array, largest, random_vector
from dolfin_sand.runtime.timing import Stopwatch
from dolfin_sand.scenarios.model import ScenarioModel
from dolfin_sand.shapes.shape import MeshDisplacement
from dolfin_sand.simulation.forward import Effort, Forward
from dolfin_sand.solvers.driver import KKTSolver

# Long enough for the third-order remainder to stand above rounding, and short enough to show it.
_TAYLOR_STEPS = 1e-2 * 0.5 ** np.arange(5)


class ProblemBase:
    """The solvers of one assembler, and the making of results. Every method is collective."""

    _keeps_solution = False

    def __init__(
        self, state: object, control: object, prefix: str, options: Mapping[str, object] | None
    ) -> None:
        self._options, self._stopwatch = Options(prefix, options), Stopwatch()
        self._listed = [isinstance(given, list | tuple) for given in (state, control)]
        self._parts: tuple[Discretization, KKTSolver] | None = None
        self._solution: Solution | None = None
        self._steering = Steering(self._options)

    @property
    def solver(self) -> PETSc.KSP:
        """The outer Krylov solver. It works on a scaled system, which may lack the control."""
        return self._alive()[1].ksp

    @property
    def A(self) -> PETSc.Mat:
        """The unscaled KKT matrix for the current data, a MatNest over (state, control, adjoint).

        It is built on request, at the current iterate, without bounds and constraints, and without
        the dense terms of Integrals. Dofs that are fixed have a unit diagonal in the blocks (0, 0),
        (0, 2) and (2, 0), or (1, 1), and no other entries.
        """
        return nested_matrix(self._linear_parts()[0])

    def destroy(self) -> None:
        """Free the matrices and solvers. Further calls do nothing."""
        if self._parts is not None:
            model, solver = self._idle(), self._parts[1]
            comm, self._parts, self._solution = model.comm, None, None
            self._steering = Steering(self._options)
            model.forget()
            solver.destroy()
            del model, solver
            collect_all(comm)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def _attach(self, model: Discretization) -> None:
        assembler = model.assembler
        self._parts = model, KKTSolver(model.comm, self._options, self._stopwatch)
        forms = [form for form in assembler.statement.forms if not form.empty()]
        domains = dict.fromkeys(domain for form in forms for domain in form.ufl_domains())
        watch(self._parts[0], [model.comm, assembler.comm, *(d.ufl_cargo().comm for d in domains)])

    def _alive(self) -> tuple[Discretization, KKTSolver]:
        if self._parts is None:
            raise ProblemError("This problem has been destroyed. Create a new one.")
        return self._parts

    def _idle(self) -> Discretization:
        if self._steering.is_solving:
            raise ProblemError(
                "This problem is being solved. From its callback, call save() only; ask anything "
                "else of a second problem."
            )
        return self._alive()[0]

    def _linear_parts(self) -> tuple[KKTSystem, Options, KKTSolver]:
        model, solver = self._idle(), self._alive()[1]
        with model.assembler.snapshot():
            system = model.system(model.begin(), exact=model.nonlinear).sparse
        return system, self._options, solver

    @contextmanager
    def _working(self) -> Iterator[Discretization]:
        """Hold the options and Ctrl-C; after an error, leave the user's Functions as they were."""
        model = self._idle()
        with self._options.active(), interrupts.deferred(), model.assembler.snapshot() as keep:
            yield model
            keep()
            interrupted = interrupts.from_keyboard(model.comm)
        collect(model.comm)
        if interrupted:
            raise KeyboardInterrupt

    def _optimize(
        self,
        start: Result | None = None,
        callback: Callback | None = None,
        budget: Budget | None = None,
    ) -> Result:
        steering, (model, solver) = self._steering, self._alive()
        file = self._checkpoint()
        with (
            interrupts.deferred_termination(model.comm) if file else nullcontext(),
            self._working(),
        ):
            self._solution, watcher = None, steering.watcher(model, callback, file)
            with self._stopwatch.phase("assemble"):
                limits, first, warm = steering.first(model, start, file)
            work, steering.is_solving = (
                Workspace(model, limits, solver, self._options, self._stopwatch),
                True,
            )
            try:
                outcome = optimize(work, first, warm=warm, watcher=watcher, budget=budget)
                outcome = with_best_recourse(work, outcome, budget)
            except CallbackError as error:
                assert error.__cause__ is not None
                raise error.__cause__ from None
            finally:
                steering.is_solving = False
            result = self._finish(model, outcome)
            assert outcome.iterate is not None
            steering.finish(model, limits, outcome.iterate, is_solution=result.converged)
            if self._keeps_solution and (outcome.is_stopped or interrupts.requested(model.comm)):
                steering.go_on_next_time(model)
            if file:
                steering.save(model, file)
            self._options.warn_about_unread(outcome.method)
        return self._deliver(result, outcome)

    def _checkpoint(self) -> str | None:
        """The file that a solve saves itself to."""
        return None

    def _simulate(self, effort: Effort = Effort.CONTINUATION) -> Result:
        with self._working() as model:
            with self._stopwatch.phase("assemble"):
                x, failure = model.begin(bounded=False), None
            forward = Forward(model, self._options)
            with self._stopwatch.phase("solve"):
                try:
                    forward.solve(x, effort)
                except ConvergenceError as error:
                    failure = str(error)
                failure = forward.require_single_orbit(failure)
                x = forward.last._replace(adjoint=np.zeros_like(x.adjoint))
                objective = model.objective(x)
            outcome = Outcome(
                x=x,
                objective=objective,
                method=f"forward Newton + {forward.description}",
                steps=max(len(forward.history) - 1, 0),
                iterations=forward.iterations,
                history=forward.history,
                failure=failure,
            )
            result = self._finish(model, outcome)
        return self._deliver(result, outcome)

    def _test_derivatives(self, direction: object, steps: Sequence[float] | None) -> TaylorTest:
        lengths = _TAYLOR_STEPS if steps is None else np.sort(np.array(steps, float))[::-1]
        if len(set(lengths)) < max(len(lengths), 2) or not (lengths > 0).all():
            raise ProblemError("A Taylor test needs two or more different, positive steps.")
        with self._working() as model, model.assembler.snapshot(), without_risk(model):
            x, layout = model.begin(bounded=False), model.assembler.layouts[1]
            if direction is None:
                size = largest(model.comm, np.abs(x.control)) or 1.0
                vector: Array = size * (0.75 + 0.25 * random_vector(model.comm, len(x.control)))
                vector = vector if model.manifold is None else _allowed(model.manifold, x, vector)
            else:
                own = layout.values_of(as_list(direction), "direction")
                vector = in_all(model, np.tile(own, model.assembler.control.steps))
            return taylor_test(model, Forward(model, self._options), x, vector, lengths)

    def _finish(self, model: Discretization, outcome: Outcome) -> Result:
        if isinstance(model, ScenarioModel):
            return self._finish_scenarios(model, outcome)
        x, converged = outcome.x, outcome.failure is None and not outcome.is_stopped
        with self._stopwatch.phase("solve"):
            limited = self._constraints(model, outcome)
            if converged and not math.isfinite(outcome.objective):
                raise ProblemError(
                    "The objective evaluates to NaN or infinity. Check its terms that depend on "
                    "neither the state nor the control."
                )
            if self._keeps_solution and converged and outcome.iterate is not None:
                checked = self._options.flag("check_minimum") if model.nonlinear else True
                self._solution = Solution.of(model, outcome, checked=checked)
            objective = model.settle(x, outcome.objective)
            model.store(x, keep_adjoint=converged)
            fields = self._fields(model, outcome, outcome.vectors)
        smoothing = outcome.iterate and outcome.iterate.smoothing
        return self._result_type(
            objective=objective + sparsity_cost(model, x) + model.fixed_cost,
            converged=converged,
            linear_iterations=outcome.iterations,
            nonlinear_iterations=outcome.steps,
            method=outcome.method,
            history=outcome.history,
            timings=self._stopwatch.lap(),
            state_violation=outcome.state_violation,
            optimality=outcome.optimality,
            sensors=_sensors(model),
            _parameters={"smoothing": smoothing.numbers} if smoothing else {},
            _moved=_moved(model, fields),
            **limited,
            **fields,
        )

    def _finish_scenarios(self, model: ScenarioModel, outcome: Outcome) -> Result:
        x, converged = outcome.x, outcome.failure is None and not outcome.is_stopped
        with self._stopwatch.phase("solve"):
            objective = (
                model.settle(x, outcome.objective) + sparsity_cost(model, x) + model.fixed_cost
            )
            if converged and outcome.iterate is not None:
                checked = self._options.flag("check_minimum") if model.nonlinear else True
                self._solution = Solution.of(model, outcome, checked=checked)
            own = outcomes(model, outcome)

        def finish(single: Discretization, outcome: Outcome) -> Result:
            with self._as_single(single):
                return self._finish(single, outcome)

        stopwatch, self._stopwatch = self._stopwatch, Stopwatch()
        try:
            with stopwatch.phase("solve"):
                results = model.members.each(finish, own)
                model.store(x, keep_adjoint=converged)
        finally:
            self._stopwatch = stopwatch
        return combined(model, results, outcome, objective=objective, timings=stopwatch.lap())

    @contextmanager
    def _as_single(self, single: Discretization) -> Iterator[None]:
        """Let the methods that make a result see the model of one scenario."""
        parts, self._parts = self._alive(), (single, self._alive()[1])
        try:
            yield
        finally:
            self._parts = parts

    def _constraints(self, model: Discretization, outcome: Outcome) -> dict[str, Any]:
        """The entries of a result for the constraints on integrals."""
        if not (constraints := model.scalars.constraints):
            return {}
        values, multipliers = model.scalars.quantities(outcome.x).values, outcome.row_multipliers
        found = {
            "values": values,
            "multipliers": multipliers if len(multipliers) else np.zeros(len(values)),
        }
        return {
            f"constraint_{name}": [
                values[c.rows] if c.in_each_step else float(values[c.rows][0]) for c in constraints
            ]
            for name, values in found.items()
        }

    _result_type: type[Result] = Result

    def _fields(
        self, model: Discretization, outcome: Outcome, vectors: dict[str, Array]
    ) -> dict[str, Any]:
        """The Functions of a result; the user's own hold the solution by now."""
        states, controls = model.assembler.layouts
        return {
            "state": self._functions("state", states.read()),
            "control": self._functions("control", controls.read()),
            "adjoint": self._functions("adjoint", outcome.x.adjoint),
            **{name: self._functions(name, vector) for name, vector in vectors.items()},
        }

    def _functions(
        self, name: str, vector: Array, layout: Layout | None = None
    ) -> fem.Function | list[fem.Function]:
        """New Functions for the entry ``name`` of a result, in the shape that the user gave."""
        side = 2 if name.startswith("parameter") else int(name.startswith("control"))
        layout = layout or self._alive()[0].assembler.layouts[side]
        functions = layout.create(vector, name if "_" in name or name == "adjoint" else None)
        return functions if self._listed[side] else functions[0]

    def _deliver(self, result: Result, outcome: Outcome) -> Result:
        if outcome.failure is not None:
            raise ConvergenceError(
                f"No convergence after {result.nonlinear_iterations} nonlinear and "
                f"{result.linear_iterations} linear iterations of {result.method}: "
                f"{outcome.failure}.",
                result,
            )
        for doubt in dict.fromkeys(outcome.doubts):
            warn(doubt)
        return result


def _allowed(manifold: Manifold, x: KKTVector, direction: Array) -> Array:
    """The direction, with the response to it as a force in place of the manifold's part."""
    manifold.recentre(x.control)
    free = np.ones(len(direction), bool)
    response = manifold.solve(manifold.reduced(direction, free), free)
    return np.where(manifold.where, response / manifold.strain(x.control, response), direction)


def _moved(model: Discretization, fields: Mapping[str, Any]) -> MovedMesh | None:
    """Where a Shape has left the mesh, given the Functions of the result."""
    unknowns = model.assembler.statement.controls
    if not isinstance(displacement := displacement_among(unknowns), MeshDisplacement):
        return None
    from_end = next(i for i, u in enumerate(unknowns) if u is displacement) - len(unknowns)
    return displacement.record(as_list(fields.get("parameters") or fields["control"])[from_end])


def _sensors(model: Discretization) -> list[Array]:
    found = (p.points for p in model.assembler.statement.proxies if isinstance(p, Readings))
    return list({id(points): points for points in found}.values())


def as_list(given: Any) -> list[Any]:
    """None as no entry, and anything but a sequence as one."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def make_compiler(
    entity_maps: Any,
    form_compiler_options: Mapping[str, Any] | None,
    jit_options: Mapping[str, Any] | None,
) -> Compiler:
    """The compiler for a problem's keywords."""
    maps = as_list(entity_maps)
    if not all(isinstance(entity_map, mesh.EntityMap) for entity_map in maps):
        raise ProblemError("entity_maps must be a list of the maps from create_submesh.")
    return Compiler(maps, dict(form_compiler_options or {}), dict(jit_options or {}))
