"""Finds a piece of the mesh on which the state equation leaves a constant free."""

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.runtime.parallel import Array, Mask, anywhere, largest, total

# What is left of a row's sum that cancels, relative to the row.
_CANCELLED = 1e-12
# A second-order operator cancels this many digits of a state only at 30,000 cells across.
_SUSPICIOUS_CANCELLATION = 1e9
# Sources balance if their sum is below this share of their sizes.
_BALANCED = 1e-8
# Each piece costs a sweep over the mesh, and the largest sources come first.
_MOST_PIECES = 10


def is_suspiciously_large(system: KKTSystem, x: KKTVector) -> bool:
    """Whether A all but annihilates the state, as after a division by a zero pivot. Collective."""
    comm, scale = system.comm, system.scaling.adjoint
    gross = largest(comm, np.abs(scale * system.A.diagonal() * x.state))
    return gross > _SUSPICIOUS_CANCELLATION * largest(comm, np.abs(scale * (system.A @ x.state)))


def floating_source(system: KKTSystem, source: Array) -> str | None:
    """Describe a piece with a net source that nothing holds and no control reaches, if any.

    This takes as many products with A as the mesh has cells across, so it is for the diagnosis
    of a solve that went wrong. Collective.

    Args:
        system: The matrix.
        source: F, or its negative, at any state of moderate size.
    """
    comm, links = system.comm, system.A.squared()
    source = system.kernels.removed(source, source)[1]
    controlled = system.B.squared() @ (1.0 * system.free_control) > 0

    def uncancelled(rows: Mask) -> Mask:
        """The columns of A whose sum over these rows is not zero."""
        sums, squares = system.A.T @ (1.0 * rows), links.T @ (1.0 * rows)
        return np.asarray(sums**2 > _CANCELLED**2 * squares)

    for field in (field for field in system.state.fields if field.nodal and not field.is_global):
        for component in range(field.block_size):
            rows = np.zeros(system.state.size, dtype=bool)
            rows[field.indices[component :: field.block_size]] = True
            rows &= system.free_state
            held = uncancelled(rows) | (controlled & rows)
            floating = rows & ~_reach(system, links, held, rows)
            for _ in range(_MOST_PIECES):
                sizes = np.abs(source) * floating
                if not (peak := largest(comm, sizes)) > 0:
                    break
                seed = _first(system, sizes == peak)
                piece = _reach(system, links, seed, floating)
                net, gross = total(comm, source[piece]), total(comm, sizes[piece])
                if abs(net) > _BALANCED * gross and not anywhere(comm, uncancelled(piece)):
                    nodes = np.flatnonzero(seed[field.indices]) // field.block_size
                    point = comm.allreduce(field.points()[nodes].sum(axis=0))
                    return (
                        f"the piece of the mesh round ({', '.join(f'{x:.4g}' for x in point)}) "
                        "floats. No Dirichlet condition holds it and no control reaches it, but a "
                        "net source acts on it. Give it a boundary condition, or join it to the "
                        "rest of the mesh"
                    )
                floating &= ~piece
    return None


def _first(system: KKTSystem, flags: Mask) -> Mask:
    """The first flagged entry on all ranks, alone."""
    before = linalg.offset(system.comm, int(flags.sum()))
    return np.asarray(flags & (before + np.cumsum(flags) == 1))


def _reach(system: KKTSystem, links: Block, start: Mask, within: Mask) -> Mask:
    """The entries to which a path of nonzero links leads from ``start``."""
    reached, front = start.copy(), start
    while anywhere(system.comm, front):
        front = (links @ (1.0 * front) > 0) & within & ~reached
        reached |= front
    return reached
