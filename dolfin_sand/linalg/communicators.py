"""A count of the MPI communicators that live solvers hold.

External packages duplicate the communicator for each matrix, and MPICH has only 2048 for a
process. A nonlinear horizon with a solver for each of its steps could use them all up.
"""

from weakref import WeakKeyDictionary

from mpi4py import MPI

from dolfin_sand.runtime.parallel import largest

# What one solver takes, by factorisation package or PC type; counted with MPICH and PETSc 3.25.
TAKEN_BY = {"mumps": 5, "superlu_dist": 4, "hypre": 2, "redundant": 2 + 5}
# From here on, the defaults prefer solvers that take none.
_SCARCE = 300
# From here on, no solver keeps any between its solves. The rest is for DOLFINx and the user, and
# for solvers that have been dropped but not yet collected.
_EXHAUSTED = 800

_holders: WeakKeyDictionary[object, int] = WeakKeyDictionary()


def hold(holder: object, number: int) -> None:
    """Count that many communicators for as long as ``holder`` lives."""
    if number:
        _holders[holder] = number


def count() -> int:
    """What the live solvers hold on this rank."""
    return sum(_holders.values())


def held(comm: MPI.Comm) -> int:
    """The most that any rank holds. Collective."""
    return int(largest(comm, count()))


def are_scarce(comm: MPI.Comm) -> bool:
    """Whether a new solver should do without communicators if it can. Collective."""
    return held(comm) >= _SCARCE


def suffice_for(comm: MPI.Comm, factorizations: int) -> bool:
    """Whether so many more parallel factorisations can keep theirs. Collective."""
    return held(comm) + factorizations * TAKEN_BY["mumps"] < _EXHAUSTED


def are_exhausted(comm: MPI.Comm) -> bool:
    """Whether a new solver must give its communicators back after use. Collective."""
    return held(comm) >= _EXHAUSTED
