"""Takes vectors from the numbering of one field's nodes to that of another on the same cells."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfin_sand.checkpoint import cells, elements, tables
from dolfin_sand.checkpoint.fields import Field
from dolfin_sand.checkpoint.tables import Words
from dolfin_sand.runtime.parallel import Array, Indices


class Renumbering(NamedTuple):
    """Each owned node as a combination of stored ones. For most elements it is just one of them.

    Attributes:
        comm: The communicator.
        wanted: The numbers of the stored nodes that this rank needs.
        terms: For each owned node, the positions in ``wanted`` of those that it combines.
        weights: Their factors; zeros fill the rows.
    """

    comm: MPI.Comm
    wanted: Words
    terms: Indices
    weights: Array

    def __call__(self, table: Words) -> Array:
        """The owned nodes' rows, from this rank's share of a `value_table`. Collective."""
        rows = tables.rows_at(self.comm, table, self.wanted).view(float)
        values = rows[self.terms[:, 0]]
        for k, (terms, weights) in enumerate(zip(self.terms.T, self.weights.T, strict=True)):
            # What is only copied meets no arithmetic, and so keeps every bit.
            changed = np.flatnonzero(weights != (k == 0))
            summand = weights[changed, None] * rows[terms[changed]]
            values[changed] = values[changed] + summand if k else summand
        return values


def node_table(field: Field) -> Words:
    """A row for each owned cell: its orientation, then its nodes' global numbers. Collective."""
    dofmap, count = field.space.dofmap, cells.owned_cells(field.space.mesh)
    own = dofmap.list[:count]
    numbers = dofmap.index_map.local_to_global(own.ravel()).reshape(own.shape)
    return np.column_stack([field.orientations()[:count], numbers]).astype(np.uint64)


def value_table(field: Field, lines: Array) -> Words:
    """A row for each owned node, with its components in each line. A line has the owned dofs."""
    count, components = len(lines), field.cell_shape[1]
    by_node = lines.reshape(count, field.owned_size // components, components).transpose(1, 0, 2)
    return np.ascontiguousarray(by_node, float).reshape(-1, count * components).view(np.uint64)


def lines_of(field: Field, rows: Array) -> Array:
    """The inverse of `value_table`."""
    components = field.cell_shape[1]
    count = rows.shape[1] // components
    by_line = rows.reshape(len(rows), count, components).transpose(1, 0, 2)
    return by_line.reshape(count, field.owned_size)


def unchanged(field: Field) -> Renumbering:
    """For a field whose nodes keep their global numbers, as that of a real space does."""
    comm, count = field.space.mesh.comm, field.space.dofmap.index_map.size_local
    terms = np.arange(count)[:, None]
    return Renumbering(comm, tables.row_numbers(comm, count), terms, np.ones(terms.shape))


def renumbering(field: Field, table: Words, match: cells.Match) -> Renumbering:
    """From the nodes of a `node_table`, of which this rank has a share, to the field's. Collective.

    Raises:
        Unusable: The stored cells share other nodes, or the element depends on the corners' order.
    """
    comm, (size, components) = field.space.mesh.comm, field.cell_shape
    rows = tables.rows_at(comm, table, match.rows)
    orientations, numbers = rows[:, 0], rows[:, 1:]

    def converted(values: Array) -> Array:
        stored = field.to_reference(values[:, :, None], orientations)
        return field.from_reference(stored, match.corners)

    # If one irregular vector arrives in one piece, every vector does.
    field.from_cells(np.repeat(converted(np.cos(numbers.astype(float))), components, axis=2))
    homes, positions = field.node_places()
    units = (np.broadcast_to(unit, numbers.shape) for unit in np.eye(size))
    weights = np.column_stack([converted(unit)[homes, positions, 0] for unit in units])
    whole = np.round(weights)
    weights = np.where(np.abs(weights - whole) <= elements.ROUNDING, whole, weights)
    most = np.count_nonzero(weights, axis=1).max(initial=1)
    kept = np.argsort(weights == 0, axis=1, kind="stable")[:, :most]
    wanted, terms = np.unique(numbers[homes[:, None], kept], return_inverse=True)
    return Renumbering(
        comm, wanted, terms.reshape(kept.shape), np.take_along_axis(weights, kept, axis=1)
    )
