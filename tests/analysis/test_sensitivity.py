"""Sensitivities against differences of optima."""

import features
import numpy as np
import pytest
import ufl
from dense import Reduced
from dolfinx import fem
from inverse import flat, integral, permeability
from ufl import dx

import dolfin_sand as sand

parallel = pytest.mark.parallel


def constant(case, value):
    return fem.Constant(case.y.function_space.mesh, value)


def check(case, constants, names=("state", "control"), method=None, share=3e-4):
    problem, exact = case.problem(method), case.problem("direct")
    for number in constants:
        control, value = flat(problem.solve().state), float(number.value)
        change, step = problem.sensitivity(number), share * (abs(value) or 1.0)
        assert number.value == value and np.array_equal(flat(case.y), control)
        results = []
        for number.value in (value + step, value - step):
            results.append(exact.solve())
        number.value = value
        slope = (results[0].objective - results[1].objective) / (2 * step)
        assert change.objective == pytest.approx(slope, rel=3e-4, abs=1e-9)
        for name in names:
            after, before, found = (flat(getattr(r, name)) for r in (*results, change))
            assert (
                np.abs(found - (after - before) / (2 * step)).max()
                <= 1e-3 * np.abs(found).max() + 1e-9
            )


@pytest.mark.quick
@pytest.mark.parametrize("method", [pytest.param("iterative", marks=parallel), "direct"])
def test_reference_values(method):
    case = features.sensors()
    problem = case.problem(method)
    problem.solve()
    change = problem.sensitivity(case.beta)
    assert change.objective == pytest.approx(1.755227447e01, rel=1e-6)
    assert integral(change.control * dx) == pytest.approx(1.145578277e02, rel=1e-6)


@parallel(2)
def test_a_boundary_value_and_a_prior():
    numbers = []

    def prior(u):
        numbers.extend(fem.Constant(u.function_space.mesh, value) for value in (0.8, 0.5, 0.0))
        return sand.Matern(u, *numbers)

    case = permeability(prior=prior)
    check(case, [case.top, case.beta, *numbers])


@pytest.mark.parametrize("method", [pytest.param("iterative", marks=parallel), "direct"])
def test_bounds_sparsity_and_limits(method):
    case = features.poisson(6)
    upper, sparsity, limit, source = (constant(case, value) for value in (13.0, 1e-3, 4.0, 0.0))
    case.F -= ufl.sin(source) * ufl.TestFunction(case.y.function_space) * dx
    case.keywords |= {"control_bounds": (None, upper), "sparsity": sparsity}
    case.keywords["constraints"] = [sand.Constraint(case.u * dx, upper=limit)]
    result = case.solve()
    assert set(flat(result.control_active)) == {0, 1, 2} and result.constraint_multipliers[0] > 0
    check(case, [upper, sparsity, limit, source, case.beta], method=method)


def test_state_bounds_and_a_curved_constraint():
    case = features.poisson(6)
    ceiling, limit = constant(case, 0.6), constant(case, 50.0)
    case.keywords["state_bounds"] = (None, ceiling)
    case.keywords["constraints"] = [sand.Constraint(case.u**2 * dx, upper=limit)]
    result = case.solve()
    assert flat(result.state_active).any() and result.constraint_multipliers[0] > 0
    check(case, [ceiling, limit])


@parallel
def test_in_time():
    case = features.heat(3, 4, 1e-2)
    dt, amplitude, source = (constant(case, value) for value in (0.25, 2.0, 0.0))
    case.F -= source * ufl.TestFunction(case.y.function_space) * dx

    def update(t):
        source.value = amplitude.value * np.cos(t)

    case.keywords |= {"dt": dt, "update": update, "scheme": sand.GeneralizedAlpha(0.5)}
    check(case, [dt, amplitude, case.beta], ("states", "controls"))
    problem = case.problem()
    problem.solve()
    for number in (source, case.keywords["time"]):
        with pytest.raises(sand.ProblemError, match="set during a solve"):
            problem.sensitivity(number)


def test_parameters():
    case = features.material(2, 3)
    # The control changes little with β, so a short step would leave the difference few digits.
    check(case, [case.beta], ("states", "parameters"), share=5e-3)


@parallel
def test_constants_without_a_derivative_or_an_effect():
    case = features.poisson(4)
    kinked, slack, tiny, sparsity = (constant(case, value) for value in (0.0, 1e3, 1e-14, 0.0))
    case.F -= (abs(kinked) + tiny + 1) * ufl.TestFunction(case.y.function_space) * dx
    case.keywords |= {
        "constraints": [sand.Constraint(case.u * dx, upper=slack)],
        "sparsity": sparsity,
    }
    problem = case.problem()
    result = problem.solve()
    unmoved = problem.sensitivity(slack)
    assert unmoved.objective == 0 and not flat(unmoved.control).any()
    assert problem.sensitivity(tiny).objective == pytest.approx(-integral(result.adjoint * dx))
    assert problem.sensitivity(sparsity).objective > 0
    for message, number in [
        ("no derivative", kinked),
        ("changes nothing", constant(case, 1.0)),
        ("scalar fem.Constant", constant(case, (1.0, 2.0))),
        ("scalar fem.Constant", 1.0),
    ]:
        with pytest.raises(sand.ProblemError, match=message):
            problem.sensitivity(number)
    assert kinked.value == 0


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_a_control_that_a_precise_sensor_decides(method):
    case, point = features.poisson(6), np.array([0.5, 0.5, 0.0])
    node = np.linalg.norm(case.y.function_space.tabulate_dof_coordinates() - point, axis=1).argmin()
    case.J = 0.5 * case.u**2 * dx + 1e-300 * case.y**2 * dx
    dense, case.beta.value = Reduced(case), 1e-3
    shape = np.linalg.solve(dense.hessian, dense.response[node])

    def sensitivity(weight):
        case.J = [
            sand.PointMisfit(case.y, [point], [1.0], weights=weight),
            0.5 * case.beta * case.u**2 * dx,
        ]
        problem = case.problem(method)
        problem.solve()
        return flat(problem.sensitivity(case.beta).control)

    expected = -1e-8 * shape / (dense.response[node] @ shape + 1e-11) ** 2
    assert np.linalg.norm(sensitivity(1e8) - expected) <= 1e-5 * np.linalg.norm(expected)
    with pytest.warns(sand.SandWarning, match="Rounding limits"):
        sensitivity(1e14)
