"""Set-up work that solvers keep from one KKT system to the next."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from dolfin_sand.kkt.block import Block
from dolfin_sand.runtime.parallel import Array, Mask, everywhere, random_vector


class SolverCache:
    """Holds one instance of each class that a solver asks for.

    The systems of one problem share a cache: the steps of SQP or of an active-set loop can often
    use the multigrid hierarchy of an earlier step. Each solver declares a small dataclass with
    what it keeps, so the entries are typed, and this package need not know the solvers.
    """

    def __init__(self) -> None:
        self._entries: dict[type, object] = {}

    def entry[T](self, kind: type[T]) -> T:
        """The instance of ``kind``, which is created without arguments on first use."""
        if kind not in self._entries:
            self._entries[kind] = kind()
        return cast(T, self._entries[kind])

    def clear(self) -> None:
        """Drop all entries."""
        self._entries.clear()


class LastResult[T]:
    """What was last worked out from some blocks. Subclass it to get an entry of a cache.

    Newton's method often assembles the same Hessian again. A product with a random vector shows
    that, however the blocks are stored.
    """

    def __init__(self) -> None:
        self._marks: list[Array | Mask] = []
        self._results: list[T] = []

    def of(self, blocks: Sequence[Block], free: Mask, work_out: Callable[[], T]) -> T:
        """The result for these blocks and free entries, worked out if they are new. Collective."""
        comm = blocks[0].stored.comm.tompi4py()
        marks: list[Array | Mask] = [
            free,
            *(block @ random_vector(comm, block.sizes[1][0]) for block in blocks),
        ]
        same = len(marks) == len(self._marks) and all(map(np.array_equal, marks, self._marks))
        if not everywhere(comm, same):
            self._marks, self._results = [], []
            self._results, self._marks = [work_out()], marks
        return self._results[0]
