"""What PETSc's integers can count. With 32 bits they run out long before a cluster's memory."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfin_sand.errors import ProblemError
from dolfin_sand.runtime.parallel import largest

_LIMIT = int(np.iinfo(PETSc.IntType).max)
_REMEDY = "PETSc and DOLFINx that are built with 64-bit indices"


def require_countable(unknowns: int) -> None:
    """Refuse a system with so many unknowns on all ranks together."""
    if unknowns > _LIMIT:
        raise ProblemError(
            f"The optimality system has {unknowns:.3g} unknowns or more, and this PETSc's "
            f"{_LIMIT.bit_length() + 1}-bit indices overflow at {_LIMIT:.3g}, however many ranks "
            f"or GB of memory there are. Take fewer steps or cells, SequentialStepper, or "
            f"{_REMEDY}."
        )


def require_countable_entries(comm: MPI.Comm, entries: int) -> None:
    """Refuse a matrix with so many entries on this rank. Collective."""
    if (most := largest(comm, entries)) > _LIMIT:
        raise ProblemError(
            f"A matrix has {most:.3g} entries on one rank, and this PETSc can count {_LIMIT:.3g}. "
            f"Take more ranks, or {_REMEDY}."
        )
