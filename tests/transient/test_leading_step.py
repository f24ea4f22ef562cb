"""Initial rates that depend on a parameter, where the equations hold a constraint."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import dirichlet, interpolated, relative_error, side, unit_mesh
from ufl import div, dx, grad, inner

import dolfin_sand as sand


def flow(*, is_parameter, porous=False):
    """Navier–Stokes from a start that is not at rest, with a viscosity exp(m)."""
    domain = unit_mesh(3, "triangle")
    V, Q = (fem.functionspace(domain, e) for e in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
    y = interpolated(V, lambda x: np.array([x[0] ** 2, -2 * x[0] * x[1]]))
    p, m = fem.Function(Q), interpolated(Q.clone(), lambda x: x[1] - 2)
    v, u, time = ufl.TestFunction(V), fem.Function(V), fem.Constant(domain, 0.0)
    force = 0 * y if is_parameter else u
    momentum = inner(sand.Dt(y) + grad(y) * y - force, v) + ufl.exp(m) * inner(grad(y), grad(v))
    F = [(momentum - p * div(v)) * dx(degree=5)]
    F.append(-div((3 + m) * y if porous else y) * ufl.TestFunction(Q) * dx)
    keywords = {"time": time, "dt": 0.1, "num_steps": 3, "scheme": sand.GeneralizedAlpha(0.5)}
    keywords["bcs"] = [dirichlet(V, where=side(0, 0.0))]
    J = (inner(y, y) + p**2) * dx
    if not is_parameter:
        return sand.TransientControlProblem(J + inner(u, u) * dx, F, [y, p], u, **keywords)
    return sand.TransientControlProblem(
        J, F, [y, p], None, parameters=m, terminal_objective=0.01 * (m + 1) ** 2 * dx, **keywords
    )


@pytest.mark.parallel
def test_a_flow_starts_with_a_parameter_as_it_does_with_data():
    expected, found = (flow(is_parameter=flag).forward().state for flag in (False, True))
    for own, other in zip(found, expected, strict=True):
        other = fem.Function(own.function_space, other.x)
        assert relative_error(own, other) < 1e-8


@pytest.mark.parallel
def test_its_derivatives_are_exact_and_its_optimum_is_found():
    problem = flow(is_parameter=True)
    assert problem.taylor_test().rates == pytest.approx((1, 2, 3), abs=0.15)
    start, result = problem.forward(), problem.solve()
    assert result.objective < start.objective and result.nonlinear_iterations <= 20


def test_a_constraint_with_a_parameter_is_refused():
    with pytest.raises(sand.ProblemError, match="must be linear, and hold no parameter"):
        flow(is_parameter=True, porous=True).solve()
