"""Values at points, on every type of cell and far from the origin, against DOLFINx's own."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, jit, la
from meshes import CELLS, bend, box_mesh, dimension, points_in
from problems import WORLD, interpolated, owned

import dolfin_sand as sand
from dolfin_sand.fem.box_search import PointTree
from dolfin_sand.fem.laplacian import laplacian_and_mass
from dolfin_sand.fem.sampling import sampling_matrix
from dolfin_sand.linalg import multiply

MOVES = {
    "straight": (lambda x: x, 1),
    "warped": (bend, 1),
    "curved": (bend, 2),
    "far": (lambda x: bend(x) + 1e6, 1),
    "tiny": (lambda x: 1e-12 * bend(x), 2),
}


def random_function(domain, element):
    f = fem.Function(fem.functionspace(domain, element))
    f.x.array[:] = np.random.default_rng(WORLD.rank).normal(size=len(f.x.array))
    f.x.scatter_forward()
    return f


def inner_points(domain):
    """Reference points, some close to each vertex, and their images in the owned cells."""
    vertices = basix.geometry(domain.basix_cell())
    shares = np.vstack([np.eye(len(vertices)) + 0.01, np.sqrt(np.arange(len(vertices)) + 2)])
    reference = shares @ vertices / shares.sum(axis=1, keepdims=True)
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
    return reference, cells, points_in(domain, reference)[cells].reshape(-1, 3)


def sampled(f, derivatives, points):
    """Each rank asks for the points of the next, and gives the values back."""
    asked = WORLD.allgather(points)[(WORLD.rank + 1) % WORLD.size]
    matrix = sampling_matrix(f.function_space, derivatives, asked, AssertionError)
    return WORLD.allgather(multiply(matrix, owned(f)))[WORLD.rank - 1]


def assert_close(found, expected, tolerance):
    size = WORLD.allreduce(np.abs(expected).max(initial=0.0), MPI.MAX)
    assert np.ravel(found) == pytest.approx(np.ravel(expected), abs=tolerance * size, rel=0)


@pytest.mark.parallel
@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("cell", CELLS)
def test_each_point_is_read_in_its_own_cell(cell, move):
    domain = box_mesh(WORLD, cell, 2, *MOVES[move])
    f, (reference, cells, points) = random_function(domain, ("DG", 1)), inner_points(domain)
    table = f.function_space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
    expected = f.x.array[f.function_space.dofmap.list[cells]] @ table.T
    assert_close(sampled(f, 0, points), expected, 1e-7 if move == "far" else 1e-11)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_meshes_with_one_boundary_cover_each_other(cell, degree):
    dim = dimension(cell)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    coarse, fine = (box_mesh(WORLD, cell, n, lambda x: x @ turn + 5e6, degree) for n in (2, 3))
    u, expected = (
        interpolated(fem.functionspace(m, ("Lagrange", 1)), lambda x: (x[:dim] - 5e6).sum(axis=0))
        for m in (coarse, fine)
    )
    assert_close(sand.Interpolated(u, expected.function_space).x.array, expected.x.array, 1e-7)
    for outside in (np.full(dim, -1e-5), np.append(np.full(dim - 1, 0.3), 1 + 1e-5)):
        with pytest.raises(sand.ProblemError, match="lies outside the mesh"):
            sand.PointMisfit(u, [outside @ turn + 5e6], [0.0])


def lifted(x):
    return np.column_stack([x, 0.3 * np.sin(3 * x.sum(axis=1))])


def mixed(cell):
    vector, edges = basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("N1E", cell, 2)
    return basix.ufl.mixed_element([vector, edges, basix.ufl.element("DG", cell, 0)])


@pytest.mark.parallel
@pytest.mark.parametrize(
    "cell, move, degree, element, derivatives",
    [
        ("prism", bend, 1, ("Lagrange", 2), 1),
        ("pyramid", bend, 1, ("Lagrange", 1), 1),
        ("quadrilateral", bend, 2, ("RTCF", 2), 0),
        ("quadrilateral", lambda x: x + 0.3 * x[:, ::-1], 1, ("Lagrange", 2, (2,)), 2),
        ("tetrahedron", bend, 1, ("N1curl", 2), 1),
        ("triangle", lifted, 2, ("Lagrange", 3), 1),
        ("triangle", bend, 1, mixed("triangle"), 1),
        ("triangle", bend, 1, ("Regge", 1), 0),
        ("triangle", bend, 1, ("iso", 1), 1),
        (
            "triangle",
            bend,
            1,
            basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True),
            1,
        ),
    ],
)
def test_derivatives_and_mapped_elements(cell, move, degree, element, derivatives):
    domain = box_mesh(WORLD, cell, 2, move, degree)
    expression = f = random_function(domain, element)
    for _ in range(derivatives):
        expression = ufl.grad(expression)
    reference, cells, points = inner_points(domain)
    expected = fem.Expression(expression, reference).eval(domain, cells)
    assert_close(sampled(f, derivatives, points), expected, 1e-10)


def test_second_derivatives_are_refused_on_warped_cells_only():
    far, warped = (box_mesh(WORLD, "prism", 3, move) for move in (lambda x: x + 1e6, bend))
    f = interpolated(fem.functionspace(far, ("Lagrange", 2)), lambda x: (x[0] - 1e6) ** 2)
    hessian = sampled(f, 2, np.full((1, 3), 1e6 + 0.4))
    assert_close(hessian, np.diag([2.0, 0, 0]), 1e-6)
    with pytest.raises(sand.ProblemError, match="cannot be taken at arbitrary points"):
        sampled(random_function(warped, ("Lagrange", 2)), 2, np.full((1, 3), 0.4))


@pytest.mark.quick
@pytest.mark.parametrize("count", [0, 1, 5, 4097])
def test_a_point_is_not_compared_with_every_box(count):
    # The boxes of a thousand ranks. Many points lie on their common sides.
    points = np.random.default_rng(0).integers(0, 101, (count, 3)) / 10
    low, tree = np.array(list(np.ndindex(10, 10, 10)), float), PointTree(points)
    expected = ((low[:, None] <= points) & (points <= low[:, None] + 1)).all(axis=2)
    assert sorted(zip(*tree.within(low, low + 1), strict=True)) == [
        *map(tuple, np.argwhere(expected))
    ]
    assert tree.comparisons <= 20 * (count + len(low))


@pytest.mark.parallel
@pytest.mark.parametrize("cell, degree", [("triangle", 3), ("tetrahedron", 2), ("hexahedron", 1)])
def test_laplacian_agrees_with_the_form_compiler(cell, degree):
    shear = np.eye(dimension(cell)) + 0.3 * np.tri(dimension(cell))
    f = random_function(box_mesh(WORLD, cell, 2, lambda x: x @ shear), ("Lagrange", degree, (2,)))
    V = f.function_space
    v, n = ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    whole = ufl.inner(ufl.grad(f), ufl.grad(v))
    across = ufl.inner(ufl.grad(f) * n, ufl.grad(v) * n)
    dx = ufl.dx(scheme="GLL", degree=1) if cell == "hexahedron" else ufl.dx
    for boundary, form in ((False, whole * dx), (True, (whole - across) * ufl.ds)):
        expected = fem.assemble_vector(fem.form(form))
        expected.scatter_reverse(la.InsertMode.add)
        matrix, mass = laplacian_and_mass(V, boundary=boundary)
        assert_close(multiply(matrix, owned(f)), expected.array[: len(mass)], 1e-12)
        if not boundary:
            assert WORLD.allreduce(mass.sum()) == pytest.approx(2 * np.linalg.det(shear))


def test_every_form_is_compiled_with_the_options_of_the_problem(monkeypatch):
    seen, compile_ = [], jit.ffcx_jit

    def recording(comm, form, form_compiler_options=None, jit_options=None):
        seen.append((dict(form_compiler_options or {}).get("verbosity"), jit_options))
        return compile_(comm, form, form_compiler_options, jit_options)

    monkeypatch.setattr(jit, "ffcx_jit", recording)
    V, U = (fem.functionspace(box_mesh(WORLD, "interval", n), ("Lagrange", 1)) for n in (9, 8))
    y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
    misfit = sand.PointMisfit(y + y.dx(0), [0.5], [1.0])
    J, F = [misfit, sand.Matern(u, 0.5, 1.0)], (y - sand.Interpolated(u, V)) * v * ufl.dx
    options = {"form_compiler_options": {"verbosity": 30}, "jit_options": {"timeout": 121}}
    assert misfit.values(**options) == [0.0]
    sand.ControlProblem(J, F, y, u, **options).solve()
    assert 0 < misfit.values()[0] < 1
    assert seen == [(30, {"timeout": 121})] * len(seen) != []
