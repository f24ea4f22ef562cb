"""Tables of 64-bit words whose rows are spread over the ranks: hashes, checksums and look-ups."""

from typing import cast

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfin_sand.runtime.parallel import Indices, anywhere

type Words = npt.NDArray[np.uint64]


def digest(table: Words) -> Words:
    """A hash of each row, by the finaliser of SplitMix64. It is part of the file format."""
    state = np.zeros(len(table), dtype=np.uint64)
    for column in table.T:
        state = state + column + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state


def checksum(comm: MPI.Comm, table: Words) -> int:
    """The sum of the hashes of all ranks' rows, modulo 2⁶⁴. Collective."""
    return int(comm.allreduce(int(digest(table).sum(dtype=np.uint64)))) % 2**64


def ordered_checksum(comm: MPI.Comm, table: Words) -> int:
    """With each row's number, as the rows of different tables belong together by position."""
    return checksum(comm, np.column_stack([row_numbers(comm, len(table)), table]))


def rows_at(comm: MPI.Comm, table: Words, numbers: Words) -> Words:
    """The rows with these global numbers, from whichever rank has them. Collective."""
    return look_up(comm, row_numbers(comm, len(table)), table, numbers)[1]


def row_numbers(comm: MPI.Comm, count: int) -> Words:
    """The global numbers of this rank's rows, if the ranks' rows follow each other. Collective."""
    end = cast(MPI.Intracomm, comm).scan(count)
    return np.arange(end - count, end, dtype=np.uint64)


def look_up(comm: MPI.Comm, keys: Words, table: Words, wanted: Words) -> tuple[Indices, Words]:
    """Find all rows, on any rank, that have one of the wanted keys. Collective.

    Rows and questions meet on the rank that their key names, so no rank holds the whole table.

    Args:
        comm: The communicator.
        keys: One for each of this rank's rows. They need not be unique.
        table: This rank's rows.
        wanted: The keys that this rank asks for.

    Returns:
        For each row found, in ascending order, the position of its key in ``wanted``; and the rows.
    """
    held_keys, held = (np.concatenate(_send(comm, keys, part)) for part in (keys, table))
    order = np.argsort(held_keys, kind="stable")
    held_keys = held_keys[order]
    answers = []
    for questions in _send(comm, wanted, np.column_stack([wanted, _numbers(len(wanted))])):
        first, last = (np.searchsorted(held_keys, questions[:, 0], s) for s in ("left", "right"))
        counts = last - first
        rows = np.repeat(last - np.cumsum(counts), counts) + np.arange(counts.sum())
        answers.append((np.repeat(questions[:, 1], counts), held[order[rows]]))
    positions, found = map(np.concatenate, zip(*_exchange(comm, answers), strict=True))
    order = np.argsort(positions, kind="stable")
    return positions[order].astype(np.int64), found[order]


def has_duplicates(comm: MPI.Comm, keys: Words) -> bool:
    """Whether a key occurs twice, on one rank or on two. Collective."""
    arrived = np.sort(np.concatenate(_send(comm, keys, keys)))
    return anywhere(comm, arrived[1:] == arrived[:-1])


def _numbers(count: int) -> Words:
    return np.arange(count, dtype=np.uint64)


def _send(comm: MPI.Comm, keys: Words, rows: Words) -> list[Words]:
    """Send each row to the rank that its key names; return what each rank sent here."""
    owners = keys % np.uint64(comm.size)
    return _exchange(comm, [rows[owners == rank] for rank in range(comm.size)])


def _exchange[T](comm: MPI.Comm, parcels: list[T]) -> list[T]:
    # A rank's own parcel need not be pickled.
    arrived = comm.alltoall([None if i == comm.rank else p for i, p in enumerate(parcels)])
    arrived[comm.rank] = parcels[comm.rank]
    return arrived
