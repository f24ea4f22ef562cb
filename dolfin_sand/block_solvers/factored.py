"""Exact solves with the state operator, at rest or over a horizon."""

from petsc4py import PETSc

import numpy as np

from dolfin_sand.block_solvers import horizon
from dolfin_sand.block_solvers.costs import operator_package, step_matrices
from dolfin_sand.block_solvers.modes import CycleFactors
from dolfin_sand.block_solvers.triangular import TriangularFactors, field_groups
from dolfin_sand.kkt.block import Block, Multiplier, is_symmetric
from dolfin_sand.kkt.evolution import END, Evolution, Recurrence
from dolfin_sand.kkt.nullspaces import pins
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.linalg.factors import Factors, Ordering, Package
from dolfin_sand.options.database import Options
from dolfin_sand.runtime.lifetime import collect
from dolfin_sand.runtime.parallel import Array, everywhere, norm, random_vector, total

type StepFactors = Factors | TriangularFactors

_PREFIX = "elliptic_"


class FactoredOperator:
    """Solves with A and Aᵀ by factors; in time by block substitution. Everything is collective.

    Related systems share one through their cache, and each calls `follow` before it solves. So
    there is one set of factors at a time, and their analysis serves every Newton step. Steps with
    the same matrix share its factors. A null vector of A gets a pin, so that a consistent system is
    still solved exactly.
    """

    _sweep: "_Sweep | None"
    _solution: Array
    _cycle: CycleFactors | None = None
    _is_symmetric = False

    def __init__(self) -> None:
        self._A: Block | None = None
        self._blocks: list[Block] = []
        self._recurrence: Recurrence | None = None
        self._factors: list[StepFactors] = []
        self._ordering, self._package, self._solves = Ordering(), Package.PIVOTING_LU, 0.0

    @property
    def is_exact(self) -> bool:
        """False if a matrix has proved singular beyond its pins."""
        return all(factors.is_exact for factors in self._factors)

    @property
    def description(self) -> str:
        """What a solve consists of."""
        if self._cycle is not None:
            return self._cycle.description
        return "time sweeps with " * (len(self._factors) > 1) + self._factors[0].name

    def belongs_to(self, system: KKTSystem) -> bool:
        """Whether these are the factors of its state operator."""
        if self._A is None or self._A is system.A:
            return self._A is not None
        blocks = _blocks(system)
        same = len(blocks) == len(self._blocks) and all(map(Block.equals, blocks, self._blocks))
        same = same and self._recurrence is (system.evolution and system.evolution.recurrence)
        return everywhere(system.comm, same)

    def is_near(self, system: KKTSystem, allowance: float) -> bool:
        """Whether its A changes the image of the last solution, and of noise, by less than this."""
        comm, scales, free = system.comm, system.scaling, system.free_state
        if self._A is None or not everywhere(comm, self._A.sizes == system.A.sizes):
            return False
        for x in (self._solution, free * scales.state * random_vector(comm, len(free))):
            image = scales.adjoint * (self._A @ x)
            if not norm(comm, scales.adjoint * (system.A @ x) - image) < allowance * norm(
                comm, image
            ):
                return False
        return True

    def follow(self, system: KKTSystem, options: Options, solves: float) -> "FactoredOperator":
        """Factorise its state operator for so many solves, unless that is done."""
        # One package serves all who take turns with it, and so keeps its analysis.
        self._solves = max(self._solves, solves)
        if not self.belongs_to(system):
            self._A = None
            self._factorise(system, options, self._solves)
            self._blocks, self._solution = _blocks(system), np.zeros(system.state.size)
            self._recurrence = system.evolution.recurrence if system.evolution else None
        self._A = system.A
        return self

    def solve(self, b: Array, *, transpose: bool = False) -> Array:
        """A new array with A⁻¹ b, or A⁻ᵀ b."""
        x: Array
        transpose &= self._sweep is not None or not self._is_symmetric
        before, after = (self._rows, self._columns)[:: -1 if transpose else 1]
        if self._cycle is not None:
            x = after * self._cycle.solve(before * b, transpose=transpose)
        elif self._sweep is None:
            x = after * self._factors[0].solve(before * b, transpose=transpose)
        else:
            lines = b.reshape(len(self._factors), len(before))
            x = (self._sweep.backwards if transpose else self._sweep.forwards)(lines).ravel()
        # Any solution is smooth enough to probe with.
        self._solution = x
        return x

    def solve_many(self, rows: Array) -> Array:
        """A⁻¹ times each row."""
        if self._sweep is None and self._cycle is None:
            return self._columns * self._factors[0].solve_many(self._rows * rows)
        return np.reshape([self.solve(row) for row in rows], rows.shape)

    def _factorise(self, system: KKTSystem, options: Options, solves: float) -> None:
        if horizon.is_periodic(system):
            self._cycle, self._sweep, self._factors, self._is_symmetric = None, None, [], False
            self._rows, self._columns = system.scaling.factor, np.ones(system.state.size)
            whole = len(set(step_matrices(system))) > 1
            self._cycle = CycleFactors(system, None, options, solves, whole=whole)
            self._factors = [self._cycle.factors]
            return
        space, scales = (system.evolution or system).state, system.scaling
        size = space.size
        free = system.free_state[:size]
        columns = self._columns = free * scales.unit[:size]
        rows = self._rows = columns * scales.factor[:size]
        if system.evolution is None:
            pinned = pins(system.comm, max(system.kernels.of_A, key=len))
        else:
            pinned = max(system.kernels.pins(), key=lambda mask: total(system.comm, mask))
        raised = np.where(pinned[:size], (columns / scales.state[:size]) ** 2, ~free)
        firsts, self._ordering.is_planar = step_matrices(system), system.state.dimension <= 2
        solves *= len(firsts) / len(set(firsts))
        spare = list({id(factors): factors for factors in self._factors}.values())
        self._factors, self._sweep, package = [], None, operator_package(system, solves)
        # PETSc's LU takes up to three times as long for a transposed solve.
        self._is_symmetric = package is Package.PLAIN_LU
        for k, first in enumerate(firsts):
            if first < k:
                self._factors.append(self._factors[first])
                continue
            block = system.A if system.evolution is None else _step_block(system.evolution, k)
            self._is_symmetric = self._is_symmetric and is_symmetric(block, free)
            matrix = block.scaled(rows, columns).assemble(raised)
            groups, factors = field_groups(matrix, space), spare.pop() if spare else None
            if len(groups) > 1:
                if not isinstance(factors, TriangularFactors) or factors.fields != groups:
                    factors = TriangularFactors(space, groups, solves, options, _PREFIX)
            elif not isinstance(factors, Factors) or package is not self._package:
                factors = Factors(package, options, _PREFIX, self._ordering)
            self._factors.append(factors.of(matrix))
        self._package = package
        collect(system.comm)
        if system.evolution is not None:
            self._sweep = _Sweep(system, rows, columns, self._factors, self._is_symmetric)

    def view(self, viewer: PETSc.Viewer) -> None:
        """Show the first step's solver."""
        if self._sweep is not None:
            count = len(set(map(id, self._factors)))
            viewer.printfASCII(f"  {len(self._factors)} time steps, {count} solvers\n")
        self._factors[0].view(viewer)


class _Sweep:
    """Block substitution with few calls, as on a small mesh these cost as much as the solves."""

    def __init__(
        self,
        system: KKTSystem,
        rows: Array,
        columns: Array,
        factors: list[StepFactors],
        is_symmetric: bool,
    ) -> None:
        assert system.evolution is not None
        evolution, size = system.evolution, len(rows)
        self._rows, self._columns, self._factors = rows, columns, factors
        self._is_symmetric = is_symmetric
        tables = [table for _, table in evolution.recurrence.tables]
        lagging = [a for a in evolution.jacobians if any(t[..., a, :END].any() for t in tables)]
        self._blocks = [[evolution.jacobians[a][k] for a in lagging] for k in range(system.steps)]
        # For each step and state: its entries, and what gives the rates and the next history.
        self._tables = [
            [(part, t[lagging, :END], t[END:]) for part, t in evolution.recurrence.at(k).tables]
            for k in range(system.steps)
        ]
        self._rates = np.zeros((len(lagging), size))
        self._product = Multiplier(evolution.jacobians[0][0])

    def forwards(self, loads: Array) -> Array:
        lines = self._rows * loads
        history, following = np.zeros((2, 4, lines.shape[1]))
        steps = zip(lines, self._tables, self._blocks, self._factors, strict=True)
        for line, tables, blocks, factors in steps:
            for part, to_rates, _ in tables:
                np.matmul(to_rates, history[:END, part], out=self._rates[:, part])
            for block, rate in zip(blocks, self._rates, strict=True):
                line -= self._rows * self._product(block, rate)
            line[:] = np.multiply(factors.solve(line), self._columns, out=history[END])
            for part, _, to_history in tables:
                np.matmul(to_history, history[:, part], out=following[:END, part])
            history, following = following, history
        return lines

    def backwards(self, loads: Array) -> Array:
        lines, transpose = np.empty_like(loads), not self._is_symmetric
        before, after = (self._rows, self._columns)[:: -1 if transpose else 1]
        carried, earlier = np.zeros((2, 4, lines.shape[1]))
        steps = zip(loads, lines, self._tables, self._blocks, self._factors, strict=True)
        for load, line, tables, blocks, factors in reversed(list(steps)):
            for part, _, to_history in tables:
                np.matmul(to_history.T, carried[:END, part], out=earlier[:, part])
            np.multiply(load + earlier[END], before, out=line)
            np.multiply(factors.solve(line, transpose=transpose), after, out=line)
            for block, rate in zip(blocks, self._rates, strict=True):
                rate[:] = self._product(block, line, transpose=True)
            for part, to_rates, _ in tables:
                earlier[:END, part] -= np.dot(to_rates.T, self._rates[:, part])
            carried, earlier = earlier, carried
        return lines


def _blocks(system: KKTSystem) -> list[Block]:
    """The matrices of which the state operator is made."""
    if system.evolution is None:
        return [system.A]
    return [block for blocks in system.evolution.jacobians.values() for block in blocks]


def _step_block(evolution: Evolution, k: int) -> Block:
    """The diagonal block of a step, without boundary conditions."""
    recurrence = evolution.recurrence.at(k)
    first, *others = (
        blocks[k].scaled(right=recurrence.coefficient(a))
        for a, blocks in evolution.jacobians.items()
    )
    for block in others:
        first = first.plus(block)
    return first
