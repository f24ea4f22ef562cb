"""The bytes of a checkpoint: a preamble, a JSON header, then tables of 64-bit words."""

import errno
import json
import os
import secrets
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NotRequired, TypedDict

from mpi4py import MPI

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.checkpoint import tables
from dolfin_sand.checkpoint.errors import Unusable, damaged
from dolfin_sand.checkpoint.tables import Words
from dolfin_sand.errors import ProblemError
from dolfin_sand.runtime.parallel import anywhere, shared_failure

# The versions that are written. Every earlier one must stay readable.
STEPPER_VERSION, ITERATE_VERSION = 2, 3
_MAGIC = b"dolfin_sand checkpoint\n\0"
# The magic, the version, and the length and the CRC-32 of the header.
_PREAMBLE = struct.Struct("<24sIII")
_WORD = np.dtype("<u8")
# How a system says that it cannot sync a folder: some network file systems do not offer it, and
# a folder without read permission cannot be opened.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES)


class TableEntry(TypedDict):
    """What the header says of a table, which has a row for each cell."""

    cells: int
    width: int
    checksum: NotRequired[int]


class FieldEntry(TableEntry):
    """What the header says of a field. That of a real space has ``values`` and no table."""

    role: str
    element: str
    basis: NotRequired[float]
    mesh: NotRequired[int]
    values: NotRequired[list[float]]


def describe(comm: MPI.Comm, table: Words) -> TableEntry:
    """The entry of a table with a row for each cell. Collective."""
    cells, checksum = comm.allreduce(len(table)), tables.ordered_checksum(comm, table)
    return {"cells": cells, "width": table.shape[1], "checksum": checksum}


def write(
    comm: MPI.Comm,
    path: str | os.PathLike[str],
    version: int,
    header: object,
    sizes: Sequence[int],
    shares: Iterable[Words],
) -> None:
    """Replace the file at once and whole, or not at all. Collective.

    Args:
        comm: The communicator.
        path: The file.
        version: That of the format.
        header: What JSON can hold. That of the first rank counts.
        sizes: The number of this rank's words in each table.
        shares: This rank's rows of each. They may be made one by one, but without communication.
    """
    # Each save has a file of its own, as another job may be saving to the same path.
    text, token = comm.bcast((json.dumps(header).encode(), secrets.token_hex(6)))
    position, starts = _PREAMBLE.size + len(text), []
    for size in sizes:
        starts.append(position + _WORD.itemsize * linalg.offset(comm, size))
        position += _WORD.itemsize * comm.allreduce(size)
    context = f"Cannot write the checkpoint {path}; an earlier one is untouched"
    with shared_failure(comm, context):
        target = Path(path).resolve()
        partial = target.with_name(f"{target.name}.{token}.partial")
    try:
        with shared_failure(comm, context):
            if comm.rank == 0:
                new_folders = [folder for folder in target.parents if not folder.exists()]
                target.parent.mkdir(parents=True, exist_ok=True)
                preamble = _PREAMBLE.pack(_MAGIC, version, len(text), zlib.crc32(text))
                partial.write_bytes(preamble + text)
        with shared_failure(comm, context), partial.open("r+b") as file:
            for start, share in zip(starts, shares, strict=True):
                file.seek(start)
                file.write(share.astype(_WORD, copy=False).tobytes())
            file.flush()
            os.fsync(file.fileno())
        with shared_failure(comm, context):
            if comm.rank == 0:
                partial.replace(target)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()
    # A new name survives a power cut only once the folder that lists it is on the disk.
    with shared_failure(comm, f"The checkpoint {path} may not have reached the disk. Save again"):
        if comm.rank == 0:
            for entry in (target, *new_folders):
                _sync(entry.parent)


class Reader:
    """An open checkpoint, whose tables are read in turn. Everything is collective.

    Attributes:
        version: That of the format.
        header: As it was written.
    """

    def __init__(self, comm: MPI.Comm, file: BinaryIO, context: str) -> None:
        self._comm, self._file, self._context = comm, file, context
        with shared_failure(comm, context):
            self.version, self.header = _read_header(file)
            self._position, self._end = file.tell(), os.fstat(file.fileno()).st_size
        seen = json.dumps([self.header, self._end])
        if anywhere(comm, seen != comm.bcast(seen)):
            raise Unusable("the ranks see different files. Put it on a file system that all share.")

    def require_words(self, count: int) -> None:
        """The tables that are still to be read must have so many words in all."""
        if (end := self._position + _WORD.itemsize * count) != self._end:
            raise damaged("it ends early" if self._end < end else "its length is wrong")

    def table(self, rows: int, width: int, checksum: int | None) -> Words:
        """This rank's even share of the rows of the next table."""
        comm, row_bytes = self._comm, _WORD.itemsize * width
        first, last = (rows * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        with shared_failure(comm, self._context):
            self._file.seek(self._position + first * row_bytes)
            words = np.frombuffer(self._file.read((last - first) * row_bytes), _WORD)
            share = words.astype(np.uint64, copy=False).reshape(last - first, width)
        self._position += rows * row_bytes
        compute = tables.checksum if self.version == 1 else tables.ordered_checksum
        if checksum is not None and compute(comm, share) != checksum:
            raise damaged("a checksum is wrong")
        return share


@contextmanager
def reading(comm: MPI.Comm, path: str | os.PathLike[str]) -> Iterator[Reader]:
    """Open a checkpoint, and add its name to whatever makes it `Unusable`. Collective."""
    context = f"Cannot load the checkpoint {path}"
    with ExitStack() as stack:
        with shared_failure(comm, context):
            file = stack.enter_context(Path(path).open("rb"))
        try:
            yield Reader(comm, file, context)
        except Unusable as reason:
            raise ProblemError(f"{context}: {reason}") from None


def _read_header(file: BinaryIO) -> tuple[int, Any]:
    """The format's version, and the header. The file is left at the first table."""
    preamble = file.read(_PREAMBLE.size)
    if not _MAGIC.startswith(preamble[: len(_MAGIC)]):
        raise Unusable(
            "it is no dolfin_sand checkpoint, or one that was altered as text. Name a file that "
            "save() wrote, and copy it in binary mode."
        )
    if len(preamble) < _PREAMBLE.size:
        raise damaged("it ends early")
    _, version, length, crc = _PREAMBLE.unpack(preamble)
    if not 1 <= version <= ITERATE_VERSION:
        raise Unusable(
            f"it has format version {version}, and this release reads 1 to {ITERATE_VERSION}. "
            "Upgrade dolfin_sand; failing that, the file is damaged."
        )
    text = file.read(min(length, os.fstat(file.fileno()).st_size))
    if zlib.crc32(text) != crc or not text:
        raise damaged("its header is corrupt")
    header = json.loads(text)
    # The CRC does not cover the version.
    if version != 1 + ("meshes" in header) + ("vectors" in header):
        raise damaged("its header is not of the version that it names")
    return version, header


def _sync(folder: Path) -> None:
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
