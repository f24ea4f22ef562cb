"""A statement in time: its compiled forms, its scheme and its initial values."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import ufl

from dolfin_sand.errors import ProblemError
from dolfin_sand.fem.assembly import DataWatch
from dolfin_sand.fem.boundary import Boundary, BoundaryArguments, boundary_controls
from dolfin_sand.fem.bounds import BoundArguments, BoundsReader
from dolfin_sand.fem.compiled_forms import CompiledForms
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.layout import Layout
from dolfin_sand.fem.lps import LPS
from dolfin_sand.fem.regions import check_regions
from dolfin_sand.fem.variables import CONTROL, STATE, ByOperand, Operand
from dolfin_sand.forms.smoothing import smooth_kinks
from dolfin_sand.forms.statement import Statement, check_dependence, substitute_time
from dolfin_sand.kkt.evolution import Recurrence
from dolfin_sand.kkt.periodic import PeriodicRecurrence
from dolfin_sand.runtime.parallel import Array, Indices, everywhere
from dolfin_sand.transient.clock import Clock
from dolfin_sand.transient.initial import InitialValues, unknown_starts
from dolfin_sand.transient.schemes import GeneralizedAlpha


class Dynamics:
    """What the all-at-once problem and the stepper share. Everything is collective.

    Args:
        statement: Its objective and its constraints are evaluated with the residual.
        terminal: The same equations, with those for the end of the last step.
        periodic: Whether the horizon ends where it starts.

    Attributes:
        orders: For each entry of the state, the highest derivative of its Function in F.
        running: The forms that are evaluated within each step.
        terminal: Those for the end, or None.
        parameters: The entries of the control that hold for all steps; None if there are none.
        initial: By their order, the initial values that are parameters.
        needs_start: Whether the scheme needs initial values of the highest derivatives.
        needs_leading_step: Whether these count, and may depend on the parameters.
    """

    def __init__(
        self,
        statement: Statement,
        terminal: Statement,
        bcs: BoundaryArguments,
        lps: LPS | None,
        limits: BoundArguments,
        compiler: Compiler,
        clock: Clock,
        initial: InitialValues,
        *,
        periodic: bool = False,
    ) -> None:
        if periodic and any(f is not None for f in (*initial.state, *initial.velocity)):
            raise ProblemError(
                "A periodic horizon finds its own start, so it takes no initial_state and no "
                "initial_velocity. The state's value is its first guess."
            )
        self.periodic = periodic
        first, last = substitute_time([statement, terminal.without_equations()])
        self.statement = whole = replace(
            first,
            objective=ufl.Form([*first.objective.integrals(), *last.objective.integrals()]),
            quantities=[*first.quantities, *last.quantities],
            integrals={**first.integrals, **last.integrals},
        )
        check_dependence(whole, [*boundary_controls(bcs, whole), *initial.parameters(whole)])
        check_regions(whole, compiler.entity_maps)
        self.clock, self.nonlinear, self.compiler = clock, whole.nonlinear, compiler
        self.comm = whole.states[0].function_space.mesh.comm
        self.layouts = states, controls = (
            Layout(self.comm, whole.states),
            Layout(self.comm, whole.controls),
        )
        self._function_orders = orders = _checked_orders(whole)
        self.orders = np.repeat(orders, states.sizes)
        count = len(whole.controls) - whole.parameters
        self.has_controls, self.parameters = bool(count), None
        if whole.parameters:
            self.parameters = np.arange(controls.size) >= controls.starts[count]
        self._given, self.initial = initial, unknown_starts(initial, whole, self.layouts, orders)
        if self.initial and clock.lag and limits.state_bounds is not None:
            raise ProblemError(
                "state_bounds do not go together with an unknown initial value under this scheme, "
                "which passes it on to the end of every step. Use BackwardEuler()."
            )

        # The midpoint rule uses the highest derivatives only for their values at a step's end.
        at_end, rates_at_end = not last.is_empty, any(_orders(whole, last.forms))
        alpha = isinstance(clock.scheme, GeneralizedAlpha) and not periodic
        self._knows_rates_at_end = clock.lag != 0.5 or rates_at_end
        self.needs_start = alpha and (clock.lag != 0.5 or at_end)
        self.needs_leading_step = (
            bool(whole.parameters) and alpha and (clock.lag != 0.5 or rates_at_end)
        )
        self.boundary = Boundary(bcs, self.layouts, compiler)
        data = DataWatch(self.comm, whole.forms, ignored=whole.unknowns).arrays
        clock.guard(
            [*whole.states, *whole.controls], [*data, *self.boundary.data], whole.refresh_data
        )
        self.bounds = BoundsReader(limits, whole, self.layouts, compiler)
        first, last = map(smooth_kinks, (first, last))
        self.statement = replace(
            whole,
            quantities=[*first.quantities, *last.quantities],
            kinks=[*first.kinks, *last.kinks],
        )
        self.running = CompiledForms(first, self.layouts, lps, compiler, nonlinear=self.nonlinear)
        self.terminal = None
        if at_end:
            self.terminal = CompiledForms(
                last, self.layouts, None, compiler, nonlinear=self.nonlinear
            )

    def restart(self) -> None:
        """Call this before each solve."""
        for forms in filter(None, (self.running, self.terminal)):
            forms.restart()
        self.statement.refresh_data()

    def require_rates(self, statement: Statement, *, at_end: bool) -> None:
        """Refuse other forms with derivatives of the state that the scheme does not find."""
        known = self._knows_rates_at_end or not at_end
        orders = zip(_orders(statement, statement.forms), self._function_orders, strict=True)
        if any(used > (max(own, 1) if known else own - 1) for used, own in orders):
            raise ProblemError(
                "This quantity holds a Dt that the scheme has no value for there. Make the rate a "
                "state of its own or, under the midpoint rule, sum over the steps with total=True."
            )

    def recurrence(self, dt: float) -> Recurrence:
        """The scheme's tables for this step size."""
        return self._with_tables(lambda order: self.clock.scheme._table(order, dt))

    def closed(self, recurrence: Recurrence, steps: int) -> Recurrence:
        """The same for a horizon of so many steps, which is another one if that is periodic."""
        if not self.periodic:
            return recurrence
        return PeriodicRecurrence(
            recurrence.tables, steps=steps, orders=tuple(self._function_orders)
        )

    def leading_recurrence(self) -> Recurrence:
        """The tables of a step that takes no time, and whose unknown is the highest derivative."""
        return self._with_tables(
            lambda order: np.eye(4)[[3 if a == order else a for a in range(3)] * 2]
        )

    def _with_tables(self, table: Callable[[int], Array]) -> Recurrence:
        states = self.layouts[0]
        parts = zip(states.starts, states.sizes, self._function_orders, strict=False)
        return Recurrence([(slice(int(first), int(first + n)), table(a)) for first, n, a in parts])

    def initial_history(self) -> Array:
        """The states' present values, the given velocities, and no acceleration.

        Values that are parameters are left zero.
        """
        states, velocity = self.layouts[0], self._given.velocity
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
        for order, start in self.initial.items():
            history[order, start.where] = 0.0
        return history

    def with_boundary_rates(self, history: Array, t: float, orders: Indices) -> Array:
        """A copy with the highest derivatives that the Dirichlet data imply. It shows time t."""
        history, dt, given = history.copy(), self.clock.dt, self.boundary.given
        self.clock.set_time(t + dt)
        later = self.boundary.values()
        self.clock.set_time(t)
        rate = (later - self.boundary.values()) / dt
        history[1] = np.where(given & (orders == 1), rate, history[1])
        history[2] = np.where(given & (orders == 2), 2 * (rate - history[1]) / dt, history[2])
        return history


def operand_values(history: Array, *controls: Array) -> ByOperand:
    """The state with its two derivatives, and the control with any of its own, as operands."""
    sides = (STATE, history), (CONTROL, controls)
    return {Operand(side, a): line for side, lines in sides for a, line in enumerate(lines)}


def _checked_orders(statement: Statement) -> list[int]:
    orders = _orders(statement, statement.residuals)
    if not any(orders):
        raise ProblemError(
            "The residual holds no time derivative. Write Dt(y) or Dt(y, 2) in it, or use "
            "ControlProblem."
        )
    if any(w > max(a, 1) for w, a in zip(_orders(statement, statement.forms), orders, strict=True)):
        raise ProblemError(
            "The objective holds Dt(y, 2) of a state whose equation is of lower order, so the "
            "scheme has no such value. Make the rate a state of its own."
        )
    return orders


def _orders(statement: Statement, forms: Sequence[ufl.Form]) -> list[int]:
    used = statement.uses(forms)
    return [max((a for f, a in used if f is y), default=0) for y in statement.states]
