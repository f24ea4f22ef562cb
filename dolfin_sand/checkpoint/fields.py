"""A Function's dofs, cell by cell."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem, mesh

from dolfin_sand.checkpoint import elements
from dolfin_sand.checkpoint.errors import mismatch, require_equal
from dolfin_sand.checkpoint.storage import FieldEntry
from dolfin_sand.runtime import compatibility
from dolfin_sand.runtime.parallel import Array, Indices, anywhere, largest

type _Collapse = Callable[[fem.FunctionSpace], tuple[fem.FunctionSpace, Indices]]


@dataclass(frozen=True)
class Field:
    """A Function, or one part of a Function in a mixed space.

    Attributes:
        role: What the Function is to the problem, such as "state".
        function: The whole Function.
        space: A space of the part alone.
        places: Where each dof of that space is in the whole Function's array.
        start: Where the Function's owned dofs begin in a vector of several Functions.
    """

    role: str
    function: fem.Function
    space: fem.FunctionSpace
    places: Indices
    start: int

    @property
    def is_real(self) -> bool:
        """Whether it is a few numbers for the whole mesh."""
        return compatibility.is_real(self.space)

    @property
    def cell_shape(self) -> tuple[int, int]:
        """The number of a cell's nodes, and of the components at each."""
        return self.space.dofmap.list.shape[1], self.space.dofmap.bs

    @property
    def owned_size(self) -> int:
        """The number of dofs that this rank owns. They come before its ghosts."""
        return int(self.space.dofmap.index_map.size_local * self.space.dofmap.index_map_bs)

    @property
    def indices(self) -> Indices:
        """Where the owned dofs are in that vector."""
        return self.start + self.places[: self.owned_size]

    def entry(self) -> FieldEntry:
        """What a checkpoint's header must say of the field."""
        space, element, topology = self.space, self.space.ufl_element(), self.space.mesh.topology
        if self.is_real:
            kind = f"real{element.degree}"
        elif element.is_quadrature:
            kind = "quadrature"
        else:
            kind = element.basix_element.family.name + str(element.degree)
            kind += " discontinuous" * element.discontinuous
        nodes, components = self.cell_shape
        entry: FieldEntry = {
            "role": self.role,
            "element": f"{kind} {topology.cell_name()} {list(space.value_shape)}",
            "cells": 0 if self.is_real else topology.index_map(topology.dim).size_global,
            "width": nodes * components,
        }
        if not self.is_real:
            entry["basis"] = elements.fingerprint(space)
        return entry

    def require_like(self, stored: FieldEntry) -> None:
        """Raise `Unusable` unless a header's entry is that of such a field."""
        own, role = self.entry(), self.role
        require_equal(
            ("next field", stored["role"], role),
            (f"{role}'s element", stored["element"], own["element"]),
            (f"{role}'s number of mesh cells", stored["cells"], own["cells"]),
            (f"{role}'s number of dofs in a cell", stored["width"], own["width"]),
        )
        if "basis" in stored and abs(stored["basis"] - own["basis"]) > elements.ROUNDING:
            raise mismatch(
                f"it does not match: the {role}'s element is another variant, or has another "
                "quadrature rule"
            )

    def owned_dofs(self) -> Array:
        """This rank's part of the field's vector."""
        return np.asarray(self.function.x.array[self.places[: self.owned_size]])

    def with_ghosts(self, dofs: Array) -> Array:
        """The owned ones of these dofs, followed by the ghosts' current values. Collective."""
        # A copy shares the Function's communicators; a new Function would make its own.
        vector = self.function.copy().x
        vector.array[self.places[: self.owned_size]] = dofs[: self.owned_size]
        vector.scatter_forward()
        return np.asarray(vector.array[self.places])

    def by_cell(self, dofs: Array) -> Array:
        """Owned and ghost dofs arranged by cell, node and component."""
        return np.asarray(dofs.reshape(-1, self.space.dofmap.bs)[self.space.dofmap.list])

    def from_cells(self, values: Array) -> Array:
        """The inverse of `by_cell`. Collective.

        Raises:
            Unusable: Two cells give different values to a dof that they share.
        """
        dofs = np.zeros((len(self.places) // self.cell_shape[1], self.cell_shape[1]))
        dofs[self.space.dofmap.list] = values
        joined = self.with_ghosts(dofs.ravel())
        comm, finite = self.space.mesh.comm, np.isfinite(values)
        tolerance = elements.ROUNDING * largest(comm, np.abs(values[finite]))
        if anywhere(comm, ~(np.abs(self.by_cell(joined)[finite] - values[finite]) <= tolerance)):
            raise mismatch(
                f"its {self.role} is on another mesh, whose cells are connected or oriented in "
                "another way"
            )
        return joined

    def orientations(self) -> Indices:
        """For each cell, how its edges and faces lie; zero where that plays no part. Collective.

        DOLFINx orients them by the global numbers of their vertices. So the signs of moments along
        them, as in Nédélec or serendipity elements, depend on the partition.
        """
        if not self.space.element.needs_dof_transformations:
            return np.zeros(len(self.space.dofmap.list), np.uint32)
        self.space.mesh.topology.create_entity_permutations()
        return np.asarray(self.space.mesh.topology.get_cell_permutation_info())

    def to_reference(self, values: Array, orientations: Indices, *, inverse: bool = False) -> Array:
        """Turn `by_cell` values of cells so oriented into dofs on the reference cell, or back."""
        element, values = self.space.element, np.array(values, order="C")
        if element.needs_dof_transformations and len(values):
            apply = element.Tt_inv_apply if inverse else element.Tt_apply
            apply(values.reshape(-1), orientations.astype(np.uint32), values.shape[2])
        return values

    def from_reference(self, stored: Array, corners: Indices) -> Array:
        """`by_cell` values, from dofs on reference cells whose corners are in this order.

        Collective.

        Raises:
            Unusable: The element cannot hold the same function on the mesh's own cells.
        """
        values = elements.reorder(self.space, stored, corners)
        if anywhere(self.space.mesh.comm, values is None) or values is None:
            raise mismatch(
                f"the cells of its {self.role} list their corners in another order, which moves "
                "the points or changes the functions of this element"
            )
        return self.to_reference(values, self.orientations(), inverse=True)

    def node_places(self) -> tuple[Indices, Indices]:
        """For each owned node, a cell that has it, and its position in that cell."""
        nodes = self.space.dofmap.list
        places = np.zeros(len(self.places) // self.cell_shape[1], np.int64)
        places[nodes.ravel()] = np.arange(nodes.size)
        return np.divmod(places[: self.space.dofmap.index_map.size_local], nodes.shape[1])


def _split(role: str, function: fem.Function, start: int, collapse: _Collapse) -> Iterator[Field]:
    """The fields of a Function, whose owned dofs begin at ``start`` in a vector. Collective."""
    for space in _leaves(function.function_space):
        if len(space.component()):
            yield Field(role, function, *collapse(space), start)
        else:
            yield Field(role, function, space, np.arange(len(function.x.array)), start)


def split_all(
    role: str,
    functions: Sequence[fem.Function],
    collapse: _Collapse = compatibility.collapse_by_cell,
) -> list[Field]:
    """The fields of a vector that has the owned dofs of one Function after another. Collective."""
    fields: list[Field] = []
    for function in functions:
        fields += _split(role, function, vector_size(fields), collapse)
    return fields


def meshes_of(fields: Sequence[Field]) -> list[mesh.Mesh]:
    """The meshes whose cells a checkpoint of these fields must hold, each once."""
    return list(dict.fromkeys(field.space.mesh for field in fields if not field.is_real))


def vector_size(fields: Sequence[Field]) -> int:
    """The number of this rank's entries in the vector of these fields."""
    return sum(field.owned_size for field in fields)


def _leaves(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if space.ufl_element().is_mixed:
        for i in range(space.num_sub_spaces):
            yield from _leaves(space.sub(i))
    else:
        yield space
