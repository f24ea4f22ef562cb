"""The discrete problem is the one that DOLFINx makes of the user's forms."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from problems import WORLD, Case, dirichlet, interpolated, tracking, unit_mesh
from ufl import dx, grad, inner

import dolfin_sand as sand
from dolfin_sand.fem.assembly import assemble_scalar
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.forms import lagrangian
from dolfin_sand.forms.quadrature import with_cheapest_quadrature, with_fixed_quadrature
from dolfin_sand.runtime.parallel import largest

parallel = pytest.mark.parallel


def integral(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def imbalance(form, bcs=()):
    """The largest entry of a residual outside the conditions."""
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    for bc in bcs:
        bc.set(vector.array, alpha=0.0)
    return largest(WORLD, abs(vector.array[: vector.index_map.size_local * vector.block_size]))


def disc(x, centre):
    return ufl.conditional((x[0] - centre) ** 2 + (x[1] - centre) ** 2 < 0.07, 1.0, 0.0)


def rough(domain, state=("Lagrange", 1), control=("Lagrange", 1)):
    """No rule integrates its coefficients exactly, and each term suggests another degree."""
    V = fem.functionspace(domain, state)
    y, u = fem.Function(V), fem.Function(fem.functionspace(domain, control))
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    F = (1 + disc(x, 0.5)) * inner(grad(y), grad(v)) * dx - disc(x, 0.3) * u * v * dx
    F -= ufl.sin(3 * x[0]) * v * dx
    J = disc(x, 0.6) * (y - ufl.sin(3 * x[1])) ** 2 * dx + 1e-4 * u**2 * dx
    return Case(J, F, y, u, {"bcs": [dirichlet(V)]})


def assert_solves_own_forms(case, problem):
    result = problem.solve()
    assert result.objective == pytest.approx(integral(case.J), rel=1e-9)
    assert imbalance(case.F, case.keywords["bcs"]) < 1e-11


@parallel
@pytest.mark.quick
def test_the_optimum_satisfies_the_users_forms():
    case = rough(unit_mesh(6, "triangle"))
    assert_solves_own_forms(case, case.problem("direct"))


def test_a_quadrature_element_imposes_its_rule_on_its_neighbours():
    case = rough(
        unit_mesh(6, "triangle"), control=basix.ufl.quadrature_element("triangle", degree=2)
    )
    assert_solves_own_forms(case, case.problem("direct"))


def test_a_macro_element():
    case = rough(unit_mesh(4, "triangle"), state=basix.ufl.element("iso", "triangle", 1))
    assert_solves_own_forms(case, case.problem("direct", ksp_rtol=1e-14))


@parallel
def test_parallelograms_that_are_warped_between_solves():
    domain = unit_mesh(4)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    source = ufl.sin(3 * ufl.SpatialCoordinate(domain)[0])
    F = inner(grad(y), grad(v)) * dx - (u + source) * v * dx
    case = Case(tracking(y, source, u, 1e-3), F, y, u, {"bcs": [dirichlet(V)]})
    with case.problem("direct") as problem:
        for warp in (0.0, 0.3):
            x = domain.geometry.x
            x[:, 0] += warp * np.sin(3 * x[:, 0]) * np.sin(5 * x[:, 1])
            assert_solves_own_forms(case, problem)


@parallel
@pytest.mark.parametrize("sequential", [False, True])
def test_a_time_step_satisfies_the_users_forms(sequential):
    case = rough(unit_mesh(6, "triangle"))
    y, v = case.y, case.F.arguments()[0]
    keywords = {**case.keywords, "time": fem.Constant(y.function_space.mesh, 0.0), "dt": 1.0}
    keywords |= {"scheme": sand.BackwardEuler(), "petsc_options": {"preconditioner": "direct"}}
    arguments = case.J, case.F + sand.Dt(y) * v * dx, y, case.u
    if sequential:
        result = sand.SequentialStepper(*arguments, **keywords).step()
    else:
        result = sand.TransientControlProblem(*arguments, num_steps=1, **keywords).solve()
    assert result.objective == pytest.approx(integral(case.J), rel=1e-9)
    assert imbalance(case.F + y * v * dx, case.keywords["bcs"]) < 1e-11


def test_integrals_are_grouped_as_ffcx_groups_them():
    domain = unit_mesh(3, "triangle")
    x, cells = ufl.SpatialCoordinate(domain), np.arange(18, dtype=np.int32)
    tagged = dx(domain, subdomain_data=mesh.meshtags(domain, 2, cells, cells % 3))
    jump = (1 + x[0]) * disc(x, 0.4)
    form = jump * tagged((1, 2)) + ufl.sin(x[0]) * tagged(2) + jump * x[1] * tagged
    form += jump * tagged(1, metadata={"quadrature_degree": -1}) + x[0] ** 7 * tagged(0, degree=2)
    form += jump * x[0] ** 3 * tagged(1, scheme="default") + x[0] ** 2 * tagged(0, degree=9)
    summands = Compiler([], {}, {})(with_fixed_quadrature(form))
    assert assemble_scalar(WORLD, summands) == pytest.approx(integral(form), rel=1e-14)


@pytest.mark.parametrize("cheap", [lambda x: x[0], lambda x: ufl.sin(x[0])])
def test_a_one_point_rule_does_not_leak_into_another(cheap):
    x = ufl.SpatialCoordinate(unit_mesh(2, "triangle"))
    terms = cheap(x) * dx(degree=1), ufl.exp(x[0]) * dx(degree=10)
    summands = Compiler([], {}, {})(with_fixed_quadrature(terms[0] + terms[1]))
    assert assemble_scalar(WORLD, summands) == pytest.approx(sum(map(integral, terms)), rel=1e-14)


def test_a_term_with_the_factor_zero_is_no_slip():
    case = rough(unit_mesh(6, "triangle"))
    expected, whole = case.solve("direct").objective, dx(case.y.function_space.mesh, degree=2)
    case.F += 0.0 * case.y * case.F.arguments()[0] * whole
    case.J += 0.0 * case.y**2 * whole
    assert case.solve("direct").objective == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("cell", "mass", "stiffness"),
    [("triangle", 2, 0), ("quadrilateral", 4, 4), ("hexahedron", 5, 5)],
)
def test_polynomial_blocks_do_not_pay_for_the_data(cell, mass, stiffness):
    V = fem.functionspace(unit_mesh(1, cell), ("Lagrange", 1))
    y, x = interpolated(V, lambda x: x[0]), ufl.SpatialCoordinate(V.mesh)
    for term, degree in ((y**2, mass), (inner(grad(y), grad(y)), stiffness)):
        J = with_fixed_quadrature((term + y * ufl.sin(x[0] * x[1])) * dx)
        hessian = lagrangian.jacobian(lagrangian.gradient(J, [y]), [y])[0][0]
        (lowered,) = with_cheapest_quadrature(hessian, affine_boxes=True).integrals()
        assert lowered.metadata()["quadrature_degree"] == degree
