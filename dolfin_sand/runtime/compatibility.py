"""Everything in which the interfaces of DOLFINx 0.10 and 0.11 differ."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem, graph, mesh

from dolfin_sand.runtime.parallel import Array, Indices, anywhere


def cell_corners(domain: mesh.Mesh) -> Indices:
    """For each local cell, the rows of ``domain.geometry.x`` that hold its vertices."""
    return geometry_nodes(domain.geometry)[:, : num_vertices(domain)]


def geometry_nodes(geometry: "mesh.Geometry | cpp.mesh.Geometry_float64") -> Indices:
    """For each local cell, the rows of ``geometry.x`` that hold its nodes, vertices first."""
    if isinstance(geometry, mesh.Geometry):
        geometry = geometry._cpp_object
    dofmaps = geometry.dofmaps
    return np.asarray(dofmaps(0) if callable(dofmaps) else dofmaps[0])


def num_vertices(domain: mesh.Mesh) -> int:
    """The number of vertices of a cell."""
    return int(cpp.mesh.cell_num_vertices(domain.topology.cell_type))


def collapse(subspace: fem.FunctionSpace) -> tuple[fem.FunctionSpace, Indices]:
    """A stand-alone copy of a subspace, and the place of each of its dofs in the whole space."""
    collapsed, places = subspace.collapse()
    # Version 0.11 returns one map for each type of cell.
    return collapsed, np.asarray(places, dtype=np.int64).ravel()


def collapse_by_cell(subspace: fem.FunctionSpace) -> tuple[fem.FunctionSpace, Indices]:
    """As `collapse`, and each cell lists its dofs as in the whole space. Collective.

    In a copy of a vector's space, DOLFINx 0.11 leaves out the permutation of the nodes on an edge.
    That shows from degree 3, if neighbours list their corners in different orders.
    """
    space, places = collapse(subspace)
    whole = subspace.dofmap.list

    def dofs(space: fem.FunctionSpace) -> Indices:
        nodes, size = space.dofmap.list, space.dofmap.bs
        return np.reshape(size * nodes[:, :, None] + np.arange(size), whole.shape)

    if anywhere(space.mesh.comm, places[dofs(space)] != whole):
        space = fem.functionspace(space.mesh, space.ufl_element())
        places[dofs(space)] = whole
    return space, places


def is_real(space: fem.FunctionSpace) -> bool:
    """Whether the Functions of a space are one constant on the whole mesh."""
    element, topology = space.ufl_element(), space.mesh.topology
    if hasattr(element, "is_real"):
        return bool(element.is_real)
    # Version 0.10 has no real element. Add-ons give all cells of a DG0 space the same node.
    cells = topology.index_map(topology.dim).size_global
    return bool(space.dofmap.index_map.size_global == 1 < cells)


def block_sizes(form: fem.Form) -> list[int]:
    """The number of components at a node, for each argument of a compiled form."""
    return [_dofmap(space).index_map_bs for space in form.function_spaces]


def _dofmap(space: "cpp.fem.FunctionSpace_float64") -> "cpp.fem.DofMap":
    return space.dofmaps(0) if callable(space.dofmaps) else space.dofmaps[0]


def unpartitioned_mesh(comm: MPI.Comm, cells: Indices, domain: ufl.Mesh, x: Array) -> mesh.Mesh:
    """A mesh whose cells stay on the ranks that give them. Collective."""

    def stay(*_: object) -> object:
        ranks = graph.adjacencylist(np.full((len(cells), 1), comm.rank, np.int32))
        return getattr(ranks, "_cpp_object", ranks)

    return mesh.create_mesh(comm, cells=cells, e=domain, x=x, partitioner=stay)
