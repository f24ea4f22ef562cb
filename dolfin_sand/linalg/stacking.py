"""Joins AIJ blocks into one AIJ matrix. Everything is collective.

Each rank keeps its rows, block after block as in a MatNest. PETSc's own conversion gathers all
column indices on every rank.
"""

from collections.abc import Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfin_sand.linalg.indices import require_countable_entries
from dolfin_sand.linalg.matrices import csr, from_csr, on_arrays, row_numbers
from dolfin_sand.runtime.parallel import Array

type Grid = Sequence[Sequence[PETSc.Mat | None]]


def stack(
    comm: MPI.Comm,
    blocks: Grid,
    row_sizes: Sequence[int],
    column_sizes: Sequence[int],
    *,
    interleave: bool = False,
) -> PETSc.Mat:
    """A new matrix from blocks of the given local sizes; of equal ones if they ``interleave``."""
    joined = Stacking(comm, blocks, row_sizes, column_sizes, interleave=interleave)
    return from_csr(comm, sum(column_sizes), joined.pointers, joined.columns, joined.values(blocks))


class Stacking:
    """Where each entry of the blocks goes, which holds for all blocks of their sparsity.

    The arguments are those of `stack`.

    Attributes:
        pointers: With ``columns``, this rank's part of the joint sparsity.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        blocks: Grid,
        row_sizes: Sequence[int],
        column_sizes: Sequence[int],
        *,
        interleave: bool = False,
    ) -> None:
        self._comm, self._width = comm, sum(column_sizes)
        starts = np.cumsum([np.zeros(len(column_sizes), int), *comm.allgather(column_sizes)], 0)
        lengths, parts = np.zeros(sum(row_sizes), int), []
        # The last block in each place, and its entries.
        self._known: dict[tuple[int, int], tuple[PETSc.Mat, Array]] = {}
        for i, block_row in enumerate(blocks):
            first = sum(row_sizes[:i])
            rows = np.s_[i :: len(row_sizes)] if interleave else np.s_[first : first + row_sizes[i]]
            for j, block in enumerate(block_row):
                if block is None:
                    continue
                pointers, columns, values = csr(block)
                self._known[i, j] = block, values
                shifts = starts[1:, :j].sum(axis=1) + starts[:-1, j + 1 :].sum(axis=1)
                if interleave:
                    columns = columns.astype(np.int64) * len(column_sizes) + j
                elif comm.size == 1:
                    columns = columns + int(shifts[0])
                else:
                    columns = columns + shifts[np.searchsorted(starts[:, j], columns, "right") - 1]
                parts.append((rows, lengths[rows] - pointers[:-1], np.diff(pointers), columns))
                lengths[rows] += parts[-1][2]
        require_countable_entries(comm, int(lengths.sum()))
        self.pointers = np.concatenate([[0], np.cumsum(lengths)]).astype(PETSc.IntType)
        self.columns, self._places = np.empty(self.pointers[-1], PETSc.IntType), []
        for rows, offsets, counts, columns in parts:
            places = np.repeat(self.pointers[:-1][rows] + offsets, counts)
            places += np.arange(len(places))
            self.columns[places] = columns
            self._places.append(places)
        self._order = None
        if interleave or comm.size > 1:
            keys = row_numbers(self.pointers) * starts[-1].sum() + self.columns
            self._order = np.argsort(keys, kind="stable")
            self.columns = self.columns[self._order]

    def values(self, blocks: Grid) -> Array:
        """The joint entries. A block that is the last call's object must not have changed."""
        joined = np.empty(len(self.columns))
        for ((i, j), (last, values)), places in zip(self._known.items(), self._places, strict=True):
            if (block := blocks[i][j]) is not last:
                self._known[i, j] = block, (values := csr(block)[2])
            joined[places] = values
        return joined if self._order is None else joined[self._order]

    def shared_matrix(self, blocks: Grid) -> PETSc.Mat:
        """A new matrix that nobody will change. On one rank, all of them share their indices."""
        own = self.pointers, self.columns, self.values(blocks)
        if self._comm.size > 1:
            return from_csr(self._comm, self._width, *own)
        sizes = [(size, size) for size in (len(self.pointers) - 1, self._width)]
        return on_arrays(self._comm, sizes, own, (0 * own[0], own[1][:0], np.zeros(0)))
