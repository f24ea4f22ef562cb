"""Recognises the stored cells in a mesh that is numbered and partitioned in another way.

Coordinates may differ by rounding from run to run, and the cells of one mesh may differ in size by
many orders of magnitude. So each cell is filed under the box that holds its centre, in a grid as
fine as the cell itself. That only proposes candidates; comparing their corners decides.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import mesh

from dolfin_sand.checkpoint import tables
from dolfin_sand.checkpoint.errors import mismatch, require_equal
from dolfin_sand.checkpoint.tables import Words
from dolfin_sand.runtime import compatibility
from dolfin_sand.runtime.parallel import Array, Indices, anywhere, largest

# A cell's size is the least distance between two of its corners. A corner may be off by this share
# of it, which is the accuracy of a solve,
_SIZE_TOLERANCE = 1e-6
# or by this share of the largest coordinate, which covers a text file with 15 digits,
_COORDINATE_TOLERANCE = 1e-14
# but never by more than this share of the size, so that no corner is taken for another.
_LARGEST_TOLERANCE = 1e-2
# Points have no size. They are given this share of the largest coordinate.
_POINT_SIZE = 1e-6
# A box is about this share of the cell's size wide: so narrow that few cells share one, and so wide
# that a centre with its tolerance touches two along an axis at most.
_BOX_WIDTH = 1 / 8
# Regular meshes have round sizes and centres, which this shift keeps away from the boxes' edges.
_SHIFT = 0.381966


@dataclass(frozen=True)
class Match:
    """Where each of a rank's cells, ghosts included, is in the file.

    Attributes:
        rows: The number of the cell's row in each table.
        corners: For each corner of the cell, its position among the stored corners.
    """

    rows: Words
    corners: Indices


def owned_cells(domain: mesh.Mesh) -> int:
    """The number of cells that this rank owns. They come before its ghosts."""
    return int(domain.topology.index_map(domain.topology.dim).size_local)


def cell_table(domain: mesh.Mesh) -> Words:
    """A row for each owned cell: its label, then the coordinates of its corners."""
    count, points = owned_cells(domain), _corner_points(domain)
    coordinates = points[:count].reshape(count, points.shape[1] * points.shape[2])
    return np.column_stack([_labels(domain)[:count], coordinates.view(np.uint64)])


def match(domain: mesh.Mesh, table: Words, name: str) -> Match:
    """Pair the mesh's cells one to one with the rows of a `cell_table`. Collective.

    Args:
        domain: The mesh, with as many cells as the table has rows.
        table: This rank's share of the table.
        name: What lives on the mesh, for messages.

    Raises:
        Unusable: There is no such pairing, or there are several.
    """
    comm, points = domain.comm, _corner_points(domain)
    dimension = (table.shape[1] - 1) // points.shape[1]
    require_equal((f"{name}'s geometric dimension", dimension, points.shape[2]))
    extent = largest(comm, np.abs(points)) or 1.0
    stored = table[:, 1:].view(float).reshape(len(table), *points.shape[1:])
    keys = _box_keys(_boxes(_centres(stored), _levels(_sizes(stored, extent))))
    sizes = _sizes(points, extent)
    tolerances = np.maximum(_SIZE_TOLERANCE * sizes, _COORDINATE_TOLERANCE * extent)
    tolerances = np.minimum(tolerances, _LARGEST_TOLERANCE * sizes)
    askers, wanted = _nearby_boxes(_centres(points), sizes, tolerances)
    numbered = np.column_stack([tables.row_numbers(comm, len(table)), table])
    questions, found = tables.look_up(comm, keys, numbered, wanted)

    cells, rows, labels = askers[questions], found[:, 0], found[:, 1]
    candidates = found[:, 2:].view(float).reshape(len(found), *points.shape[1:])
    corners, distances = _pair_corners(points[cells], candidates)
    fits = distances <= tolerances[cells]
    counts = np.bincount(cells[fits], minlength=len(points))
    _require(domain, counts > 0, f"its {name} is on another mesh, which lacks the cell at {{}}")
    # Cells that coincide, such as the two sides of a crack, differ in their labels only.
    fits &= (counts[cells] == 1) | (labels == _labels(domain)[cells])
    _require(
        domain,
        np.bincount(cells[fits], minlength=len(points)) == 1,
        f"several cells of the {name}'s mesh coincide at {{}}, and the numbers of their nodes do "
        "not tell which is which",
    )
    chosen = np.flatnonzero(fits)[np.argsort(cells[fits])]
    if tables.has_duplicates(comm, rows[chosen][: owned_cells(domain)]):
        raise mismatch(f"its {name} is on another mesh, in which fewer cells coincide")
    return Match(rows[chosen], corners[chosen])


class Matches:
    """Matches each mesh with a stored one once, however many fields live on it."""

    def __init__(self, stored: Sequence[Words]) -> None:
        self._stored = stored
        self._found: dict[tuple[int, mesh.Mesh], Match] = {}

    def of(self, domain: mesh.Mesh, index: int, name: str) -> Match:
        """The `match` with the table of this index. Collective."""
        if (index, domain) not in self._found:
            self._found[index, domain] = match(domain, self._stored[index], name)
        return self._found[index, domain]


def _corner_points(domain: mesh.Mesh) -> Array:
    """Coordinates by cell, corner and axis."""
    x = np.asarray(domain.geometry.x[:, : domain.geometry.dim], dtype=float)
    return x[compatibility.cell_corners(domain)]


def _labels(domain: mesh.Mesh) -> Words:
    """A hash of the numbers that the mesh's input gave to each cell's corners."""
    numbers = np.asarray(domain.geometry.input_global_indices, dtype=np.uint64)
    return tables.digest(np.sort(numbers[compatibility.cell_corners(domain)], axis=1))


def _distances(first: Array, second: Array) -> Array:
    """In the maximum norm, which involves no rounding beyond the difference."""
    return np.asarray(np.maximum.reduce([abs(d) for d in np.moveaxis(first - second, -1, 0)]))


def _sizes(points: Array, extent: float) -> Array:
    sizes = np.full(len(points), np.inf)
    for i, j in itertools.combinations(range(points.shape[1]), 2):
        sizes = np.minimum(sizes, _distances(points[:, i], points[:, j]))
    return np.where((sizes > 0) & (sizes < np.inf), sizes, _POINT_SIZE * abs(extent))


def _centres(points: Array) -> Array:
    # Sorted, so that not even the rounding depends on the order of the corners.
    return np.asarray(np.sort(points, axis=1).mean(axis=1))


def _levels(sizes: Array) -> Indices:
    """The binary logarithm of the width of a cell's box."""
    return np.asarray(np.frexp(sizes * (1 + _SHIFT) * _BOX_WIDTH)[1] - 1)


def _boxes(centres: Array, levels: Indices) -> Array:
    """The level and the position in that level's grid; as floats, which cannot overflow."""
    return np.column_stack([levels, np.floor(np.ldexp(centres, -levels[:, None]) + _SHIFT)])


def _box_keys(boxes: Array) -> Words:
    return tables.digest(boxes.view(np.uint64))


def _nearby_boxes(centres: Array, sizes: Array, tolerances: Array) -> tuple[Indices, Words]:
    """Pairs of a cell and the key of a box under which it may be filed. Mostly there is one."""
    # Twice the tolerance, as a size depends on two corners and a centre is rounded.
    margins = 2 * tolerances
    finer, coarser = _levels(sizes - margins), _levels(sizes + margins)
    askers, keys = [], []
    for cells, levels in (
        (np.arange(len(sizes)), finer),
        (np.flatnonzero(finer < coarser), coarser),
    ):
        low, high = (
            _boxes(centres[cells] + sign * margins[cells, None], levels[cells]) for sign in (-1, 1)
        )
        straddles = low != high
        for choice in itertools.product((False, True), repeat=centres.shape[1]):
            upper = np.array([False, *choice])
            distinct = straddles[:, upper].all(axis=1)
            askers.append(cells[distinct])
            keys.append(_box_keys(np.where(upper, high[distinct], low[distinct])))
    return np.concatenate(askers), np.concatenate(keys)


def _pair_corners(own: Array, stored: Array) -> tuple[Indices, Array]:
    """For each own corner the nearest stored one, and for each cell the largest such distance."""
    corners = np.tile(np.arange(own.shape[1], dtype=np.int8), (len(own), 1))
    distances = np.zeros(len(own))
    differ = np.flatnonzero((own != stored).any(axis=(1, 2)))
    own, stored = own[differ], stored[differ]
    for i in range(own.shape[1]):
        to_each = _distances(own[:, [i]], stored)
        corners[differ, i] = to_each.argmin(axis=1)
        distances[differ] = np.maximum(distances[differ], to_each.min(axis=1))
    return corners, distances


def _require(domain: mesh.Mesh, holds: np.ndarray, message: str) -> None:
    """Unless a condition holds in every cell, raise with the centre of one where it fails."""
    if anywhere(domain.comm, ~holds):
        own = _corner_points(domain)[~holds][:1].mean(axis=1)
        centre = np.concatenate(domain.comm.allgather(own))[0]
        raise mismatch(message.format(f"({', '.join(f'{x:.12g}' for x in centre)})"))
