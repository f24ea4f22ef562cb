"""A statement in time: its compiled forms, its scheme and its initial values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfin_sand import linalg
from dolfin_sand.errors import ConvergenceError, ProblemError
from dolfin_sand.forms.statement import Statement, check_dependence, substitute_time
from dolfin_sand.kkt.assembly import Compiler
from dolfin_sand.kkt.boundary import Boundary
from dolfin_sand.kkt.bounds import BoundsReader, Limits
from dolfin_sand.kkt.dirichlet_control import controls_in
from dolfin_sand.kkt.evolution import Recurrence
from dolfin_sand.kkt.instant import Instant
from dolfin_sand.kkt.layout import Layout
from dolfin_sand.kkt.lps import LPS
from dolfin_sand.kkt.regions import check_regions
from dolfin_sand.options import Options
from dolfin_sand.parallel import Array, everywhere, norm
from dolfin_sand.solvers.inner import InnerSolver
from dolfin_sand.transient.clock import Clock
from dolfin_sand.transient.schemes import GeneralizedAlpha


class Dynamics:
    """What the all-at-once problem and the stepper share. Everything is collective.

    Args:
        statement: Its objective is evaluated with the residual.
        terminal: An objective for the end of the last step. Either of the two may be empty.

    Attributes:
        orders: For each entry of the state, the highest derivative of its Function in F.
        running: The forms that are evaluated within each step.
        terminal: Those for the end, or None.
    """

    def __init__(
        self,
        statement: Statement,
        terminal: ufl.Form,
        bcs: Sequence[Any],
        lps: LPS | None,
        limits: Limits,
        compiler: Compiler,
        clock: Clock,
    ) -> None:
        parts = substitute_time([statement, replace(statement, objective=terminal, residuals=[])])
        objective = ufl.Form([i for part in parts for i in part.objective.integrals()])
        self.statement = whole = replace(parts[0], objective=objective)
        check_dependence(whole, controls_in(bcs))
        check_regions(whole, compiler.entity_maps)
        self.clock, self.nonlinear = clock, whole.nonlinear
        self.comm = whole.states[0].function_space.mesh.comm
        self.layouts = states, _ = (
            Layout(self.comm, whole.states),
            Layout(self.comm, whole.controls),
        )

        orders, wanted = (_orders(whole, forms) for forms in (whole.residuals, [objective]))
        if not any(orders):
            raise ProblemError(
                "The residual holds no time derivative. Write Dt(y) or Dt(y, 2) in it, or use "
                "ControlProblem."
            )
        if any(w > max(order, 1) for w, order in zip(wanted, orders, strict=True)):
            raise ProblemError(
                "The objective holds Dt(y, 2) of a state whose equation is of lower order, so the "
                "scheme has no such value. Make the rate a state of its own."
            )
        self.orders = np.repeat(orders, states.sizes)
        self.recurrence = Recurrence(
            [
                (slice(int(start), int(start + size)), clock.scheme._table(order, clock.dt))
                for start, size, order in zip(states.starts, states.sizes, orders, strict=False)
            ]
        )
        # The midpoint rule uses the highest derivative only to report its value at the end.
        at_end = _orders(whole, [parts[1].objective])
        reported = any(0 < order == other for order, other in zip(orders, at_end, strict=True))
        self.needs_start = isinstance(clock.scheme, GeneralizedAlpha) and (
            clock.lag != 0.5 or reported
        )
        self.boundary = Boundary(bcs, self.layouts, compiler)
        self.bounds = BoundsReader(limits, whole, self.layouts, compiler)
        running, last = (part.with_fixed_quadrature() for part in parts)
        self.running = Instant(running, self.layouts, lps, compiler, nonlinear=self.nonlinear)
        self.terminal = None
        if not terminal.empty():
            self.terminal = Instant(last, self.layouts, None, compiler, nonlinear=self.nonlinear)

    def initial_history(self, velocity: Sequence[fem.Function | None]) -> Array:
        """The states' present values, the given velocities, and no acceleration."""
        states = self.layouts[0]
        history = np.zeros((3, states.size))
        history[0] = states.read()
        if velocity:
            zeros = states.create(history[1])
            given = [zero if v is None else v for v, zero in zip(velocity, zeros, strict=False)]
            history[1] = states.values_of([*given, *velocity[len(zeros) :]], "initial_velocity")
            if not everywhere(self.comm, history[1][self.orders < 2] == 0):
                raise ProblemError(
                    "An initial_velocity is given for a state whose equation is not of second "
                    "order; its rate follows from the equation. Give None for it."
                )
        if not everywhere(self.comm, np.isfinite(history)):
            raise ProblemError("The initial state or velocity holds NaN or infinity.")
        return history

    def with_boundary_rates(self, history: Array, t: float) -> Array:
        """A copy with the highest derivatives that the Dirichlet data imply. It shows time t."""
        history, dt, given = history.copy(), self.clock.dt, self.boundary.given
        self.clock.show(t + dt)
        later = self.boundary.values()
        self.clock.show(t)
        rate = (later - self.boundary.values()) / dt
        history[1] = np.where(given & (self.orders == 1), rate, history[1])
        history[2] = np.where(given & (self.orders == 2), 2 * (rate - history[1]) / dt, history[2])
        return history

    def started(self, history: Array, control: Array, t: float, options: Options) -> Array:
        """A copy with the highest derivatives that the state equation gives at time t."""
        if not self.needs_start:
            return history
        history, first, comm = self.with_boundary_rates(history, t), 0.0, self.comm
        self.running.restart()
        for _ in range(20):
            self.running.load(list(history), control)
            blocks = self.running.blocks()
            parts = [
                blocks[f"A{a}"].scaled(right=1.0 * (self.orders == a))
                for a in (1, 2)
                if f"A{a}" in blocks
            ]
            mass = parts[0] if len(parts) == 1 else parts[0].plus(parts[1])
            # Rows without inertia are constraints, and say nothing of the derivatives.
            diagonal = mass.diagonal() * self.boundary.free
            columns = np.divide(
                1.0, np.sqrt(np.abs(diagonal)), out=0 * diagonal, where=diagonal != 0
            )
            rows = np.sign(diagonal) * columns
            residual = np.where(diagonal != 0, rows * self.running.residual(), 0.0)
            size = norm(comm, residual)
            if size <= 1e-11 * (first := first or size):
                return history
            if not np.isfinite(size):
                raise ProblemError("The residual is NaN or infinite at the initial values.")
            matrix = mass.scaled(rows, columns).assemble()
            linalg.add_diagonal(matrix, 1.0 * (diagonal == 0))
            defaults = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-12}
            step = columns * InnerSolver(matrix, options, "initial_", defaults).solve(residual)
            for a in (1, 2):
                history[a] -= step * (self.orders == a)
            if norm(comm, step) <= 1e-12 * norm(comm, history[1:].ravel()):
                return history
        raise ConvergenceError(
            "The state equation does not determine the initial acceleration or rate. Check its "
            "terms with Dt, or use BackwardEuler(), which needs none."
        )


def _orders(statement: Statement, forms: Sequence[ufl.Form]) -> list[int]:
    used = {id(c) for form in forms for c in form.coefficients()}
    return [
        max(
            (a for a, slot in enumerate(statement.derivatives, 1) if id(slot[i]) in used), default=0
        )
        for i in range(len(statement.states))
    ]
