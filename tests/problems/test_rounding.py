"""What differs by rounding alone is accepted, and what rounding spoils is not returned."""

import features
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import ufl
from dense import Reduced
from dolfinx import fem
from inverse import flat
from problems import dirichlet, interpolated
from ufl import dx

import dolfin_sand as sand

parallel = pytest.mark.parallel


def bump(case, height, offset=0.0):
    """Zero on the wall, but for rounding of both signs."""

    def values(x):
        return height * np.sin(np.pi * (x[0] - offset)) * np.sin(2 * np.pi * (x[1] - offset)) ** 3

    return interpolated(case.y.function_space, lambda x: values(x) + values(x[[1, 0]]))


@parallel
@pytest.mark.parametrize("offset", [0.0, 1e6 / 3])
@pytest.mark.parametrize("meeting", ["obstacle", "two obstacles", "data", "control's data"])
def test_bounds_that_meet_at_the_wall(meeting, offset):
    case = features.poisson(6)
    V = case.y.function_space
    V.mesh.geometry.x[:, :2] += offset
    rounded, exact, wall = (
        bump(case, 0.1, offset),
        bump(case, 0.1, offset),
        dirichlet(V).dof_indices()[0],
    )
    exact.x.array[wall] = 0.0
    assert np.any(flat(rounded) > flat(exact)) and np.any(flat(rounded) < flat(exact))

    def control(function):
        mirrored = function.copy()
        mirrored.x.array[:] = 2 * np.abs(exact.x.array) - function.x.array
        case.keywords = {"bcs": [dirichlet(V)]} | {
            "obstacle": {"state_bounds": (function, None)},
            "two obstacles": {"control_bounds": (function, mirrored)},
            "data": {"bcs": [dirichlet(V, function)], "state_bounds": (0.0, None)},
            "control's data": {"control_bcs": [dirichlet(V, function)], "control_bounds": (0, 5)},
        }[meeting]
        return flat(case.solve().control)

    found, expected = control(rounded), control(exact)
    assert np.linalg.norm(found - expected) <= 1e-6 * np.linalg.norm(expected)


@parallel
def test_a_huge_number_for_no_bound_excuses_nothing():
    case = features.poisson(6)
    floor = interpolated(case.y.function_space, lambda x: np.where(x[0] < 0.1, 1e-6, -1e20))
    case.keywords["state_bounds"] = floor, None
    with pytest.raises(sand.ProblemError, match="contradict the Dirichlet data"):
        case.solve()


@parallel
@pytest.mark.parametrize("datum", [0.0, 0.1])
@pytest.mark.parametrize("weight", [1e15, 1e22])
def test_a_sensor_that_drowns_the_other_terms_is_named(weight, datum):
    case = features.poisson(6)
    case.J = [case.J, sand.PointMisfit(case.y, [[0.43, 0.61]], [datum], weights=weight)]
    with pytest.raises(sand.ConvergenceError, match="drown the others"):
        case.solve()


def test_a_method_that_overflows_gives_no_warning_of_numpy():
    case = features.poisson(8)
    y, u, V = case.y, case.u, case.y.function_space
    v, t = ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    J = (y - case.target) ** 2 * dx + ufl.conditional(t < 0.15, 0, 0.05) * sand.Dt(u) ** 2 * dx
    F = (sand.Dt(y) - u) * v * dx + 1e-5 * features.laplace(y, v)
    horizon = {"time": t, "dt": 0.1, "num_steps": 19, "scheme": sand.BackwardEuler()}
    with pytest.raises(sand.ProblemError, match="not unique"):
        sand.TransientControlProblem(J, F, y, u, **case.keywords, **horizon).solve()


def test_a_heavy_sensor_out_of_reach_hides_no_free_control():
    # The bound cannot lift the first sensor to its datum, so its multipliers are huge.
    case, weight = features.poisson(8), 1e15
    dense, x = Reduced(case), case.y.function_space.tabulate_dof_coordinates()[:, :2]
    points, data = np.array([[0.125, 0.125], [0.75, 0.75]]), np.array([1.0, 0.1])
    rows = dense.response[[np.linalg.norm(x - point, axis=1).argmin() for point in points]]
    case.J = [case.J, sand.PointMisfit(case.y, points, data, weights=weight)]
    case.keywords["control_bounds"] = bounds = -150.0, 25.0
    root = scipy.linalg.cholesky(dense.hessian)
    matrix = np.vstack([weight**0.5 * rows, root])
    target = np.append(weight**0.5 * data, -np.linalg.solve(root.T, dense.gradient))
    expected = scipy.optimize.lsq_linear(matrix, target, bounds, "bvls", tol=1e-300).x
    # Beside these weights, rounding hides from BVLS the corners, which no sensor responds to.
    idle = ~rows.any(axis=0)
    pull = dense.gradient[idle] + dense.hessian[idle][:, ~idle] @ expected[~idle]
    expected[idle] = np.linalg.solve(dense.hessian[idle][:, idle], -pull)
    try:
        found = flat(case.solve().control)
    except sand.ConvergenceError as error:
        assert "the gradient is off" in str(error)
    else:
        assert np.linalg.norm(found - expected) <= 1e-6 * np.linalg.norm(expected)
