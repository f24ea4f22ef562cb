"""The parts of a mixed space, each as a space of its own."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import WORLD

from dolfin_sand.fem.layout import collapse
from dolfin_sand.output.fields import parts


def cubic(x):
    return np.array([x[0] ** 3 + x[1], x[0] * x[1] ** 2])


@pytest.mark.parallel
def test_a_cubic_vector_keeps_its_values_where_cells_list_their_corners_in_any_order():
    grid = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    cells = np.random.default_rng(0).permuted(grid.geometry.dofmaps[0], axis=1).astype(np.int64)
    share = slice(None if WORLD.rank == 0 else 0)
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    domain = mesh.create_mesh(WORLD, cells[share], e=geometry, x=grid.geometry.x[share, :2])
    vector = basix.ufl.element("Lagrange", "triangle", 3, shape=(2,))
    scalar = basix.ufl.element("Lagrange", "triangle", 2)
    whole = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element([vector, scalar])))
    whole.sub(0).interpolate(cubic)

    space, places = collapse(whole.function_space.sub(0))
    copy = fem.Function(space)
    copy.x.array[: len(places)] = whole.x.array[places]
    copy.x.scatter_forward()
    (_, shown), _ = parts(whole)
    for part in (copy, shown):
        error = part - ufl.split(whole)[0]
        assert abs(fem.assemble_scalar(fem.form(ufl.inner(error, error) * ufl.dx))) < 1e-24
