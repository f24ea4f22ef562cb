"""Small meshes of every type of cell that DOLFINx has, straight or curved, anywhere in space."""

import basix.ufl
import numpy as np
from dolfinx import mesh

from dolfin_sand.runtime.compatibility import geometry_nodes

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism", "pyramid"]
# How a box is cut, by the numbers of its corners; 8 is a cube's centre.
_CUTS = {
    "interval": [[0, 1]],
    "triangle": [[0, 1, 3], [0, 2, 3]],
    "quadrilateral": [[0, 1, 2, 3]],
    "tetrahedron": [[0, a, a + b, 7] for a in (1, 2, 4) for b in (1, 2, 4) if a != b],
    "hexahedron": [list(range(8))],
    "prism": [[0, 1, 3, 4, 5, 7], [0, 2, 3, 4, 6, 7]],
    "pyramid": [
        [*(corner for corner in range(8) if corner >> axis & 1 == end), 8]
        for axis in range(3)
        for end in (0, 1)
    ],
}


def dimension(cell):
    return len(basix.topology(basix.CellType[cell])) - 1


def bend(x):
    """A smooth map of the unit box, after which no cell is straight."""
    return x + 0.08 * np.sin(3 * np.roll(x, 1, axis=1) + 2 * x[:, :1] + 1)


def box_mesh(comm, cell, n, move=lambda x: x, degree=1, seed=0):
    """The unit box with n cells across, in a random order, after ``move`` has mapped its nodes."""
    dim, kind = dimension(cell), basix.CellType[cell]
    corners = np.array([[c >> axis & 1 for axis in range(dim)] for c in range(8)] + [[0.5] * dim])
    boxes = np.array(list(np.ndindex((n,) * dim)))
    vertices = (boxes[:, None, None] + corners[_CUTS[cell]]).reshape(-1, len(_CUTS[cell][0]), dim)
    variant = basix.LagrangeVariant.equispaced
    linear, curved = (
        basix.create_element(basix.ElementFamily.P, kind, d, variant) for d in (1, degree)
    )
    nodes = linear.tabulate(0, curved.points)[0, :, :, 0] @ vertices
    lattice, cells = np.unique(np.rint(120 * nodes).reshape(-1, dim), axis=0, return_inverse=True)
    cells = np.random.default_rng(seed).permutation(cells.reshape(len(vertices), -1))
    x, kept = move(lattice / (120 * n)), slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", cell, degree, variant, shape=x.shape[1:])
    return mesh.create_mesh(comm, cells[kept], element, x[kept])


def points_in(domain, reference):
    """The images of these reference points in each local cell, as (cells, points, 3)."""
    element = domain.ufl_domain().ufl_coordinate_element().basix_element
    nodes = domain.geometry.x[geometry_nodes(domain.geometry)]
    return nodes[:, :1] + element.tabulate(0, reference)[0, :, :, 0] @ (nodes - nodes[:, :1])
