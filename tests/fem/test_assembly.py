"""The short cuts of assembly, against DOLFINx's own PETSc matrices."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from problems import WORLD, corner, interpolated, measure, unit_mesh
from ufl import dx, grad, inner

from dolfin_sand import linalg
from dolfin_sand.fem.assembly import FormMatrix
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.constant_mass import mass_ratio
from dolfin_sand.fem.layout import Layout
from dolfin_sand.fem.sparsity import Sparsity
from dolfin_sand.fem.store import BlockStore

parallel = pytest.mark.parallel


def assembled(form):
    matrix = assemble_matrix(fem.form(form))
    matrix.assemble()
    return matrix


def assert_equal(matrix, expected):
    difference = expected.copy()
    difference.axpy(-1.0, matrix)
    assert difference.norm() <= 1e-14 * expected.norm()


@parallel
@pytest.mark.parametrize("n", [1, 7])
@pytest.mark.parametrize("columns", [("Lagrange", 2), ("DG", 0)])
@pytest.mark.quick
def test_matrices_that_share_a_sparsity_are_right_and_independent(n, columns):
    domain = unit_mesh(n, "triangle")
    v = ufl.TestFunction(fem.functionspace(domain, ("Lagrange", 2)))
    u = ufl.TrialFunction(fem.functionspace(domain, columns))
    forms = [u * v.dx(0) * dx, u * v * dx]
    sparsity = Sparsity([fem.form(forms[0])])
    matrices = [sparsity.assemble([fem.form(form)]) for form in forms]
    copy = linalg.copy(matrices[0])
    copy.axpy(2.0, matrices[1], copy.Structure.SAME_NZ)
    del sparsity
    for matrix, form in zip([*matrices, copy], [*forms, forms[0] + 2 * forms[1]], strict=True):
        assert_equal(matrix, assembled(form))


@parallel
def test_only_true_multiples_of_a_mass_matrix_are_recognised():
    domain = unit_mesh(3, "triangle")
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    c, mass = fem.Constant(domain, 3.0), inner(u, v) * dx
    for form, ratio in [(c**2 * inner(u, v) * dx, 9), (mass - inner(u / c, v) * dx, 2 / 3)]:
        assert mass_ratio(form, mass) == pytest.approx(ratio, rel=1e-15)
    left = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.5)
    others = [
        x[0] * inner(u, v) * dx,
        interpolated(V, x)[0] * inner(u, v) * dx,
        ufl.CellVolume(domain) * inner(u, v) * dx,
        u[0] * v[0] * dx + 2 * u[1] * v[1] * dx,
        mass + u[0] * v[1] * dx,
        mass + inner(grad(u), grad(v)) * dx,
        mass + inner(u, v) * ufl.ds,
        inner(u, v) * dx(degree=1),
        inner(u, v) * dx(scheme="vertex", degree=1),
        inner(u, v) * measure(domain, "dx", left),
        inner(u, v) / (c - 3) * dx,
    ]
    if WORLD.size > 1:
        others.append(fem.Constant(domain, 1.0 + WORLD.rank) * inner(u, v) * dx)
    assert [mass_ratio(form, mass) for form in others] == [0.0] * len(others)


def test_multiples_follow_their_constants_and_the_mesh():
    case = corner(8, 1e-3)
    domain, weight = case.y.function_space.mesh, fem.Constant(case.y.function_space.mesh, 0.0)
    case.J += weight * case.y**2 * dx
    with case.problem("direct") as problem:
        for weight.value, case.beta.value, stretch in [(2, 1e-3, 1), (0, 1e-5, 1), (1, 1e-5, 2)]:
            domain.geometry.x[:, 0] *= stretch
            reused, control = problem.solve().objective, case.u.x.array.copy()
            assert reused == pytest.approx(case.solve("direct").objective, rel=1e-10)
            assert np.allclose(control, case.u.x.array, rtol=1e-7, atol=1e-7)


@parallel
def test_a_change_in_a_weak_coupling_is_not_taken_for_rounding():
    """In SI units the pressure's entries in an elastic row are far below its rounding."""
    element = basix.ufl.element("Lagrange", "interval", 1)
    W = fem.functionspace(unit_mesh(6, "interval"), basix.ufl.mixed_element([element] * 2))
    y, coupling = fem.Function(W), fem.Constant(W.mesh, 1.0)
    (d, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    form = (1e14 * d.dx(0) * v.dx(0) + coupling * p * v + p * q) * dx
    layout = Layout(WORLD, [y])
    store = BlockStore({"A0": FormMatrix([[form]], layout, layout, Compiler([], {}, {}))}, [])
    y.sub(1).interpolate(lambda x: 1 + x[0])
    for coupling.value in (1.0, 2.0):
        store.refresh()
        expected = linalg.multiply(assembled(form), layout.read())
        assert np.allclose(store.blocks["A0"] @ layout.read(), expected, rtol=1e-12)
