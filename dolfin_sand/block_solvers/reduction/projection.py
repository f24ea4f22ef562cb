"""The blocks of a horizon, projected on a basis in space. Everything is collective."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.evolution import Recurrence
from dolfin_sand.kkt.time_block import TimeBlock
from dolfin_sand.kkt.time_factors import Row, Steps, Weights, composed
from dolfin_sand.runtime.parallel import Array, anywhere, everywhere


class Term(NamedTuple):
    """A summand of a block, which acts within each step on rows of the scheme's table.

    Attributes:
        left: The row that it is tested with; None for the step's unknown itself.
        right: The row that it multiplies.
        steps: For each step, a factor and an array that other steps may share; None for zero.
    """

    left: int | None
    right: int | None
    steps: list[tuple[float, Array] | None]


def recurrences_in(*blocks: Block) -> list[Recurrence] | None:
    """Those of the blocks' rows; None if anything else joins their steps."""
    found: dict[int, Recurrence] = {}
    for block in blocks:
        assert isinstance(block, TimeBlock)
        for factor in (factor for term in block.terms() for factor in term):
            if isinstance(factor, Row):
                found[id(factor.recurrence)] = factor.recurrence
            elif not isinstance(factor, Steps | Weights):
                return None
    return list(found.values())


class Projection:
    """Projects blocks on some shapes. Those that an active set leaves alone are projected once.

    Args:
        comm: The communicator.
        rows: The shapes, field after field.
        counts: How many of them each field has.
    """

    def __init__(self, comm: MPI.Comm, rows: Array, counts: Sequence[int]) -> None:
        self._comm, self._rows, self.counts = comm, rows, counts
        self._last: dict[str, tuple[Block, list[Term]]] = {}

    def between(self, name: str, block: Block) -> list[Term]:
        """The terms of a square block, with the shapes on both sides."""
        return self._remembered(name, block, self._between)

    def tested(self, name: str, block: Block) -> list[Term]:
        """Those of any block, with the shapes on their left alone."""
        return self._remembered(name, block, lambda part: _images(self._comm, part, self._rows))

    def _remembered(
        self, name: str, block: Block, reduce: Callable[[Block | Array], Array]
    ) -> list[Term]:
        if name not in self._last or not _are_equal(self._comm, self._last[name][0], block):
            self._last[name] = block, list(_terms(block, reduce))
        return self._last[name][1]

    def _between(self, part: Block | Array) -> Array:
        comm, rows = self._comm, self._rows
        if not isinstance(part, Block):
            return np.asarray(comm.allreduce(weighted_products(rows, part)))
        return np.asarray(comm.allreduce(_images(comm, part, rows) @ rows.T))


def weighted_products(rows: Array, weights: Array) -> Array:
    """This rank's share of rows · diag(weights) · rowsᵀ."""
    if (weights < 0).any():
        return np.asarray((rows * weights) @ rows.T)
    # The product of an array with its own transpose takes half the time.
    scaled = rows * np.sqrt(weights)
    return np.asarray(scaled @ scaled.T)


def _terms(block: Block, reduce: Callable[[Block | Array], Array]) -> Iterator[Term]:
    assert isinstance(block, TimeBlock)
    comm = block.stored.comm.tompi4py()
    for term in block.terms():
        # The weights outside of a row are the same in all steps, so they commute with it.
        rows = {factor.transposed: factor.row for factor in term if isinstance(factor, Row)}
        within = [factor for factor in term if not isinstance(factor, Row)]
        steps: list[tuple[float, Array] | None] = []
        last: tuple[Block | Array, Array] | None = None
        for k in range(block.steps):
            factor, part = _unit(comm, [factor.at(k) for factor in within], block.identity)
            if part is not None and (last is None or not _are_equal(comm, part, last[0])):
                last = part, reduce(part)
            steps.append(None if part is None or last is None else (factor, last[1]))
        yield Term(rows.get(True), rows.get(False), steps)


def _unit(
    comm: MPI.Comm, parts: Sequence[Block | Array | None], identity: Callable[[], Block]
) -> tuple[float, Block | Array | None]:
    """The product, as a factor and a block without one or a diagonal; None for zero."""
    if all(isinstance(part, np.ndarray) for part in parts):
        diagonal = np.prod(np.array(parts), axis=0)
        return 1.0, diagonal if anywhere(comm, diagonal) else None
    if (block := composed(parts, identity)) is None:
        return 0.0, None
    return block.factor, Block(block.stored, 1.0, block.left, block.right, block.transposed)


def _are_equal(comm: MPI.Comm, first: Block | Array, second: Block | Array) -> bool:
    if isinstance(first, Block) and isinstance(second, Block):
        return everywhere(comm, first.equals(second))
    return everywhere(comm, np.array_equal(np.asarray(first), np.asarray(second)))


def _images(comm: MPI.Comm, block: Block | Array, rows: Array) -> Array:
    """Each row times the block."""
    if not isinstance(block, Block):
        return rows * block
    stored = block.stored if block.transposed else linalg.transposed(block.stored)
    multiply = linalg.ManyProducts(comm, linalg.csr(stored), rows.shape[1])
    with multiply(rows if block.left is None else rows * block.left) as images:
        return images * (1.0 if block.right is None else block.right)
