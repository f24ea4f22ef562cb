"""Problems in which the control changes the state operator: coefficients and designs."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from evolutions import Evolving
from problems import Case, bubble, dirichlet, side, tracking, unit_mesh
from ufl import dx, grad, inner

import dolfin_sand as sand

parallel = pytest.mark.parallel


def identification(n, beta, element, truth):
    """−∇·(exp(k) ∇y) = 10, with the state for ``truth`` as the data."""
    V = fem.functionspace(unit_mesh(n, "triangle"), ("Lagrange", 1))
    y, data, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    k, beta = fem.Function(fem.functionspace(V.mesh, element)), fem.Constant(V.mesh, beta)
    F = ufl.exp(k) * inner(grad(y), grad(v)) * dx(degree=2) - 10 * v * dx
    J = tracking(y, data, k, beta, penalised=dx(degree=2))
    case = Case(J, F, y, k, {"bcs": [dirichlet(V)]}, beta, data)
    k.interpolate(truth)
    measured = case.problem().forward()
    data.x.array[:] = measured.state.x.array
    return case


def assert_descends_to_a_minimum(case, result, steps):
    values = np.array([entry.objective for entry in result.history])
    assert (np.diff(values) <= 1e-9 * values[1:]).all() and result.nonlinear_iterations <= steps
    assert case.problem().forward().objective == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.parametrize(
    "element",
    [
        pytest.param(("DG", 1), marks=parallel),
        basix.ufl.quadrature_element("triangle", degree=2),
    ],
    ids=["dg1", "quadrature"],
)
def test_a_rough_coefficient_is_identified(element):
    case = identification(10, 1e-8, element, lambda x: np.sin(4 * x[0]) * x[1])
    truth = case.problem().forward().objective
    result = case.solve()
    assert result.objective < truth and "trust-region" in result.method
    assert_descends_to_a_minimum(case, result, 45)


def test_steps_stay_long_in_a_narrow_curved_valley():
    """With too few corrections, the damping stays high and the solve takes hundreds of steps."""
    case = identification(12, 1e-8, ("DG", 1), lambda x: np.sin(4 * x[0]) * x[1])
    assert_descends_to_a_minimum(case, case.solve(), 100)


@parallel
def test_both_globalizations_and_solvers_agree():
    case = identification(10, 1e-4, ("DG", 1), lambda x: 0.5 * x[0])
    expected = case.solve(globalization="line_search")
    for options in ({}, {"preconditioner": "iterative"}, {"hessian": "gauss_newton"}):
        assert case.solve(**options).objective == pytest.approx(expected.objective, rel=1e-6)


@parallel(2)
def test_total_variation_finds_an_inclusion():
    def disc(x):
        return 1.0 * (np.hypot(x[0] - 0.4, x[1] - 0.55) < 0.2)

    case = identification(16, 1e-6, ("Lagrange", 1), disc)
    variation = ufl.sqrt(inner(grad(case.u), grad(case.u)) + 1e-6) * dx(degree=2)
    case.J = 0.5 * (case.y - case.target) ** 2 * dx + case.beta * variation
    truth = case.problem().forward().objective
    result = case.solve()
    assert result.objective < truth and result.nonlinear_iterations <= 60
    assert case.problem().forward().objective == pytest.approx(result.objective, rel=1e-6)


def heat_sink():
    V = fem.functionspace(unit_mesh(12, "triangle"), ("Lagrange", 1))
    y, density, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = ((1e-3 + 0.999 * density**5) * inner(grad(y), grad(v)) - 1e-2 * v) * dx
    smoothing = fem.Constant(V.mesh, 1e-8)
    J = (1e-2 * y + smoothing * inner(grad(density), grad(density)) + 1e-3 * density) * dx
    density.x.array[:] = 0.4
    cooled = dirichlet(V, where=lambda x: side(0, 0.0)(x) | side(1, 1.0)(x))
    return Case(J, F, y, density, {"bcs": [cooled], "control_bounds": (0, 1)}, smoothing)


@pytest.mark.parametrize("smoothing", [pytest.param(1e-8, marks=parallel), 0.0])
def test_a_design_only_improves(smoothing):
    case = heat_sink()
    case.beta.value = smoothing
    start, result = case.problem().forward().objective, case.problem().solve()
    assert result.objective < 0.35 * start
    assert_descends_to_a_minimum(case, result, 50)


@pytest.mark.parametrize("mixed", [False, True])
def test_a_filtered_design_does_not_end_in_the_void(mixed):
    """No density is a stationary point, and the first guess comes without its state."""
    case = heat_sink()
    V, density = case.y.function_space, case.u
    if mixed:
        W = fem.functionspace(V.mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))
        state, cooled = fem.Function(W), W.sub(0)
        (y, filtered), (v, q) = ufl.split(state), ufl.TestFunctions(W)
    else:
        y, filtered = state = [case.y, fem.Function(V.clone())]
        v, q, cooled = ufl.TestFunction(V), ufl.TestFunction(filtered.function_space), V
    heat = ((1e-3 + filtered**3) * inner(grad(y), grad(v)) - 1e-2 * v) * dx(degree=3)
    blur = (1e-3 * inner(grad(filtered), grad(q)) + (filtered - density) * q) * dx
    keywords = {"bcs": [dirichlet(cooled, where=side(0, 0.0))], "control_bounds": (0, 1)}
    J, F = (1e-2 * y + 1e-3 * density) * dx, heat + blur if mixed else [heat, blur]
    problem = Case(J, F, state, density, keywords).problem()
    result = problem.solve()
    density.x.array[:] = 0.4
    assert result.objective < 0.8 * problem.forward().objective


@parallel
@pytest.mark.parametrize("lower", [None, 0.3])
def test_moving_asymptotes_find_a_design_within_its_volume(lower):
    case, history = heat_sink(), []
    case.keywords["constraints"] = [sand.Constraint(case.u * dx, lower, 0.3)]
    case.J -= 1e-3 * case.u * dx
    problem = case.problem()
    uniform, result = problem.forward(), problem.solve(callback=history.append)
    separable = [entry for entry in history if not entry.linear_iterations]
    assert result.method.startswith("moving asymptotes + trust-region SQP")
    assert result.constraint_values[0] == pytest.approx(0.3, rel=1e-6)
    assert result.objective < separable[-1].objective < 1.05 * result.objective < uniform.objective
    assert result.nonlinear_iterations - len(separable) <= 30


@pytest.mark.parametrize("upper", [1.0, 100.0])
def test_moving_asymptotes_leave_a_start_without_a_gradient(upper):
    case = heat_sink()
    v, case.u.x.array[:] = ufl.TestFunction(case.y.function_space), 0.0
    case.F = ((1 + case.u**2) * inner(grad(case.y), grad(v)) - v) * dx(degree=2)
    case.J = case.y * dx
    case.keywords |= {
        "control_bounds": (0, upper),
        "constraints": [sand.Constraint(case.u * dx, 0.1 * upper, 0.1 * upper)],
    }
    problem = case.problem()
    void, result = problem.forward(), problem.solve()
    assert result.constraint_values[0] == pytest.approx(0.1 * upper, rel=1e-6)
    assert result.objective < void.objective


def test_the_line_search_does_not_return_a_design_above_its_start():
    case = heat_sink()
    case.problem().forward()
    with pytest.raises(sand.ConvergenceError, match="lies above the first guess"):
        case.problem(globalization="line_search").solve()
    assert (case.u.x.array == 0.4).all()


def test_a_coefficient_in_time():
    case = bubble(5, 1e-6, ("DG", 0))
    V, y, k = case.y.function_space, case.y, case.u
    v, time = ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    F = (sand.Dt(y) * v + ufl.exp(k) * inner(grad(y), grad(v)) - 10 * v) * dx
    heat = Evolving(tracking(y, case.target, k, 1e-3), F, y, k, {**case.keywords, "time": time})
    results = [
        heat.solve(3, sand.BackwardEuler(), {"globalization": name})
        for name in ("auto", "line_search")
    ]
    assert "trust-region" in results[0].method
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-6)


@parallel
def test_a_density_without_a_regularisation_ends_in_few_newton_steps():
    case, history = heat_sink(), []
    filtered = fem.Function(case.y.function_space.clone())
    v, q = (ufl.TestFunction(f.function_space) for f in (case.y, filtered))
    heat = ((1e-3 + filtered**3) * inner(grad(case.y), grad(v)) - 1e-2 * v) * dx(degree=3)
    blur = (1e-3 * inner(grad(filtered), grad(q)) + (filtered - case.u) * q) * dx
    case.keywords["constraints"] = [sand.Constraint(case.u * dx, upper=0.3)]
    problem = Case(case.y * dx, [heat, blur], [case.y, filtered], case.u, case.keywords).problem()
    result = problem.solve(callback=history.append)
    assert "Newton–Krylov" in result.method and "active set" not in result.method
    assert result.constraint_values[0] == pytest.approx(0.3, rel=1e-6)
    assert sum(entry.linear_iterations > 0 for entry in history) <= 30
