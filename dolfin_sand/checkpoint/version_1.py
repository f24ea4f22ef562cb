"""Reads format version 1, whose rows are a hash of a cell's corners and the cell's dofs.

The hash knows a coordinate to 28 bits of the largest, so small cells far from the origin may share
one, and the order of a cell's dofs may have been decided by rounding. A dof is therefore taken only
where the file leaves no doubt about it. How keys and orders are computed must never change.
"""

import basix
import numpy as np
from dolfinx import fem, la, mesh

from dolfin_sand.checkpoint import elements, tables
from dolfin_sand.checkpoint.cells import owned_cells
from dolfin_sand.checkpoint.errors import Unusable, mismatch
from dolfin_sand.checkpoint.fields import Field
from dolfin_sand.checkpoint.tables import Words
from dolfin_sand.errors import warn
from dolfin_sand.runtime import compatibility
from dolfin_sand.runtime.parallel import Array, Indices, Mask, anywhere, everywhere, largest, total

# The nodes of a Lagrange element were stored in the order of their heights along this direction.
_DIRECTION = np.array([1.0, 0.0731058578630005, 0.00537882842739990])
# Heights that differ by less than this share of the coordinates may have been in either order.
_HEIGHT_ROUNDING = 16 * np.finfo(float).eps
_REMEDY = (
    "Load it with the mesh numbered as in the run that wrote it, on as many ranks, and save it "
    "again: the new file loads anywhere."
)


def read_dofs(field: Field, table: Words) -> Array:
    """The field's owned and ghost dofs, from this rank's share of its table. Collective.

    Raises:
        Unusable: The file is of another mesh, or does not determine every dof.
    """
    space, domain = field.space, field.space.mesh
    comm, nodal = domain.comm, bool(space.element.interpolation_ident)
    corners = _corner_hashes(domain)
    keys = tables.digest(np.sort(corners, axis=1) if nodal else corners)
    crowded = tables.has_duplicates(comm, keys[: owned_cells(domain)])
    if crowded:
        numbers = np.asarray(domain.geometry.input_global_indices)
        sums = numbers[compatibility.cell_corners(domain)].sum(axis=1)
        keys = tables.digest(np.column_stack([keys, sums.astype(np.uint64)]))

    own_rows = _rows_in_the_same_order(domain, keys, table)
    if own_rows is not None:
        cells: Indices = np.arange(len(own_rows))
        values = _arrange(field, cells, own_rows)
        return _deduce(field, cells, values, np.zeros(values.shape[:2], bool))

    cells, rows = tables.look_up(comm, table[:, 0].copy(), table[:, 1:], keys)
    if anywhere(comm, np.bincount(cells, minlength=len(keys)) == 0):
        if crowded:
            raise Unusable(
                f"its {field.role} is on another mesh, or on this one with other node numbers, "
                f"which format version 1 needs for cells that are so close. {_REMEDY}"
            )
        if not nodal:
            raise Unusable(
                f"its {field.role} is on another mesh, or on this one with the corners of a cell "
                f"in another order, which format version 1 needs for this element. {_REMEDY}"
            )
        raise mismatch(f"its {field.role} is on another mesh")
    element = space.ufl_element().basix_element
    if nodal and element.family == basix.ElementFamily.DPC and element.degree > 0:
        # Its nodes move with the order of a cell's corners, which the keys do not show.
        warn(
            f"The {field.role} in this checkpoint of format version 1 is right only if each cell "
            "lists its corners as in the run that wrote it. Files saved from now on record that."
        )
    values = _arrange(field, cells, rows)
    return _deduce(field, cells, values, _doubtful(field, corners, cells, rows.view(float)))


def _corner_hashes(domain: mesh.Mesh) -> Words:
    x = domain.geometry.x
    extent = largest(domain.comm, np.abs(x))
    quantum = 2.0 ** (np.ceil(np.log2(1.1 * extent)) - 28) if extent > 0 else 1.0
    rounded = np.floor(x / quantum + 0.381966).astype(np.int64)
    return tables.digest(rounded.view(np.uint64))[compatibility.cell_corners(domain)]


def _rows_in_the_same_order(domain: mesh.Mesh, keys: Words, table: Words) -> Words | None:
    """The owned cells' dofs, if the file lists the keys in the order of the mesh's own cells.

    That order follows from the mesh's numbering and partition. So these are the writer's, and all
    that depends on them, or on rounding, comes out as it did then.
    """
    comm, count = domain.comm, owned_cells(domain)
    rows = tables.rows_at(comm, table, tables.row_numbers(comm, count))
    return rows[:, 1:] if everywhere(comm, rows[:, 0] == keys[:count]) else None


def _heights(space: fem.FunctionSpace) -> Array:
    return np.asarray((space.tabulate_dof_coordinates() @ _DIRECTION)[space.dofmap.list])


def _arrange(field: Field, cells: Indices, rows: Words) -> Array:
    """The rows' values as those of the given cells: by row, node and component."""
    element, topology = field.space.element, field.space.mesh.topology
    stored = np.array(rows.view(float).reshape(len(rows), *field.cell_shape), order="C")
    if element.needs_dof_transformations:
        topology.create_entity_permutations()
        if len(cells):
            # With a block size of 1, whatever the element's: that is how it was written.
            element.Tt_inv_apply(stored.reshape(-1), topology.get_cell_permutation_info()[cells], 1)
    if not element.interpolation_ident:
        return stored
    positions = np.argsort(np.argsort(_heights(field.space), axis=1), axis=1)
    return np.take_along_axis(stored, positions[cells, :, None], axis=1)


def _doubtful(field: Field, corners: Words, cells: Indices, stored: Array) -> Mask:
    """For each row and node, whether a mesh that is numbered otherwise may misplace the value."""
    space, (nodes, components) = field.space, field.cell_shape
    doubtful = np.zeros((len(cells), nodes), bool)
    values = stored.reshape(len(cells), nodes, components)
    if space.element.needs_dof_transformations and components > 1:
        # The writer transformed the wrong entries, by orientations that are not in the file.
        doubtful |= values.any(axis=(1, 2))[:, None]
    elif not space.element.interpolation_ident:
        if space.ufl_element().discontinuous:
            # A key shows the order of the corners only if they differ in their hashes.
            collapsed = (np.diff(np.sort(corners, axis=1), axis=1) == 0).any(axis=1)
            doubtful |= (collapsed[cells] & values.any(axis=(1, 2)))[:, None]
    else:
        heights = _heights(space)
        sizes = np.abs(space.mesh.geometry.x) @ _DIRECTION
        rounding = _HEIGHT_ROUNDING * sizes[compatibility.cell_corners(space.mesh)].max(axis=1)
        tied = (np.diff(np.sort(heights, axis=1), axis=1) <= rounding[:, None])[cells]
        tied &= (tied & (values[:, 1:] != values[:, :-1]).any(axis=2)).any(axis=1)[:, None]
        doubtful[:, 1:] |= tied
        doubtful[:, :-1] |= tied
        positions = np.argsort(np.argsort(heights, axis=1), axis=1)
        doubtful = np.take_along_axis(doubtful, positions[cells], axis=1)
    return doubtful


def _deduce(field: Field, cells: Indices, values: Array, doubtful: Mask) -> Array:
    """The dofs, from one or more candidate rows for each cell, of which one is right.

    A dof is known if all candidates of some cell agree on it. A candidate that contradicts a known
    dof is dropped, which may settle further dofs.
    """
    comm, nodes = field.space.mesh.comm, field.space.dofmap.list
    dofs = np.full((len(field.places) // values.shape[2], values.shape[2]), np.nan)
    if anywhere(comm, ~np.isfinite(values)):
        raise Unusable(f"its {field.role} holds NaN or infinity. Use an earlier checkpoint.")
    tolerance = elements.ROUNDING * largest(comm, np.abs(values))
    progress = True
    while progress:
        unknown = np.isnan(dofs).sum()
        starts = np.flatnonzero(np.diff(cells, prepend=-1))
        low, high = (end.reduceat(values, starts) for end in (np.minimum, np.maximum))
        agreed = (low == high).all(axis=2) & ~np.logical_or.reduceat(doubtful, starts)
        dofs[nodes[cells[starts]][agreed]] = low[agreed]
        dofs = _share(field, dofs)
        wrong = (np.abs(values - dofs[nodes[cells]]) > tolerance).any(axis=2) & ~doubtful
        possible = ~wrong.any(axis=1)
        if anywhere(comm, ~np.logical_or.reduceat(possible, starts)):
            raise Unusable(
                f"its {field.role} is on another mesh, or on this one numbered in a way that "
                f"format version 1 cannot follow. {_REMEDY}"
            )
        cells, values, doubtful = cells[possible], values[possible], doubtful[possible]
        progress = anywhere(comm, np.isnan(dofs).sum() < unknown) and anywhere(comm, np.isnan(dofs))
    if missing := int(total(comm, np.isnan(dofs.ravel()[: field.owned_size]))):
        raise Unusable(
            f"it has format version 1, which does not say where {missing} values of the "
            f"{field.role} belong once the mesh is numbered or partitioned otherwise. {_REMEDY}"
        )
    return dofs.ravel()


def _share(field: Field, dofs: Array) -> Array:
    """Let every rank know the dofs that one knows; the others are NaN. Collective."""
    vector = field.function.copy().x

    def summed(entries: Array) -> Array:
        vector.array[:] = 0
        vector.array[field.places] = entries.ravel()
        vector.scatter_reverse(la.InsertMode.add)
        return np.array(vector.array[field.places])

    known = ~np.isnan(dofs)
    counts, sums = summed(known.astype(float)), summed(np.where(known, dofs, 0.0))
    learned = np.divide(sums, counts, out=np.full(len(sums), np.nan), where=counts > 0)
    return field.with_ghosts(np.where(known.ravel(), dofs.ravel(), learned)).reshape(dofs.shape)
