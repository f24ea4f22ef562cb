"""The `Assembler` of a problem over one or more time steps."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from dolfin_sand.fem.assembler import Instant, RawBlocks, SolveData
from dolfin_sand.fem.boundary import Fixed, Lift
from dolfin_sand.fem.remembered import Remembered
from dolfin_sand.fem.stationary import require_finite_data, restoring
from dolfin_sand.fem.variables import ByOperand, Operand
from dolfin_sand.forms.statement import Statement
from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.constraints import Box
from dolfin_sand.kkt.evolution import END
from dolfin_sand.kkt.periodic import PeriodicRecurrence
from dolfin_sand.kkt.system import KKTVector
from dolfin_sand.options.database import Options
from dolfin_sand.runtime.parallel import Array, Mask
from dolfin_sand.transient import edits
from dolfin_sand.transient.consistency import consistent_history
from dolfin_sand.transient.dynamics import Dynamics, operand_values
from dolfin_sand.transient.leading import LeadingEquations
from dolfin_sand.transient.periodic import boundary_unknowns, require_closable
from dolfin_sand.transient.stacking import Stacker
from dolfin_sand.transient.timeline import Timeline


class Horizon:
    """The `Assembler` of Σ w (J + p · F) over the steps, plus the terminal objective.

    Args:
        dynamics: The forms and the scheme.
        steps: The number of steps.
        history: The initial values, as below.
        options: Those of the problem.
        weighted: Whether the weight w of a step is its size, or 1.

    Attributes:
        timeline: The steps, and what the vectors hold for them.
        start: The time at the beginning.
        history: The state and its two derivatives then.
        earlier_control: The control before the first step.
        starting_control: Unless None, the highest derivatives in ``history`` are found anew for
            each solve, from the state equation with this control.
        iterate: The initial guess for the unknowns and the controls; each solve renews it.
        predicted_steps: For so many steps, ``iterate`` is a result that starts from ``history``.
    """

    _fresh: RawBlocks | None
    _leading: LeadingEquations | None = None
    _plain: Remembered[list[dict[str, Block]]]

    def __init__(
        self, dynamics: Dynamics, steps: int, history: Array, options: Options, *, weighted: bool
    ) -> None:
        self._dynamics, self._count, self._weighted = dynamics, steps, weighted
        self._options, self._clock = options, dynamics.clock
        self.comm, self.layouts = dynamics.comm, dynamics.layouts
        self.statement, self.nonlinear = dynamics.statement, dynamics.nonlinear
        self.compiler = dynamics.compiler
        self._follow_step_sizes()
        steps = self.timeline.steps
        self.state, self.control = (layout.space.repeated(steps) for layout in self.layouts)
        self.free = np.tile(dynamics.boundary.free, steps)
        self.start, self.history = float(self._clock.time.value), history
        self.earlier_control = self.layouts[1].read()
        self.starting_control: Array | None = self.earlier_control
        self._guess_from_start()
        self.predicted_steps = 0
        self._integral_weights: Sequence[Array] = []
        self._forget_blocks()

    @property
    def dynamics(self) -> Dynamics:
        """The forms and the scheme."""
        return self._dynamics

    @property
    def times(self) -> Array:
        """The start, and the end of each step."""
        sizes = self.timeline.sizes[self.timeline.lead :]
        if self.timeline.uniform:
            return np.asarray(self.start + sizes[0] * np.arange(self._count + 1))
        return self.start + np.cumsum([0.0, *sizes])

    @property
    def stage_times(self) -> Array:
        """Where the residual of each step is evaluated."""
        return self.times[1:] - self._clock.lag * self.timeline.sizes[self.timeline.lead :]

    def by_step(self, vector: Array) -> Array:
        """A view with a line for each step, and for any leading one."""
        return self.timeline.by_step(vector)

    def histories(self, state: Array, control: Array) -> Iterator[Array]:
        """For each step, all six rows of its table."""
        return self.timeline.histories(self.history, state, control)

    def begin(self) -> SolveData:
        dynamics, clock = self._dynamics, self._clock
        clock.restart()
        if not np.array_equal(clock.sizes(self._count), self.timeline.sizes[self.timeline.lead :]):
            self._follow_step_sizes()
        self._forget_blocks()
        dynamics.restart()
        if self.timeline.lead:
            clock.set_time(self.start)
            first = self.timeline.start(self.history, self.guess()[1])
            self._leading = LeadingEquations(dynamics, first, self.by_step(self.guess()[1])[0])
            self.history = dynamics.with_boundary_rates(self.history, self.start, dynamics.orders)
        elif self.starting_control is not None and dynamics.parameters is None:
            self.history = consistent_history(
                dynamics, self.history, self.starting_control, self.start, self._options
            )
        return self._read_data()

    def guess(self) -> tuple[Array, Array]:
        state, control = self.iterate
        if (kept := self._dynamics.parameters) is not None:
            control = control.copy()
            self.by_step(control)[0, kept] = self.layouts[1].read()[kept]
        return state, control

    def follow_data(self) -> None:
        self._clock.restart()
        self._dynamics.restart()

    def read_start(self) -> None:
        self.history = self._dynamics.initial_history()
        self._guess_from_start()

    def _guess_from_start(self) -> None:
        steps = self.timeline.steps
        first = self.timeline.start(self.history, np.tile(self.earlier_control, steps))
        self.iterate = np.tile(first[0], steps), np.tile(self.earlier_control, steps)
        if self.timeline.lead:
            self.by_step(self.iterate[0])[0] = np.choose(self._dynamics.orders, first)

    def set_guess(self, state: Array, control: Array) -> None:
        self.iterate = state, control

    def prior(self, point: KKTVector) -> Block | None:
        found = [i.forms.prior_blocks() if i.weight else {} for i in self._visit(point)]
        steps = self.timeline.steps
        return self._stacker.control_block(found[:steps], (found[steps:] or [{}])[0])

    def operands(self, point: KKTVector, *, at_end: bool) -> Iterator[tuple[int, float, ByOperand]]:
        controls, lead = self._control_lines(point.control, rates=True), self.timeline.lead
        times = self.stage_times
        for k, rows in enumerate(self.histories(*point[:2])):
            if k >= lead and not at_end:
                self._clock.set_time(times[k - lead])
                yield k, self._weights[k], operand_values(rows[:END], *(c[k] for c in controls))
        if at_end:
            self._clock.set_time(self.times[-1])
            yield k, 1.0, operand_values(rows[END:], *(c[k] for c in controls))

    def require_rates(self, statement: Statement, *, at_end: bool) -> None:
        self._dynamics.require_rates(statement, at_end=at_end)

    def weigh_integrals(self, weights: Sequence[Array]) -> None:
        earlier, self._integral_weights = self._integral_weights, weights
        if not earlier or not all(map(np.array_equal, earlier, weights)):
            self._forget_blocks()

    def blocks(self, point: KKTVector, exact: bool) -> RawBlocks:
        if self._fresh is None or self.nonlinear:
            # The exact Hessian is asked for at the same point, and adds to the same blocks.
            found = (
                self._plain.at(point, self._plain_blocks)
                if self.nonlinear
                else self._plain_blocks(point)
            )
            if exact and self.nonlinear:
                visits = zip(self._weighed(self._visit(point, adjoint=True)), found, strict=True)
                found = [instant.forms.with_curvature(plain) for instant, plain in visits]
            steps = self.timeline.steps
            self._fresh = self._stacker.blocks(found[:steps], (found[steps:] or [{}])[0], exact)
        return self._fresh

    def objective(self, point: KKTVector) -> float:
        return sum(i.weight * i.forms.objective() for i in self._visit(point) if i.weight)

    def gradient(self, point: KKTVector) -> tuple[Array, Array]:
        by_operand: dict[tuple[Operand, bool], Array] = {}
        for instant in self._visit(point):
            for operand, values in instant.forms.gradient().items() if instant.weight else ():
                if (key := (operand, instant.at_end)) not in by_operand:
                    by_operand[key] = np.zeros((self.timeline.steps, len(values)))
                by_operand[key][instant.step] = instant.weight * values
        return self.maps.pull_back(by_operand)

    def residual(self, point: KKTVector) -> Array:
        visits = zip(self._weights, self._visit(point), strict=False)
        lines = [weight * instant.forms.residual() for weight, instant in visits]
        if self._leading is not None:
            values = self._weights[0] * next(self.histories(*point[:2]))[:END]
            lines[0] = self._leading.residual(lines[0], values)
        return np.concatenate(lines)

    def instants(self, point: KKTVector) -> Iterator[Instant]:
        return self._visit(point)

    def snapshot(self) -> AbstractContextManager[Callable[[], None]]:
        return restoring([*self.statement.arrays, self._clock.time.value])

    def store(self, point: KKTVector) -> None:
        self.iterate, self.predicted_steps = (point.state, point.control), self._count
        for rows in self.histories(point.state, point.control):
            end = rows[END:]
        self._clock.set_time(self.times[-1])
        values = operand_values(end, *(lines[-1] for lines in self._control_lines(point.control)))
        for forms in filter(None, (self._dynamics.running, self._dynamics.terminal)):
            forms.load(values)
        edits.accept([*self.statement.states, *self.statement.controls, self._clock.time])

    def _follow_step_sizes(self) -> None:
        dynamics = self._dynamics
        timeline = self.timeline = Timeline(dynamics, self._clock.sizes(self._count))
        if isinstance(timeline.recurrence, PeriodicRecurrence):
            require_closable(dynamics, timeline.recurrence)
        self._weights = timeline.sizes if self._weighted else np.ones(timeline.steps)
        self._stacker = Stacker(dynamics, timeline, self._weights)
        self.maps = self._stacker.maps
        self.schedule = [
            Instant(
                dynamics.running, k, False, float(weight) * (k >= timeline.lead), self._weighted
            )
            for k, weight in enumerate(self._weights)
        ]
        if dynamics.terminal is not None:
            self.schedule.append(Instant(dynamics.terminal, timeline.steps - 1, at_end=True))

    def _forget_blocks(self) -> None:
        self._fresh = None
        self._plain = Remembered(self.comm, self.statement)

    def _plain_blocks(self, point: KKTVector) -> list[dict[str, Block]]:
        found = []
        for instant in self._weighed(self._visit(point, self.nonlinear)):
            blocks = instant.forms.blocks()
            found.append({k: b for k, b in blocks.items() if instant.weight or k[0] in "AB"})
        if self._leading is not None:
            found[0] = self._leading.blocks(found[0])
        return found

    def _weighed(self, instants: Iterator[Instant]) -> Iterator[Instant]:
        """Set the factors in each one's Hessian. Its blocks are multiplied by its weight later."""
        for i, instant in enumerate(instants):
            instant.forms.weigh_objective(1.0 * bool(instant.weight))
            if self._integral_weights:
                instant.forms.weigh_integrals(self._integral_weights[i] / (instant.weight or 1.0))
            yield instant

    def _control_lines(self, control: Array, *, rates: bool = False) -> list[Array]:
        """The control in each step and, if asked or if the forms hold it, its rate."""
        lines = self.timeline.controls(control)
        if not (rates or self.statement.rates):
            return [lines]
        earlier = lines[-1] if self._dynamics.periodic else self.earlier_control
        changes = np.diff(lines, axis=0, prepend=earlier[None])
        return [lines, changes / self.timeline.sizes[:, None]]

    def _visit(
        self, point: KKTVector, load: bool = True, adjoint: bool = False
    ) -> Iterator[Instant]:
        """Set the time and the Functions for each instant."""
        controls, adjoints = self._control_lines(point.control), list(self.by_step(point.adjoint))
        if adjoint and self._leading is not None:
            adjoints[0] = self._leading.adjoint(adjoints[0])
        times = [*[self.start] * self.timeline.lead, *self.stage_times]
        for instant, rows in zip(self.schedule, self.histories(*point[:2]), strict=False):
            k = instant.step
            self._clock.set_time(times[k])
            if load:
                values = operand_values(rows[:END], *(lines[k] for lines in controls))
                instant.forms.load(values, adjoints[k] if adjoint else None)
            yield instant
        if (last := self.schedule[-1]).at_end:
            self._clock.set_time(self.times[-1])
            last.forms.load(operand_values(rows[END:], *(lines[-1] for lines in controls)))
            yield last

    def _read_data(self) -> SolveData:
        dynamics, clock, boundary = self._dynamics, self._clock, self._dynamics.boundary
        values, maps, conditions, control_boxes, state_boxes = [], [], [], [], []
        previous, ends = self.history[0] * boundary.given, []
        if dynamics.periodic:
            clock.set_time(self.times[-1])
            previous = boundary.values()
        for stage, end in zip(self.stage_times, self.times[1:], strict=True):
            clock.set_time(stage)
            require_finite_data(self.comm, self.statement)
            offset, T = boundary.substitution()
            maps.append(T)
            conditions.append(boundary.control_values())
            control_boxes.append(dynamics.bounds.control(boundary))
            clock.set_time(end)
            following = boundary.values()
            state_boxes.append(dynamics.bounds.state(following, boundary))
            values.append(clock.lag * previous + (1 - clock.lag) * following + offset)
            previous = following
            ends += [following] * dynamics.periodic
        require_finite_data(self.comm, self.statement)
        if self.timeline.lead:
            values.insert(0, np.choose(dynamics.orders, self.history) * ~boundary.free)
            maps.insert(0, None)
        if isinstance(recurrence := self.timeline.recurrence, PeriodicRecurrence):
            values = list(boundary_unknowns(dynamics, recurrence, np.array(values), np.array(ends)))
        lift = Lift(np.concatenate(values), self._stacker.substitution(maps))
        control, state = self._joined(control_boxes, dynamics.parameters), self._joined(state_boxes)
        data = SolveData(lift, control, state, fixed=self._fixed(conditions))
        if data.state is None or not clock.lag:
            return data
        zero = self.by_step(np.zeros(self.state.size))
        drift = self.timeline.recurrence.run(END, zero, self.history)
        return data._replace(to_values=self._stacker.end_values(), offset=drift.ravel())

    def _joined(self, boxes: Sequence[Box | None], parameters: Mask | None = None) -> Box | None:
        """The box of the horizon. The parameters' part of it counts once."""
        if not (found := [box for box in boxes if box is not None]):
            return None
        box = Box.joined([*found[: self.timeline.lead], *found])
        weights = np.repeat(self._weights, len(found[0].lower))
        counts = np.ones(len(weights), bool)
        self.by_step(counts)[: self.timeline.lead] = False
        if parameters is not None:
            self.by_step(weights)[:, parameters] = 1.0
            self.by_step(counts)[:, parameters] = (np.arange(self.timeline.steps) == 0)[:, None]
        return replace(box, sparsity=weights * box.sparsity, weights=weights * box.weights).on(
            counts
        )

    def _fixed(self, conditions: Sequence[Fixed | None]) -> Fixed | None:
        """The control's conditions, and the entries of its vector that only fill the lines."""
        kept, lead, found = (
            self._dynamics.parameters,
            self.timeline.lead,
            list(filter(None, conditions)),
        )
        if kept is None and not found:
            return None
        where = np.zeros((self.timeline.steps, self.layouts[1].size), bool)
        values = np.zeros(where.shape)
        if found:
            where[:], values[:] = zip(*found[:lead], *found, strict=True)
        if kept is not None:
            where[1:, kept], values[1:, kept] = True, 0.0
            where[:lead, ~kept], values[:lead, ~kept] = True, self.earlier_control[~kept]
        return Fixed(where.ravel(), values.ravel())
