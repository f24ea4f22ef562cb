"""Frees PETSc objects and communicators, whether or not a problem is ever destroyed.

Destroying a parallel PETSc object is collective, and Python's ranks drop objects at different
times. So petsc4py only marks them as garbage, on their communicator, until all ranks ask for a
clean-up there. Each mesh has its own communicator, which nobody would visit again once its problem
is gone; and MPI has only about 2000. So those communicators are remembered here.
"""

import gc
import math
import time
import weakref
from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

from dolfin_sand.runtime.parallel import anywhere, everywhere

# Python's collector counts objects, not their memory or communicators, so it may leave the
# reference cycles of hundreds of problems standing. It is run before a new problem while that takes
# this share of the time at most, which frees each large problem before the next,
_COLLECTOR_SHARE = 0.02
# and in any case after this many problems. A small one holds up to 30 communicators.
_MOST_PILED_UP = 24


@dataclass
class _Collector:
    """When Python's collector may next be run, and the number of problems since it last was."""

    due: float = -math.inf
    problems: int = 0


_collector = _Collector()
_contexts: weakref.WeakValueDictionary[int, object] = weakref.WeakValueDictionary()
# An empty vector on each mesh of a problem, so that PETSc keeps its communicator meanwhile.
_anchors: weakref.WeakKeyDictionary[object, list[PETSc.Vec]] = weakref.WeakKeyDictionary()
# PETSc's own duplicates of the meshes' communicators, under numbers on which their ranks agree.
_communicators: dict[int, MPI.Comm] = {}


def _forget(_: MPI.Comm, __: int, number: int, table: dict[int, MPI.Comm] = _communicators) -> None:
    # The table is an argument, as this may run while Python exits and has cleared the module.
    table.pop(number, None)


# MPI calls `_forget` when PETSc frees a communicator, which it does with the last object on it.
_NUMBER = MPI.Comm.Create_keyval(delete_fn=_forget)


def tracked_context[T](context: T) -> T:
    """Every Python context that a PETSc object will own must pass through here.

    PETSc loses whatever is marked as garbage during a clean-up. That would be every matrix and
    vector in the context of a destroyed object, so `collect` holds the contexts until it is over.
    """
    _contexts[id(context)] = context
    return context


def collect(comm: MPI.Comm) -> None:
    """Destroy the PETSc objects on this communicator that all ranks have dropped. Collective."""
    while comm.size > 1 and anywhere(comm, _clean_up(comm)):
        pass


def watch(owner: object, comms: Sequence[MPI.Comm]) -> None:
    """Free what earlier problems have left, and remember the communicators of a new one.

    Collective on each communicator.

    Args:
        owner: What lives as long as the new problem makes PETSc objects.
        comms: Those of its meshes. The first is the problem's own.
    """
    _break_cycles()
    collect_all(comms[0])
    anchors = _anchors[owner] = [PETSc.Vec().create(comm) for comm in comms if comm.size > 1]
    for anchor in anchors:
        # A view that does not own the handle; the anchor keeps that valid.
        inner = anchor.comm.tompi4py()
        if anywhere(inner, inner.Get_attr(_NUMBER) is None):
            number = inner.allreduce(max(_communicators, default=0), MPI.MAX) + 1
            inner.Set_attr(_NUMBER, number)
            _communicators[number] = inner


def collect_all(comm: MPI.Comm) -> None:
    """Like `collect`, on the mesh of any problem that had the same ranks. Collective."""
    if comm.size == 1:
        return
    alike = {
        number
        for number, other in list(_communicators.items())
        if comm.Compare(other) in (MPI.IDENT, MPI.CONGRUENT)
    }
    numbers, more = sorted(set.intersection(*comm.allgather(alike))), True
    while more:
        # A clean-up may free the communicator of another mesh, or add to its garbage.
        freed = [
            _clean_up(_communicators[number])
            for number in numbers
            if everywhere(comm, number in _communicators)
        ]
        more = anywhere(comm, freed)


def _clean_up(comm: MPI.Comm) -> bool:
    """Whether a context was freed, which may have made new garbage."""
    held = list(_contexts.values())
    count = len(held)
    PETSc.garbage_cleanup(comm)
    del held
    return len(_contexts) < count


def _break_cycles() -> None:
    """Run Python's collector if earlier problems may be waiting for it. Ranks need not agree."""
    start = time.perf_counter()
    if not _anchors:
        _collector.problems = 0
    if _collector.problems >= (1 if start >= _collector.due else _MOST_PILED_UP):
        gc.collect()
        _collector.due = start + (time.perf_counter() - start) / _COLLECTOR_SHARE
        _collector.problems = 0
    _collector.problems += 1
