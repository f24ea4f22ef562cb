"""Reductions over ranks, any of which may hold no data. All are collective."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfin_sand.errors import ProblemError

type Array = npt.NDArray[np.floating]
type Mask = npt.NDArray[np.bool_]
type Indices = npt.NDArray[np.integer]


def total(comm: MPI.Comm, values: npt.ArrayLike) -> float:
    """Sum of all ranks' values."""
    own = float(values if isinstance(values, float) else np.asarray(values).sum())
    return own if comm.size == 1 else float(comm.allreduce(own))


def dot(comm: MPI.Comm, left: Array, right: Array) -> float:
    """Euclidean inner product of two distributed vectors."""
    return total(comm, left @ right)


def norm(comm: MPI.Comm, values: Array) -> float:
    """Euclidean norm of a distributed vector."""
    return dot(comm, values, values) ** 0.5


def largest(comm: MPI.Comm, values: npt.ArrayLike) -> float:
    """Maximum of all ranks' values; −∞ if there are none, and NaN if one is."""
    own = np.asarray(values, float).max(initial=-np.inf)
    if comm.size == 1:
        return float(own)
    # MPI's maximum, like Python's, keeps or drops a NaN by the order of the ranks.
    pair = np.array([np.fmax(own, -np.inf), np.isnan(own)])
    comm.Allreduce(MPI.IN_PLACE, pair, MPI.MAX)
    return np.nan if pair[1] else float(pair[0])


def smallest(comm: MPI.Comm, values: npt.ArrayLike) -> float:
    """Minimum of all ranks' values; ∞ if there are none, and NaN if one is."""
    return -largest(comm, np.negative(values))


def anywhere(comm: MPI.Comm, flags: npt.ArrayLike) -> bool:
    """Whether any rank has a true or nonzero entry."""
    own = flags if isinstance(flags, bool) else bool(np.asarray(flags).any())
    return own if comm.size == 1 else bool(comm.allreduce(own, MPI.LOR))


def everywhere(comm: MPI.Comm, flags: npt.ArrayLike) -> bool:
    """Whether every entry on every rank is true."""
    return not anywhere(comm, not flags if isinstance(flags, bool) else np.logical_not(flags))


def random_vector(comm: MPI.Comm, size: int, seed: int = 0) -> Array:
    """This rank's part of a reproducible vector with entries in [−1, 1)."""
    return np.random.default_rng([seed, comm.rank]).uniform(-1.0, 1.0, size)


@contextmanager
def shared_failure(comm: MPI.Comm, context: str) -> Iterator[None]:
    """Run rank-local code; if it raises on any rank, raise a ProblemError on all."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    message = None if failure is None else f"{context}: {failure}"
    if anywhere(comm, failure is not None):
        raise ProblemError(next(m for m in comm.allgather(message) if m)) from failure
