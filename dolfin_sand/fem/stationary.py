"""The `Assembler` of a stationary problem."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial

from mpi4py import MPI

import numpy as np

from dolfin_sand.errors import ProblemError
from dolfin_sand.fem.assembler import Instant, RawBlocks, SolveData
from dolfin_sand.fem.boundary import Boundary, BoundaryArguments, Lift, boundary_controls
from dolfin_sand.fem.bounds import BoundArguments, BoundsReader
from dolfin_sand.fem.compiled_forms import CompiledForms
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.layout import Layout
from dolfin_sand.fem.lps import LPS
from dolfin_sand.fem.operand_maps import OperandMaps
from dolfin_sand.fem.regions import check_regions
from dolfin_sand.fem.subdomain import rank_subdomain
from dolfin_sand.fem.variables import CONTROL, STATE, ByOperand, Operand
from dolfin_sand.forms.smoothing import smooth_kinks
from dolfin_sand.forms.statement import Statement, check_dependence, refuse_time
from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.system import KKTVector
from dolfin_sand.runtime.parallel import Array, everywhere


class StationaryAssembler:
    """The `Assembler` of a stationary problem.

    A linear-quadratic problem assembles its vectors at y = 0, u = 0, and adds products with the
    matrices for any other point.
    """

    def __init__(
        self,
        statement: Statement,
        bcs: BoundaryArguments,
        lps: LPS | None,
        limits: BoundArguments,
        compiler: Compiler,
    ) -> None:
        check_dependence(statement, boundary_controls(bcs, statement))
        check_regions(statement, compiler.entity_maps)
        self.nonlinear, self.compiler = statement.nonlinear, compiler
        self.statement = smooth_kinks(statement)
        self.comm = statement.states[0].function_space.mesh.comm
        self.layouts = Layout(self.comm, statement.states), Layout(self.comm, statement.controls)
        self.state, self.control = (layout.space for layout in self.layouts)
        self._boundary = Boundary(bcs, self.layouts, compiler)
        self.free = self._boundary.free
        self.bounds = BoundsReader(limits, statement, self.layouts, compiler)
        self._compiled = CompiledForms(
            self.statement,
            self.layouts,
            lps,
            compiler,
            nonlinear=self.nonlinear,
            at_origin=not self.nonlinear,
        )
        forms = self._compiled.forms
        self.schedule = [Instant(self._compiled)]
        sizes = self.state.size, self.control.size
        self.maps = OperandMaps(1, sizes, lambda operand, _: [(operand.side, [])])
        # The LPS term is no sum over cells, and nor is what passes through a map.
        by_cells = lps is None and all(view.map is None for view in self._compiled.variables.views)
        plain = {"W": forms["W00"], "A": forms["A0"]}
        self._subdomain = partial(rank_subdomain, plain) if by_cells else None
        self._last: tuple[dict[str, Block], RawBlocks] | None = None
        self._at_origin: KKTVector | None = None

    def begin(self) -> SolveData:
        self.follow_data()
        require_finite_data(self.comm, self.statement)
        self._at_origin = None
        values = self._boundary.values()
        offset, T = self._boundary.substitution()
        state, fixed = self.bounds.state(values, self._boundary), self._boundary.control_values()
        return SolveData(
            Lift(values + offset, T), self.bounds.control(self._boundary), state, fixed=fixed
        )

    def follow_data(self) -> None:
        self._compiled.restart()
        self.statement.refresh_data()

    def read_start(self) -> None:
        """There is none."""

    def guess(self) -> tuple[Array, Array]:
        return self.layouts[0].read(), self.layouts[1].read()

    def set_guess(self, state: Array, control: Array) -> None:
        """The Functions hold it."""

    def prior(self, point: KKTVector) -> Block | None:
        self.store(point)
        return self._compiled.prior_blocks().get("R00")

    def operands(self, point: KKTVector, *, at_end: bool) -> Iterator[tuple[int, float, ByOperand]]:
        yield 0, 1.0, _operands(point)

    def require_rates(self, statement: Statement, *, at_end: bool) -> None:
        refuse_time(statement)

    def blocks(self, point: KKTVector, exact: bool) -> RawBlocks:
        compiled = self._compiled
        if self.nonlinear:
            compiled.load(_operands(point), point.adjoint if exact else None)
        blocks = compiled.blocks(exact)
        if self._last is None or blocks != self._last[0]:
            raw = RawBlocks(
                W=blocks["W00"],
                R=blocks["R00"],
                A=blocks["A0"],
                B=blocks["B0"],
                C=blocks.get("C00"),
                mass_observation=compiled.mass_like("W", exact),
                mass_regularization=compiled.mass_like("R", exact),
                subdomain=None if exact else self._subdomain,
            )
            self._last = blocks, raw
        return self._last[1]

    def weigh_integrals(self, weights: Sequence[Array]) -> None:
        self._compiled.weigh_integrals(weights[0])

    def objective(self, point: KKTVector) -> float:
        self.store(point)
        return self._compiled.objective()

    def gradient(self, point: KKTVector) -> tuple[Array, Array]:
        if self.nonlinear:
            self.store(point)
            return self._gradient()
        raw, (state, control, _) = self._constant_blocks(), self._loads()
        state, control = state + raw.W @ point.state, control + raw.R @ point.control
        if raw.C is not None:
            state, control = state + raw.C @ point.control, control + raw.C.T @ point.state
        return state, control

    def residual(self, point: KKTVector) -> Array:
        if self.nonlinear:
            self.store(point)
            return self._compiled.residual()
        raw = self._constant_blocks()
        return self._loads().adjoint + raw.A @ point.state + raw.B @ point.control

    def instants(self, point: KKTVector) -> Iterator[Instant]:
        self.store(point)
        yield from self.schedule

    def snapshot(self) -> AbstractContextManager[Callable[[], None]]:
        return restoring(self.statement.arrays)

    def store(self, point: KKTVector) -> None:
        self._compiled.load(_operands(point))

    def _gradient(self) -> tuple[Array, Array]:
        by_operand = self._compiled.gradient()
        return self.maps.pull_back({(operand, False): part for operand, part in by_operand.items()})

    def _loads(self) -> KKTVector:
        """J_y, J_u and F of a linear-quadratic problem at zero, assembled once in a solve."""
        if self._at_origin is None:
            self._at_origin = KKTVector(*self._gradient(), self._compiled.residual())
        return self._at_origin

    def _constant_blocks(self) -> RawBlocks:
        assert self._last is not None
        return self._last[1]


def _operands(point: KKTVector) -> ByOperand:
    return {Operand(STATE, 0): point.state, Operand(CONTROL, 0): point.control}


@contextmanager
def restoring(arrays: Sequence[Array]) -> Iterator[Callable[[], None]]:
    """Put the arrays' values back on exit, unless what it yields has been called."""
    saved = [(array, array.copy()) for array in arrays]
    try:
        yield saved.clear
    finally:
        for array, values in saved:
            array[...] = values


def require_finite_data(comm: MPI.Comm, statement: Statement) -> None:
    """Refuse NaN and infinity in the Constants and Functions of the forms. Collective."""
    for constant in (c for form in statement.forms for c in form.constants()):
        if not everywhere(comm, np.isfinite(constant.value)):
            raise ProblemError("A Constant in the forms is NaN or infinite. Set its value.")
    functions = [f for form in statement.forms for f in form.coefficients()]
    # A proxy of an unknown holds whatever the last iterate left.
    stale = set(statement.unknowns).intersection(statement.proxies)
    for function in dict.fromkeys(f for f in (*functions, *statement.unknowns) if f not in stale):
        if not everywhere(comm, np.isfinite(function.x.array)):
            raise ProblemError(
                f"There is NaN or infinity in {statement.describe(function)}. Give it finite "
                "values; states and controls are the initial guess, and may be zero."
            )
