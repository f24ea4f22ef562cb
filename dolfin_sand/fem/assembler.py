"""Where a discretization gets its numbers from: one instant, or a horizon of time steps."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from mpi4py import MPI

from dolfin_sand.fem.boundary import Fixed, Lift
from dolfin_sand.fem.compiled_forms import CompiledForms
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.layout import Layout
from dolfin_sand.fem.operand_maps import OperandMaps
from dolfin_sand.fem.variables import ByOperand
from dolfin_sand.forms.statement import Statement
from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.constraints import Box
from dolfin_sand.kkt.evolution import Evolution
from dolfin_sand.kkt.space import Space
from dolfin_sand.kkt.subdomain import Subdomain
from dolfin_sand.kkt.system import KKTVector
from dolfin_sand.runtime.parallel import Array, Mask


@dataclass(frozen=True, eq=False)
class RawBlocks:
    """The blocks of the KKT matrix without boundary conditions, named as in `KKTSystem`."""

    W: Block
    R: Block
    A: Block
    B: Block
    C: Block | None
    mass_observation: bool
    mass_regularization: bool
    subdomain: Callable[[int], Subdomain | None] | None = None
    evolution: Evolution | None = None


class SolveData(NamedTuple):
    """What is read once for each solve.

    Attributes:
        lift: The state's boundary values.
        control: The control's bounds and L¹ weights, or None.
        state: The bounds on ``to_values`` @ state + ``offset``, or None.
        to_values: The map from the unknown to the state that the user sees; None for the identity.
        fixed: The control's entries that are given, if there are any.
    """

    lift: Lift
    control: Box | None
    state: Box | None
    to_values: Block | None = None
    offset: Array | float = 0.0
    fixed: Fixed | None = None


class Instant(NamedTuple):
    """One evaluation of some forms.

    Attributes:
        step: The time step that it belongs to.
        at_end: Whether it sees the operands at the step's end.
        weight: That of its objective. With zero, only its residual counts.
        repeats: Whether these forms are evaluated in every step of a horizon.
    """

    forms: CompiledForms
    step: int = 0
    at_end: bool = False
    weight: float = 1.0
    repeats: bool = False


class Assembler(Protocol):
    """Points include the boundary values, and entries may be NaN. Every method is collective.

    Attributes:
        layouts: Those of the states and of the controls at one time.
        free: The entries of the state that have no boundary condition.
        schedule: What `instants` yields.
        maps: How the operands of these depend on a point.
    """

    comm: MPI.Comm
    layouts: tuple[Layout, Layout]
    state: Space
    control: Space
    free: Mask
    nonlinear: bool
    statement: Statement
    compiler: Compiler
    schedule: list[Instant]
    maps: OperandMaps

    def begin(self) -> SolveData:
        """Check and read the current data."""

    def guess(self) -> tuple[Array, Array]:
        """The state and the control to start from."""

    def blocks(self, point: KKTVector, exact: bool) -> RawBlocks:
        """The blocks at a point: the same object for as long as they hold."""

    def weigh_integrals(self, weights: Sequence[Array]) -> None:
        """For each instant, set the factors of its Integrals' Hessians in `blocks`."""

    def objective(self, point: KKTVector) -> float:
        """J, as far as it consists of forms."""

    def gradient(self, point: KKTVector) -> tuple[Array, Array]:
        """J_y and J_u."""

    def residual(self, point: KKTVector) -> Array:
        """F."""

    def instants(self, point: KKTVector) -> Iterator[Instant]:
        """Put each instant of a point into the Functions in turn."""

    def snapshot(self) -> AbstractContextManager[Callable[[], None]]:
        """Restores the user's Functions on exit, unless what it yields has been called."""

    def store(self, point: KKTVector) -> None:
        """Leave a point in the user's Functions."""


class AnalysedAssembler(Assembler, Protocol):
    """One that also serves the questions after an optimum."""

    def set_guess(self, state: Array, control: Array) -> None:
        """Go back to an earlier `guess`, as far as the user's Functions do not hold it."""

    def follow_data(self) -> None:
        """Note that the user has set the data of another scenario."""

    def read_start(self) -> None:
        """In time, take the initial values from the user's Functions again."""

    def prior(self, point: KKTVector) -> Block | None:
        """The Hessian of the objective's terms in the control alone; None if there are none."""

    def operands(self, point: KKTVector, *, at_end: bool) -> Iterator[tuple[int, float, ByOperand]]:
        """Set the time of each step, or of the end; yield the step, its weight and its values."""

    def require_rates(self, statement: Statement, *, at_end: bool) -> None:
        """Refuse other forms with time derivatives that `operands` has no values for."""
