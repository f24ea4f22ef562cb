"""Files that appear whole or not at all, so that a full disk spoils no earlier one."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import BinaryIO


def partial_name() -> str:
    """A name for unfinished work, which no other job in the same folder takes."""
    return f".{secrets.token_hex(8)}.partial"


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A buffer that takes the place of a file at the end of the block. Not collective.

    It is in memory since some encoders, as Pillow's for JPEG, overlook a write that fell short.

    Raises:
        OSError: The file cannot be written. An earlier one is untouched.
    """
    yield (buffer := BytesIO())
    target = Path(path).resolve()
    partial = target.with_name(partial_name())
    try:
        with partial.open("xb") as file:
            file.write(buffer.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
