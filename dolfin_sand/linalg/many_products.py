"""Products of one sparse matrix with many vectors, such as those of all time steps."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfin_sand.linalg.matrices import CSR, from_csr
from dolfin_sand.runtime.parallel import Array, Indices

# PETSc takes its own tags from the largest downwards.
_TAG = 0


class ManyProducts:
    """Reads the matrix once for several vectors, which takes half as long as a loop. Collective.

    PETSc's parallel product with a dense matrix repeats its set-up for each new array, and fails
    where a rank has no rows. So the entries of other ranks are fetched here, and PETSc multiplies
    on each rank alone.

    Args:
        comm: The communicator.
        rows: This rank's, with global columns.
        size: The number of columns that it owns.
    """

    def __init__(self, comm: MPI.Comm, rows: CSR, size: int) -> None:
        pointers, columns, values = rows
        starts = np.cumsum([0, *comm.allgather(size)])
        local = columns - starts[comm.rank]
        own = (local >= 0) & (local < size)
        ghosts, places = np.unique(columns[~own], return_inverse=True)
        counts = np.concatenate([[0], np.cumsum(own)])[pointers]
        # Messages go over PETSc's duplicate of the communicator, where they cannot meet the user's.
        # It lasts as long as an object on it.
        self._anchor, self._rows = PETSc.Vec().create(comm), len(pointers) - 1
        self._comm = self._anchor.comm.tompi4py()
        self._own = from_csr(MPI.COMM_SELF, size, counts, local[own], values[own])
        # Only the few rows that reach other ranks.
        lengths = np.diff(pointers - counts)
        self._reaching = np.flatnonzero(lengths)
        pointers = np.concatenate([[0], np.cumsum(lengths[self._reaching])])
        self._remote = from_csr(MPI.COMM_SELF, len(ghosts), pointers, places, values[~own])
        wanted = np.split(ghosts, np.searchsorted(ghosts, starts[1:-1]))
        self._receives = [(rank, len(part)) for rank, part in enumerate(wanted) if len(part)]
        self._sends: list[tuple[int, Indices]] = [
            (rank, part - starts[comm.rank])
            for rank, part in enumerate(comm.alltoall(wanted))
            if len(part)
        ]

    @contextmanager
    def __call__(self, lines: Array) -> Iterator[Array]:
        """The product with each line of an array, as the lines of one that lasts for the block."""
        comm = self._comm
        arriving = [np.empty((len(lines), count)) for _, count in self._receives]
        leaving = [lines.take(entries, axis=1) for _, entries in self._sends]
        requests = [
            comm.Irecv(a, rank, _TAG) for a, (rank, _) in zip(arriving, self._receives, strict=True)
        ]
        requests += [
            comm.Isend(a, rank, _TAG) for a, (rank, _) in zip(leaving, self._sends, strict=True)
        ]
        with _product(self._own, lines) as images:
            MPI.Request.Waitall(requests)
            if arriving:
                with _product(self._remote, np.concatenate(arriving, axis=1)) as rest:
                    images[:, self._reaching] += rest
            yield images


@contextmanager
def _product(matrix: PETSc.Mat, lines: Array) -> Iterator[Array]:
    rows, columns = matrix.getSize()
    if not rows or not columns:
        yield np.zeros((len(lines), rows))
        return
    array = np.require(lines, float, ["C", "W"]).ravel()
    vectors = PETSc.Mat().createDense((columns, len(lines)), array=array, comm=PETSc.COMM_SELF)
    images = matrix.matMult(vectors)
    yield images.getDenseArray().T
    images.destroy()
    vectors.destroy()
