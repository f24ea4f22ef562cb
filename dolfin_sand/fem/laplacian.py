"""The Laplacian and the lumped mass of a Lagrange space, from Basix's tables.

A prior is stated before its problem, and so before the options of the form compiler are known.
"""

from collections.abc import Iterator

from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem, la, mesh

from dolfin_sand.fem.cell_maps import CellMaps, dual_basis
from dolfin_sand.fem.layout import owned_size
from dolfin_sand.runtime.parallel import Array, Indices, total

_BOXES = (basix.CellType.quadrilateral, basix.CellType.hexahedron)


def laplacian_and_mass(space: fem.FunctionSpace, *, boundary: bool) -> tuple[PETSc.Mat, Array]:
    """Those of the cells, or of the boundary as a manifold of its own. Collective.

    The matrix has no blocks. The mass is the diagonal of the mass matrix, scaled to the same total;
    unlike row sums, it is positive for any degree.
    """
    domain, dofmap, element = space.mesh, space.dofmap, space.ufl_element().basix_element
    pieces, volume, count = [np.zeros((0, element.dim**2))], 0.0, element.dim
    nodes, mass = [np.zeros((0, count), np.int32)], la.vector(dofmap.index_map)
    for cells, kind, corners in _entities(domain, boundary):
        stiffness_rule, mass_rule = _rules(domain, kind, element.degree, boundary)
        for part, maps in CellMaps.in_batches(domain, cells):
            table, duals, weights = _at_points(element, maps, corners, *stiffness_rule)
            metric = np.einsum("cq,cqax,cqbx->cqab", weights, duals, duals)
            pairs = np.einsum("aqi,bqj->qabij", table[1:], table[1:]).reshape(-1, count**2)
            pieces.append(metric.reshape(len(metric), len(pairs)) @ pairs)
            table, _, weights = _at_points(element, maps, corners, *mass_rule)
            nodes.append(dofmap.list[cells[part]])
            np.add.at(mass.array, nodes[-1], weights @ table[0] ** 2)
            volume += float(weights.sum())
    mass.scatter_reverse(la.InsertMode.add)
    diagonal = mass.array[: dofmap.index_map.size_local]
    diagonal = diagonal * total(domain.comm, volume) / (total(domain.comm, diagonal) or 1.0)
    matrix = _summed(space, np.concatenate(nodes), np.concatenate(pieces))
    return matrix, np.repeat(diagonal, dofmap.bs)


def _entities(domain: mesh.Mesh, boundary: bool) -> Iterator[tuple[Indices, basix.CellType, Array]]:
    """Owned cells, with the type and the vertices of the reference entity to integrate over."""
    topology, cell, dim = domain.topology, domain.basix_cell(), domain.topology.dim
    if not boundary:
        yield np.arange(topology.index_map(dim).size_local), cell, basix.geometry(cell)
        return
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    facets, to_cells = mesh.exterior_facet_indices(topology), topology.connectivity(dim - 1, dim)
    cells, vertices = to_cells.array[to_cells.offsets[facets]], basix.topology(cell)[dim - 1]
    own = topology.connectivity(dim, dim - 1).array.reshape(-1, len(vertices))[cells]
    kinds = basix.cell.subentity_types(cell)[dim - 1]
    for column, kind, corners in zip(own.T, kinds, vertices, strict=True):
        yield cells[column == facets], kind, basix.geometry(cell)[corners]


def _rules(
    domain: mesh.Mesh, kind: basix.CellType, degree: int, boundary: bool
) -> list[tuple[Array, Array]]:
    """The points and weights for the Laplacian, and for the mass."""
    if kind == basix.CellType.point:
        return [(np.zeros((1, 0)), np.ones(1))] * 2
    geometry, simplex = domain.ufl_domain().ufl_coordinate_element(), domain.ufl_cell().is_simplex
    scaling = domain.topology.dim * (geometry.degree - simplex)
    stiffness, mass = (
        basix.make_quadrature(kind, 2 * d + scaling) for d in (degree - simplex, degree)
    )
    if kind in _BOXES and not boundary:
        # Gauss's rule would leave the shortest waves too soft for the lumped mass.
        stiffness = basix.make_quadrature(kind, 2 * degree - 1, basix.QuadratureType.gll)
    return [stiffness, mass]


def _at_points(
    element: basix.finite_element.FiniteElement,
    maps: CellMaps,
    corners: Array,
    points: Array,
    weights: Array,
) -> tuple[Array, Array, Array]:
    """The basis with its derivatives along an entity, its `dual_basis`, and the scaled weights."""
    # Vertex 0 and its neighbours span the entity. In a hexahedron, vertex 3 is no neighbour.
    edges = (corners[[1, 2, 3 if len(corners) == 4 else 4][: points.shape[1]]]) - corners[0]
    tables = [e.tabulate(1, corners[0] + points @ edges)[..., 0] for e in (element, maps.element)]
    basis, geometry = (np.concatenate([t[:1], np.tensordot(edges, t[1:], 1)]) for t in tables)
    duals, volumes = dual_basis(
        np.tensordot(maps.nodes, geometry[1:], (1, 2)).transpose(0, 3, 2, 1)
    )
    return basis, duals, weights * volumes


def _summed(space: fem.FunctionSpace, nodes: Indices, pieces: Array) -> PETSc.Mat:
    """The matrix that has these cell matrices for each component."""
    width, count = space.dofmap.bs, nodes.shape[1]
    numbers = space.dofmap.index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
    dofs = (width * numbers + np.arange(width)[:, None, None]).astype(PETSc.IntType)
    matrix = PETSc.Mat().create(space.mesh.comm)
    matrix.setSizes([(owned_size(space), PETSc.DECIDE)] * 2)
    matrix.setType("aij")
    matrix.setPreallocationCOO(np.repeat(dofs, count, axis=2).ravel(), np.tile(dofs, count).ravel())
    matrix.setValuesCOO(np.tile(pieces.ravel(), width))
    return matrix
