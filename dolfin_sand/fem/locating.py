"""Finds the cells of a distributed mesh that hold given points."""

from typing import NamedTuple

import numpy as np
from dolfinx import mesh

from dolfin_sand.fem.box_search import PointTree
from dolfin_sand.fem.cell_maps import CellMaps
from dolfin_sand.runtime.parallel import Array, Indices, Mask

# Of the cells that share a point, the one that lies lowest along this direction has it. No mesh
# is aligned with it, so the choice does not depend on the numbering or the ranks.
_TIE_BREAKER = np.array([1.0, 2**-0.5, 3**-0.5])


class Located(NamedTuple):
    """The points that this rank's cells hold, and which of its own points nobody holds.

    Attributes:
        ranks: For each point that is held here, the rank that gave it, in ascending order.
        numbers: Its place among that rank's points.
        cells: Its cell.
        reference: Its coordinates in the reference cell.
        missing: For each of this rank's own points, whether it lies outside the mesh.
    """

    ranks: Indices
    numbers: Indices
    cells: Indices
    reference: Array
    missing: Mask


def locate(domain: mesh.Mesh, points: Array) -> Located:
    """Give each point to one cell. Each rank brings its own points, as (n, 3). Collective.

    A point travels only to the ranks whose boxes hold it.
    """
    comm, owned = domain.comm, np.arange(domain.topology.index_map(domain.topology.dim).size_local)
    boxes = [maps.boxes() for _, maps in CellMaps.in_batches(domain, owned)]
    low, high = np.concatenate([np.zeros((2, 0, 3)), *boxes], axis=1)
    own_box = low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)
    hosts, asked = PointTree(points).within(*np.stack(comm.allgather(own_box), axis=1))
    by_host = np.split(asked, np.searchsorted(hosts, np.arange(1, comm.size)))
    received = comm.alltoall([(numbers, points[numbers]) for numbers in by_host])
    counts = [len(numbers) for numbers, _ in received]
    numbers, guests = (np.concatenate(parts) for parts in zip(*received, strict=True))

    cells, which = PointTree(guests).within(low, high)
    reference, keys = np.zeros((len(cells), domain.topology.dim)), np.zeros(len(cells))
    for part, maps in CellMaps.in_batches(domain, cells):
        reference[part], inside = maps.pull_back(guests[which[part]])
        heights = ((maps.origins + maps.nodes.mean(axis=1)) * _TIE_BREAKER).sum(axis=1)
        keys[part] = np.where(inside, heights, np.inf)
    best = _lowest(which, keys)
    offers = np.full(len(guests), np.inf)
    offers[which[best]] = keys[best]

    offered = np.concatenate(comm.alltoall(np.split(offers, np.cumsum(counts)[:-1])))
    taken = np.zeros(len(asked), bool)
    taken[_lowest(asked, offered)] = True
    replies = np.split(taken, np.cumsum([len(numbers) for numbers in by_host])[:-1])
    won = np.concatenate(comm.alltoall(replies))
    best, missing = best[won[which[best]]], np.ones(len(points), bool)
    missing[asked[taken]] = False
    ranks = np.repeat(np.arange(comm.size), counts)
    return Located(ranks[won], numbers[won], cells[best], reference[best], missing)


def _lowest(groups: Indices, keys: Array) -> Indices:
    """For each group that has a finite key, in ascending order, the index of its lowest."""
    finite = np.flatnonzero(np.isfinite(keys))
    order = finite[np.lexsort((keys[finite], groups[finite]))]
    return np.asarray(order[np.diff(groups[order], prepend=-1) > 0])
