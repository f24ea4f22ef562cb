"""How a list of Functions maps to one distributed vector."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import pairwise

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem, la, mesh

from dolfin_sand import linalg
from dolfin_sand.errors import ProblemError
from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.space import Field, Space
from dolfin_sand.runtime import compatibility
from dolfin_sand.runtime.parallel import Array, Indices, everywhere, largest, total

# This many cells of each rank describe the mesh well enough to choose a multigrid method.
_SAMPLE = 2000
# A mesh has no single spacing if more than a few cells are several times thinner than the mean.
_THIN, _OUTLIERS = 3, 0.02
# The quantile of the cells' aspect ratios that is reported: a few slivers do not slow multigrid.
_TYPICAL = 0.95


class Layout:
    """Each rank holds its owned dofs of the first Function, then those of the second, and so on.

    Attributes:
        leaves: For each field of ``space``, a FunctionSpace of its own that is numbered alike.
        owners: For each field, its Function.
        expansion: Under multi-point constraints, the map that fills in the dependent entries.
    """

    def __init__(self, comm: MPI.Comm, functions: Sequence[fem.Function]) -> None:
        self.comm = comm
        self.functions = list(functions)
        self.sizes = [owned_size(f.function_space) for f in functions]
        self.starts = np.cumsum([0, *self.sizes])
        self.size = sum(self.sizes)
        self.leaves: list[fem.FunctionSpace] = []
        self.owners: list[fem.Function] = []
        self.expansion: Block | None = None
        fields = []
        for function, start in zip(functions, self.starts, strict=False):
            for subspace in _leaves(function.function_space):
                leaf, dofs = collapse(subspace)
                self.leaves.append(leaf)
                self.owners.append(function)
                fields.append(_field(leaf, start + dofs))
        domain = max((f.function_space.mesh for f in functions), key=lambda m: m.topology.dim)
        self.space = Space(
            size=self.size,
            global_size=int(total(comm, self.size)),
            fields=tuple(fields),
            dimension=domain.topology.dim,
            stretch=_stretch(domain),
        )

    @cached_property
    def scratch(self) -> list[la.Vector]:
        """A ghosted vector for each Function, for anybody's short use. Collective at first."""
        return [function.copy().x for function in self.functions]

    def read(self) -> Array:
        """The Functions' values."""
        return np.concatenate(
            [f.x.array[:size] for f, size in zip(self.functions, self.sizes, strict=True)]
        )

    def values_of(self, functions: Sequence[fem.Function], role: str) -> Array:
        """The values of the user's other Functions, which must be like the layout's. Collective."""
        if len(functions) != len(self.functions) or not all(
            isinstance(other, fem.Function)
            and other.function_space.mesh is own.function_space.mesh
            and other.ufl_element() == own.ufl_element()
            for other, own in zip(functions, self.functions, strict=True)
        ):
            raise ProblemError(
                f"The {role} must be a Function in the space of the field that it belongs to; "
                "with several, a list of one for each."
            )
        pairs = zip(functions, self.functions, self.sizes, strict=True)
        return np.concatenate([_renumbered(other, own).x.array[:n] for other, own, n in pairs])

    def write(self, vector: Array, functions: Sequence[fem.Function] | None = None) -> None:
        """Store ``vector`` in the Functions, or in others like them, and update their ghosts."""
        self.write_as_it_is(self.expansion @ vector if self.expansion else vector, functions)

    def write_as_it_is(self, vector: Array, functions: Sequence[fem.Function] | None) -> None:
        """The same without the ``expansion``."""
        for function, part in zip(functions or self.functions, self.split(vector), strict=True):
            function.x.array[: len(part)] = part
            function.x.scatter_forward()

    def create(self, vector: Array, name: str | None = None) -> list[fem.Function]:
        """New Functions that hold ``vector``; by default named like the layout's. Collective."""
        # A copy shares its MPI communicators, of which a long trajectory would run out.
        functions = [function.copy() for function in self.functions]
        for new, function in zip(functions, self.functions, strict=True):
            new.name = name or function.name
        self.write(vector, functions)
        return functions

    def divided(self, last: int) -> "tuple[Layout | None, Layout | None]":
        """The layouts of all but the ``last`` Functions, and of these; or None. Collective."""
        first = len(self.functions) - last
        if not first or not last:
            return (self, None) if first else (None, self)
        return Layout(self.comm, self.functions[:first]), Layout(self.comm, self.functions[first:])

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """A view of each Function's part."""
        return [vector[first:last] for first, last in pairwise(self.starts)]

    def restriction(self, indices: Indices) -> PETSc.Mat:
        """The matrix that picks these owned entries. Collective."""
        columns = linalg.offset(self.comm, self.size) + indices
        pointers = np.arange(len(indices) + 1)
        return linalg.from_csr(self.comm, self.size, pointers, columns, np.ones(len(indices)))


def owned_size(space: fem.FunctionSpace) -> int:
    """The number of scalar dofs that this rank owns."""
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)


def collapse(space: fem.FunctionSpace) -> tuple[fem.FunctionSpace, Indices]:
    """A stand-alone copy of a subspace, and where its owned dofs are in the whole space."""
    if not len(space.component()):
        return space, np.arange(owned_size(space))
    collapsed, places = compatibility.collapse_by_cell(space)
    return collapsed, places[: owned_size(collapsed)]


def _renumbered(function: fem.Function, like: fem.Function) -> fem.Function:
    """The Function in the space of ``like``: a part of a mixed one is numbered differently."""
    space, wanted = function.function_space, like.function_space
    if space is wanted or everywhere(
        wanted.mesh.comm,
        not len(space.component()) and np.array_equal(space.dofmap.list, wanted.dofmap.list),
    ):
        return function
    copy = like.copy()
    copy.interpolate(function)
    return copy


def _leaves(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if space.ufl_element().is_mixed:
        for i in range(space.num_sub_spaces):
            yield from _leaves(space.sub(i))
    else:
        yield space


def _field(space: fem.FunctionSpace, indices: Indices) -> Field:
    element = space.ufl_element()
    degree, real = element.embedded_superdegree, compatibility.is_real(space)
    lagrange = not real and element.element_family == basix.ElementFamily.P
    richer = lagrange and (degree > 1 or (degree == 1 and element.discontinuous))
    return Field(
        indices=indices,
        block_size=space.dofmap.index_map_bs,
        degree=degree,
        nodal=bool(real or space.element.interpolation_ident),
        is_global=real,
        points=partial(_points, space),
        spacing=partial(_spacing, space.mesh),
        linear=partial(_linear, space) if richer and not element.is_symmetric else None,
        origin=id(space),
    )


def _linear(space: fem.FunctionSpace) -> tuple[PETSc.Mat, Field]:
    element = basix.ufl.element("Lagrange", space.mesh.basix_cell(), 1, shape=space.value_shape)
    linear = fem.functionspace(space.mesh, element)
    embedding = dolfinx.fem.petsc.interpolation_matrix(linear, space)
    embedding.assemble()
    return embedding, _field(linear, np.arange(owned_size(linear)))


def _points(space: fem.FunctionSpace) -> Array:
    numbering, geometry, element = space.dofmap.index_map, space.mesh.geometry, space.ufl_element()
    linear = element.element_family == basix.ElementFamily.P and element.embedded_superdegree == 1
    if linear and space.element.interpolation_ident and not element.discontinuous:
        # The dofs are the cells' corners, which is several times faster than to map each cell.
        corners = np.zeros(numbering.size_local + numbering.num_ghosts, np.int32)
        corners[space.dofmap.list] = compatibility.cell_corners(space.mesh)
        return np.asarray(geometry.x[corners[: numbering.size_local], : geometry.dim])
    return space.tabulate_dof_coordinates()[: numbering.size_local, : geometry.dim]


def _sampled_cells(domain: mesh.Mesh) -> Array:
    """The vertices' coordinates in some of this rank's cells."""
    cells = compatibility.cell_corners(domain)
    return np.asarray(domain.geometry.x[cells[:: max(1, len(cells) // _SAMPLE)]])


def _spacing(domain: mesh.Mesh) -> Array | None:
    dimension, comm = domain.topology.dim, domain.comm
    if dimension != domain.geometry.dim:
        return None
    extents = np.ptp(_sampled_cells(domain)[:, :, :dimension], axis=1)
    count = total(comm, len(extents))
    mean = np.array([total(comm, along) for along in extents.T]) / count
    return None if total(comm, (_THIN * extents < mean).any(axis=1)) > _OUTLIERS * count else mean


def _stretch(domain: mesh.Mesh) -> float:
    if domain.topology.dim < 2:
        return 1.0
    points = _sampled_cells(domain)
    first, second = np.triu_indices(points.shape[1], 1)
    distances = np.linalg.norm(points[:, first] - points[:, second], axis=2)
    ratios = distances.max(axis=1) / distances.min(axis=1)
    return largest(domain.comm, np.quantile(ratios, _TYPICAL) if len(ratios) else 1.0)
