"""Exact solves with the state operator, against its own products."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from evolutions import pulse
from flows import UnsteadyFlow, steered_flow
from problems import WORLD, Case, bubble, convection, dirichlet, stokes, unit_mesh
from ufl import dx, grad, inner

import dolfin_sand as sand
from dolfin_sand import linalg
from dolfin_sand.block_solvers.factored import FactoredOperator
from dolfin_sand.linalg.factors import Factors, Package
from dolfin_sand.options.database import Options
from dolfin_sand.runtime.parallel import norm, random_vector

parallel = pytest.mark.parallel


def assert_inverts(problem, operator=None, solves=100):
    system, options, _ = problem._linear_parts()
    with options.active():
        operator = (operator or FactoredOperator()).follow(system, options, solves)
        x = system.free_state * random_vector(WORLD, system.state.size)
        for A, transpose in ((system.A, False), (system.A.T, True)):
            b = A @ x
            left = A @ operator.solve(b, transpose=transpose) - b
            assert norm(WORLD, left) <= 1e-10 * norm(WORLD, b)
        many = operator.solve_many(np.array([system.A @ x, 2 * (system.A @ x)]))
        assert norm(WORLD, many[1] - 2 * many[0]) <= 1e-10 * norm(WORLD, many[0])
    assert operator.is_exact
    return operator


@parallel
@pytest.mark.quick
@pytest.mark.parametrize("solves", [1, 1000])
def test_at_rest(solves):
    for case in (bubble(8, 1.0), convection(8, 1.0, 0.01), stokes(6, 1.0), stokes(6, 1.0, "open")):
        assert_inverts(case.problem(), solves=solves)


@parallel
@pytest.mark.parametrize(
    "scheme", [sand.BackwardEuler(), sand.Midpoint(), sand.GeneralizedAlpha(0.5)], ids=str
)
def test_in_time(scheme):
    flow = UnsteadyFlow(steered_flow("part", 4, 1.0, enclosed=True))
    for case in (pulse("heat", 4, 1.0), pulse("wave", 4, 1.0), pulse("duffing", 4, 1.0), flow):
        assert_inverts(case.problem(5, scheme))
    varying = {"dt": [0.1, 0.1, 0.3, 0.2], "num_steps": 4, "scheme": scheme}
    assert_inverts(pulse("wave", 4, 1.0).create(sand.TransientControlProblem, None, varying))


@parallel
def test_fields_that_depend_one_way_keep_the_factors_that_hold(monkeypatch):
    V = fem.functionspace(unit_mesh(8), ("Lagrange", 1))
    y, filtered, u = fem.Function(V), fem.Function(V.clone()), fem.Function(V)
    v, q = ufl.TestFunction(V), ufl.TestFunction(filtered.function_space)
    heat = ((1 + filtered**2) * inner(grad(y), grad(v)) - v) * dx
    blur = (0.01 * inner(grad(filtered), grad(q)) + (filtered - u) * q) * dx
    y.interpolate(lambda x: x[0] * (1 - x[0]) * x[1] * (1 - x[1]))
    filtered.x.array[:] = 0.5
    case = Case((y**2 + u**2) * dx, [heat, blur], [y, filtered], u, {"bcs": [dirichlet(V)]})
    problem, sizes, factorise = case.problem(), [], Factors.of
    monkeypatch.setattr(Factors, "of", lambda f, m: sizes.append(m.getSize()[0]) or factorise(f, m))
    operator = assert_inverts(problem)
    filtered.interpolate(lambda x: x[0])
    assert_inverts(problem, operator)
    assert sizes == [81, 81, 81]


@pytest.mark.parametrize("package", [p for p in Package if p.is_available])
@pytest.mark.parametrize("pivot", [4.0, 1e-18, 0.0, -1.0])
def test_a_package_that_cannot_pivot_hands_over(package, pivot):
    dense = np.array([[pivot, 1.0, 0.0], [1.0, pivot, 2.0], [0.0, 2.0, 3.0]])
    matrix = linalg.from_csr(WORLD, 3, np.arange(0, 10, 3), np.tile(np.arange(3), 3), dense.ravel())
    options, b = Options("factors_", None), np.array([1.0, -2.0, 0.5])
    with options.active():
        found = Factors(package, options, "elliptic_").of(matrix).solve(b)
    assert found == pytest.approx(np.linalg.solve(dense, b), rel=1e-10)
