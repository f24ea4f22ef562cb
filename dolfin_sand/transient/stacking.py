"""The blocks of a horizon, from those of its steps. No spatial matrix is copied."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.fem.assembler import RawBlocks
from dolfin_sand.fem.derivative_blocks import operands_of
from dolfin_sand.fem.operand_maps import OperandMaps
from dolfin_sand.fem.variables import CONTROL, Operand
from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.evolution import END, Evolution
from dolfin_sand.kkt.periodic import PeriodicRecurrence
from dolfin_sand.kkt.time_block import TimeBlock
from dolfin_sand.kkt.time_factors import Broadcast, Product, Row, Steps, transposed
from dolfin_sand.runtime.parallel import Array
from dolfin_sand.transient.dynamics import Dynamics
from dolfin_sand.transient.periodic import require_rates_everywhere
from dolfin_sand.transient.timeline import Timeline

type Found = Mapping[str, Block]


class Stacker:
    """Returns the same objects for as long as the steps' blocks are the same. Collective.

    A horizon of one step gets ordinary blocks, so that every stationary method applies to it.

    Args:
        dynamics: The forms and the scheme.
        timeline: The steps.
        weights: Those of each step's equation and objective.
    """

    def __init__(self, dynamics: Dynamics, timeline: Timeline, weights: Array) -> None:
        self._dynamics, self._timeline, self._weights = dynamics, timeline, weights
        self._steps, (n, m) = timeline.steps, (layout.size for layout in dynamics.layouts)
        self._shapes = {"W": (n, n), "A": (n, n), "R": (m, m), "B": (n, m), "C": (n, m)}
        self.maps = OperandMaps(self._steps, (n, m), timeline.summands)
        self._last: tuple[Any, RawBlocks] | None = None
        self._kept: dict[str, tuple[object, Block]] = {}
        self._units: dict[tuple[Any, ...], Block] = {}
        self._last_map: tuple[Any, Block] | None = None

    def substitution(self, maps: Sequence[Block | None]) -> Block | None:
        """T for the horizon."""
        if maps[-1] is None or self._steps == 1:
            return maps[-1]
        if self._last_map is None or self._last_map[0] != maps:
            shape, summands = self._shapes["B"], self.maps.summands(Operand(CONTROL, 0), False)
            terms = [[Steps(maps, shape), *term] for _, term in summands]
            self._last_map = maps, self._block(terms, shape)
        return self._last_map[1]

    def end_values(self) -> Block:
        """The map from the unknowns to the states at the steps' ends."""
        return self._block([self._timeline.row(END)], self._shapes["W"])

    def blocks(self, running: Sequence[Found], terminal: Found, exact: bool) -> RawBlocks:
        """The blocks, given those within each step and those of the terminal objective."""
        if self._last is not None and self._last[0] == (running, terminal):
            return self._last[1]
        self._last = None
        dynamics, shapes = self._dynamics, self._shapes
        terms: dict[str, list[Product]] = {letter: [] for letter in shapes}
        jacobians: dict[int, list[Block]] = {}
        sources: dict[str, list[Block | None]] = {letter: [] for letter in shapes}
        for name, blocks, found in self._all_terms(running, terminal):
            for letter, term in found:
                terms[letter].append(term)
                sources[letter] += [step.get(name) for step in (*running, terminal)]
            if name[0] == "A":
                jacobians[int(name[1])] = [block for block in blocks if block is not None]
        W, A, R, B = self._renewed(terms, sources, exact)
        parts = [i for i in (dynamics.running, dynamics.terminal) if i is not None]
        evolution = None
        if self._steps > 1:
            state, control = (layout.space for layout in dynamics.layouts)
            # Row 0 only takes away what a periodic midpoint rule cannot see.
            others = ([f for f in term if not isinstance(f, Row) or f.row] for term in terms["W"])
            local, timeline = all(len(factors) == 1 for factors in others), self._timeline
            evolution = Evolution(
                timeline.recurrence,
                jacobians,
                state,
                control,
                timeline.sizes,
                local,
                dynamics.parameters,
            )
            if (
                isinstance(timeline.recurrence, PeriodicRecurrence)
                and timeline.recurrence.alternates
            ):
                require_rates_everywhere(dynamics, jacobians)
        raw = RawBlocks(
            W=W,
            R=R,
            A=A,
            B=B,
            C=self._block(terms["C"], shapes["C"]) if terms["C"] else None,
            mass_observation=all(compiled.mass_like("W", exact) for compiled in parts),
            mass_regularization=all(compiled.mass_like("R", exact) for compiled in parts),
            evolution=evolution,
        )
        self._last = (running, terminal), raw
        return raw

    def control_block(self, running: Sequence[Found], terminal: Found) -> Block | None:
        """R alone, from blocks between controls; None if there are none."""
        terms = [term for _, _, found in self._all_terms(running, terminal) for _, term in found]
        return self._block(terms, self._shapes["R"]) if terms else None

    def _renewed(
        self, terms: Mapping[str, list[Product]], sources: Mapping[str, object], exact: bool
    ) -> list[Block]:
        """W, A, R and B. Newton's method leaves some as they were, with what they have cached."""
        blocks, shared = {}, dict(self._units)
        for letter in "WARB":
            own, block = self._kept.get(letter, (None, None))
            if block is None or own != sources[letter]:
                block = self._shared(terms[letter], self._shapes[letter], shared)
            blocks[letter] = block
        if not exact:
            self._kept = {letter: (sources[letter], block) for letter, block in blocks.items()}
            used = {id(block.stored) for block in blocks.values()}
            self._units = {key: unit for key, unit in shared.items() if id(unit.stored) in used}
        return list(blocks.values())

    def _all_terms(
        self, running: Sequence[Found], terminal: Found
    ) -> Iterator[tuple[str, list[Block | None], Iterator[tuple[str, Product]]]]:
        """For each name, its weighted block in each step, and its `_terms`."""
        padded: list[Found] = [*[{}] * (self._steps - 1), terminal]
        for found, weights in ((running, self._weights), (padded, np.ones(self._steps))):
            for name in found[-1]:
                blocks = [
                    step[name].scaled(factor=float(weight)) if name in step else None
                    for step, weight in zip(found, weights, strict=True)
                ]
                yield name, blocks, self._terms(name, blocks, at_end=found is padded)

    def _terms(
        self, name: str, blocks: Sequence[Block | None], at_end: bool
    ) -> Iterator[tuple[str, Product]]:
        """What the blocks between two operands add to those between the horizon's vectors."""
        (rows, columns), steps = operands_of(name), Steps(blocks, self._shapes[name[0]])
        right = self.maps.summands(columns, at_end)
        if rows is None:
            yield from (("AB"[side], [steps, *term]) for side, term in right)
            return
        for (i, before), (j, after) in product(self.maps.summands(rows, at_end), right):
            term = self._added_up([*transposed(before), steps, *after])
            if i <= j:
                yield "WCR"[i + j], term
            if i >= j and rows != columns:
                yield "WCR"[i + j], transposed(term)

    def _added_up(self, term: Product) -> Product:
        """A term between the parameters as one matrix, whose diagonal is then known."""
        match term:
            case [Broadcast(), Steps() as steps, Broadcast(kept=kept)]:
                factors: dict[int, Block] = {}
                for block in filter(None, steps.blocks):
                    earlier = factors.get(id(block.stored))
                    factor = block.factor + (earlier.factor if earlier else 0.0)
                    factors[id(block.stored)] = replace(block, factor=factor)
                first, *others = factors.values()
                matrix = first.assemble()
                for block in others:
                    alike = first.pattern is not None and block.pattern == first.pattern
                    linalg.add(matrix, block.assemble(), alike=alike)
                total = Block(matrix).scaled(1.0 * kept, 1.0 * kept)
                return [Steps([total, *[None] * (self._steps - 1)], steps.shape)]
        return term

    def _shared(
        self, terms: list[Product], shape: tuple[int, int], shared: dict[tuple[Any, ...], Block]
    ) -> Block:
        """The sum. Multiples of one sequence of matrices get one stored matrix, as in space."""
        (first, *rest), *others = terms
        if others or rest or not isinstance(first, Steps) or self._steps == 1:
            return self._block(terms, shape)
        blocks = [block for block in first.blocks if block is not None]
        if len(blocks) < self._steps:
            return self._block(terms, shape)
        factor = blocks[0].factor
        key = tuple((id(block.stored), float(f"{block.factor / factor:.14e}")) for block in blocks)
        if key not in shared:
            unit = Steps([block.scaled(factor=1 / factor) for block in blocks], shape)
            shared[key] = self._block([[unit]], shape)
        return shared[key].scaled(factor=factor)

    def _block(self, terms: Sequence[Product], shape: tuple[int, int]) -> Block:
        block = TimeBlock.of(self._dynamics.comm, terms, self._steps, shape)
        return block if self._steps > 1 else block.at(0)
