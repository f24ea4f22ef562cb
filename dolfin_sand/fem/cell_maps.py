"""The maps from the reference cell to many cells at once, of any type and degree."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import basix
import numpy as np
from dolfinx import mesh

from dolfin_sand.runtime import compatibility
from dolfin_sand.runtime.parallel import Array, Indices, Mask

# A point this far outside a cell, relative to the cell's size, counts as inside.
_TOLERANCE = 1e-8
# A coordinate that has been through a rotation and an interpolation is off by so many last bits.
_ROUNDINGS = 8
# Enough for Newton's method to invert the map of any cell that is fit for computing.
_NEWTON_STEPS = 20
# The nodes of a batch of cells, whose arrays then fit the processor's cache.
_BATCH = 2**14


@dataclass(frozen=True)
class CellMaps:
    """Some cells of a mesh. Each has its first node for an origin, so that no digits are lost.

    Attributes:
        element: That of the coordinates.
        origins: As (cells, 3).
        nodes: As (cells, nodes, 3), seen from the origins.
    """

    element: basix.finite_element.FiniteElement
    origins: Array
    nodes: Array

    @classmethod
    def in_batches(cls, domain: mesh.Mesh, cells: Indices) -> Iterator[tuple[slice, Self]]:
        """The cells with these local numbers, which may repeat, and each batch's part of them."""
        element = domain.ufl_domain().ufl_coordinate_element().basix_element
        nodes, size = compatibility.geometry_nodes(domain.geometry), 1 + _BATCH // element.dim
        for part in (slice(first, first + size) for first in range(0, len(cells), size)):
            x = domain.geometry.x.take(nodes[cells[part]], axis=0)
            yield part, cls(element, x[:, 0], x - x[:, :1])

    def boxes(self) -> tuple[Array, Array]:
        """The lower and upper corners of boxes that hold all points which count as inside."""
        cell, by_node = self.element.cell_type, np.ascontiguousarray(self.nodes.transpose(1, 0, 2))
        corners = by_node[: len(basix.geometry(cell))]
        low, high = corners.min(axis=0), corners.max(axis=0)
        # Between its nodes a curved cell bulges further, by Lebesgue's constant at most.
        margin = _TOLERANCE * len(corners) * _longest(high - low)[:, None] + self._blur[:, None]
        if (degree := self.element.degree) > 1:
            linear = basix.create_element(basix.ElementFamily.P, cell, 1)
            straight = np.tensordot(linear.tabulate(0, self.element.points)[0, :, :, 0], corners, 1)
            lattice = basix.create_lattice(cell, 6 * degree, basix.LatticeType.equispaced, True)
            lebesgue = np.abs(self.element.tabulate(0, lattice)).sum(axis=2).max()
            margin = margin + lebesgue * np.abs(by_node - straight).max(axis=0)
        return self.origins + (low - margin), self.origins + (high + margin)

    def tangents(self, reference: Array) -> Array:
        """The derivatives of the position by the reference coordinates, at a point in each cell."""
        return _mapped(self.element, reference, self.nodes)[:, 1:]

    def are_affine(self) -> Mask:
        """Whether each map is so, as far as the rounding of the coordinates lets one tell."""
        points = self.element.points
        tangents = self.tangents(np.tile(points.mean(axis=0), (len(self.nodes), 1)))
        warp = np.abs(self.nodes - np.einsum("na,pax->pnx", points, tangents)).max(axis=(1, 2))
        return np.asarray(warp <= len(points) * self._blur)

    def pull_back(self, points: Array) -> tuple[Array, Mask]:
        """The reference coordinates of a point for each cell, and whether it is inside.

        DOLFINx pulls back within one cell at a time, and fails for a point far outside.
        """
        element, cell, points = self.element, self.element.cell_type, points - self.origins
        reference = np.tile(element.points.mean(axis=0), (len(points), 1))
        centre_duals = dual_basis(self.tangents(reference))[0]
        gaps, moving = np.full(len(points), np.inf), np.arange(len(points))
        blur = self._blur
        for _ in range(_NEWTON_STEPS):
            mapped = _mapped(element, reference[moving], self.nodes[moving])
            gap = points[moving] - mapped[:, 0]
            step = np.einsum("pax,px->pa", dual_basis(mapped[:, 1:])[0], gap)
            gaps[moving] = _longest(gap)
            reference[moving] = np.clip(reference[moving] + step, -1.0, 2.0)
            if not len(moving := moving[_longest(step) > _TOLERANCE]):
                break
        normals = basix.cell.facet_outward_normals(cell)
        beyond = reference @ normals.T - (basix.geometry(cell) @ normals.T).max(axis=0)
        steepness = np.abs(np.tensordot(centre_duals, normals, (1, 1))).sum(axis=1)
        slack = _TOLERANCE + blur[:, None] * steepness
        reached = gaps <= blur + _TOLERANCE * np.abs(self.nodes).sum(axis=(1, 2))
        return reference, reached & (beyond <= slack).all(axis=1)

    @property
    def _blur(self) -> Array:
        """How far rounding may have moved a point of each cell."""
        sizes = _longest(self.origins) + _longest(self.nodes.reshape(len(self.nodes), -1))
        return np.asarray(_ROUNDINGS * np.finfo(self.nodes.dtype).eps * sizes)


def dual_basis(tangents: Array) -> tuple[Array, Array]:
    """The gradients of the reference coordinates, and the volume that the tangents span.

    The tangents are (..., d, 3). The gradients are zero where there is no volume.
    """
    vectors = list(np.moveaxis(tangents, -2, 0))
    if not vectors:
        return tangents, np.ones(tangents.shape[:-2])
    if len(vectors) == 2:
        normal = np.cross(vectors[0], vectors[1])
        vectors = [np.cross(vectors[1], normal), np.cross(normal, vectors[0])]
    elif len(vectors) == 3:
        vectors = [np.cross(vectors[i - 2], vectors[i - 1]) for i in range(3)]
    product = np.einsum("...x,...x", vectors[0], tangents[..., 0, :])
    inverse = np.divide(1.0, product, out=np.zeros_like(product), where=product != 0)
    volume = np.abs(product) if len(vectors) == 3 else np.sqrt(np.abs(product))
    return np.stack(vectors, axis=-2) * inverse[..., None, None], volume


def _mapped(element: basix.finite_element.FiniteElement, reference: Array, nodes: Array) -> Array:
    """The position and the tangents at a point in each cell. `@` would call BLAS for each."""
    return np.asarray(np.einsum("apn,pnx->pax", element.tabulate(1, reference)[..., 0], nodes))


def _longest(rows: Array) -> Array:
    """The maximum norm of each row. NumPy is slow to reduce along a short last axis."""
    return np.asarray(np.abs(np.ascontiguousarray(rows.T)).max(axis=0))
