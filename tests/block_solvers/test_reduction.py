"""The reduced model of a horizon, and the conjugate gradients that it preconditions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from evolutions import DIRECT, Evolving, agrees_with_direct, distance, pulse
from problems import WORLD, dirichlet, facets, measure, side, unit_mesh
from ufl import div, dx, grad, inner

import dolfin_sand as sand
from dolfin_sand.block_solvers.reduction import learning
from dolfin_sand.block_solvers.reduction.riccati import Cost, Riccati, Stage
from dolfin_sand.kkt.directions import Directions

parallel = pytest.mark.parallel
CG = {"reduced_hessian": "cg"}
SCHEMES = {
    "euler": sand.BackwardEuler(),
    "midpoint": sand.Midpoint(),
    "alpha": sand.GeneralizedAlpha(0.5),
}
SENSORS = np.random.default_rng(0).uniform(0.05, 0.95, (8, 2))


@pytest.fixture
def directions(monkeypatch):
    """Has an entry for each iteration of CG."""
    seen, add = [], Directions.add
    monkeypatch.setattr(Directions, "add", lambda *arguments: seen.append(0) or add(*arguments))
    return seen


def wall(n, beta, *, sensors=False, slope=0.0, gain=False, cubic=0.0, terminal=True):
    """Heat enters through one wall, so that some ranks own no control."""
    domain = unit_mesh(n, "triangle")
    V, found = fem.functionspace(domain, ("Lagrange", 1)), facets(domain, side(0, 1.0))
    part, entity_map = mesh.create_submesh(domain, 1, found)[:2]
    y, v = fem.Function(V), ufl.TestFunction(V)
    u, x = fem.Function(fem.functionspace(part, ("Lagrange", 1))), ufl.SpatialCoordinate(domain)
    time, beta, slope = (fem.Constant(domain, float(value)) for value in (0, beta, slope))
    flux = (1 + time * x[1]) * u if gain else u
    F = (sand.Dt(y) * v + 0.2 * inner(grad(y), grad(v))) * dx - flux * v * measure(
        domain, "ds", found
    )
    F += cubic * y**3 * v * dx if cubic else 0
    miss = y - time * x[0] * (1 + x[1] ** 2)
    misfit = sand.PointMisfit(miss, SENSORS, np.zeros(8)) if sensors else miss**2 * dx
    J = [
        misfit,
        beta * (u**2 + slope * inner(grad(u), grad(u)) if slope.value else u**2) * dx(part),
    ]
    keywords = {"bcs": [dirichlet(V, where=side(0, 0.0))], "entity_maps": [entity_map]}
    keywords |= {"time": time, "terminal_objective": 0.1 * miss**2 * dx if terminal else None}
    return Evolving(J, F, y, u, keywords)


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(8))
def test_riccati_s_recursion_agrees_with_a_dense_solve(seed):
    random = np.random.default_rng(seed)
    steps, r, s, q = 5, 4, random.integers(0, 4), random.integers(1, 4)
    stages, history, hessian = [], np.zeros((s, r, steps * q)), np.zeros((steps * q,) * 2)
    freedoms = np.zeros_like(hessian)
    for k in range(steps):
        response, root = random.normal(size=(r, s * r + q)) / 3, random.normal(size=(q, q - k % 2))
        carry = [(part, random.normal(size=(s, s + 1))) for part in (slice(0, 1), slice(1, r))]
        weights, matrix = random.normal(size=(s + 1, r)), np.cov(random.normal(size=(r, 9)))
        stages.append(Stage(response, carry, [Cost(weights, matrix, weights)], root @ root.T))
        own = slice(k * q, (k + 1) * q)
        z = response @ np.vstack([history.reshape(s * r, steps * q), np.eye(steps * q)[own]])
        values = np.concatenate([history, z[None]])
        seen = np.einsum("ir,irv->rv", weights, values)
        hessian, freedoms[own, own] = hessian + seen.T @ matrix @ seen, root @ root.T
        parts = [np.einsum("ai,irv->arv", table, values[:, part]) for part, table in carry]
        history = np.concatenate(parts, axis=1)
    offsets = random.normal(size=(steps, q))
    expected = np.linalg.solve(np.eye(steps * q) + hessian @ freedoms, hessian @ offsets.ravel())
    assert Riccati(stages).solve(offsets).ravel() == pytest.approx(expected, rel=1e-7, abs=1e-9)


@parallel
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "kind", [{}, {"sensors": True}, {"slope": 0.1}, {"gain": True}, {"gain": True, "slope": 0.1}]
)
def test_the_model_takes_few_iterations_to_the_exact_optimum(scheme, kind, directions):
    agrees_with_direct(wall(8, 1e-5, **kind), 10, SCHEMES[scheme], CG)
    assert 0 < len(directions) <= 22


@pytest.mark.parametrize("scheme", SCHEMES)
def test_its_iterations_depend_on_neither_the_mesh_nor_the_steps_nor_beta(scheme, directions):
    for n, steps, beta in ((12, 10, 1e-3), (12, 10, 1e-7), (36, 10, 1e-5), (12, 90, 1e-5)):
        directions.clear()
        wall(n, beta).solve(steps, SCHEMES[scheme], CG)
        assert len(directions) <= 30
    directions.clear()
    wall(12, 1e-7).solve(10, SCHEMES[scheme], CG | {"reduced_model_size": 0})
    assert len(directions) > 60


@parallel
@pytest.mark.parametrize("slope", [0.0, 0.1])
def test_it_follows_the_active_sets(slope, directions):
    case = wall(8, 1e-4, slope=slope)
    result = agrees_with_direct(case, 10, sand.Midpoint(), CG, control_bounds=(0.0, 1.0))
    assert any(np.any(active.x.array) for active in result.control_active) or WORLD.size > 1
    assert len(directions) <= 15 + 5 * result.nonlinear_iterations


@parallel
def test_it_follows_newton_s_matrices(directions):
    result = agrees_with_direct(wall(8, 1e-4, cubic=5.0), 10, SCHEMES["alpha"], CG)
    assert len(directions) <= 15 + 6 * result.nonlinear_iterations


@pytest.mark.parametrize("scheme", SCHEMES)
def test_it_takes_steps_of_any_size(scheme, directions):
    case, results = wall(8, 1e-5), []
    for options in (DIRECT, CG):
        keywords = {"dt": np.geomspace(0.02, 0.2, 10), "num_steps": 10, "scheme": SCHEMES[scheme]}
        results.append(case.create(sand.TransientControlProblem, options, keywords).solve())
    assert distance(results[1].controls, results[0].controls) < 1e-6
    assert len(directions) <= 22


@parallel
def test_a_flow_needs_no_pressure_in_it(directions):
    domain = unit_mesh(5, "triangle")
    V, Q = (fem.functionspace(domain, e) for e in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
    y, p, u, v = fem.Function(V), fem.Function(Q), fem.Function(V), ufl.TestFunction(V)
    x, time = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
    F = [(inner(sand.Dt(y) - x[0] * u, v) + inner(grad(y), grad(v)) - p * div(v)) * dx]
    F.append(-div(y) * ufl.TestFunction(Q) * dx)
    miss = y - time * ufl.as_vector([x[1], x[0] ** 2])
    J, results = (inner(miss, miss) + 1e-6 * inner(u, u)) * dx, []
    keywords = {"time": time, "dt": 0.1, "num_steps": 8, "scheme": sand.Midpoint()}
    for options in (DIRECT, CG):
        y.x.array[:] = p.x.array[:] = u.x.array[:] = time.value = 0.0
        bcs = [dirichlet(V, where=side(0, 0.0))]
        results.append(
            sand.TransientControlProblem(
                J, F, [y, p], u, bcs=bcs, petsc_options=options, **keywords
            ).solve()
        )
    assert distance(results[1].controls, results[0].controls) < 1e-6
    assert len(directions) <= 30


@pytest.mark.parametrize("fault", ["not finite", "singular", "far off"])
def test_a_model_that_fails_changes_no_answer(fault, monkeypatch):
    def broken(*_):
        if fault == "singular":
            raise np.linalg.LinAlgError
        return lambda gradient: gradient * (np.nan if fault == "not finite" else gradient > 0)

    monkeypatch.setattr(learning, "ReducedModel", broken)
    agrees_with_direct(wall(6, 1e-3), 6, sand.BackwardEuler(), CG)


def test_a_wave_with_many_controls_gets_none(monkeypatch):
    monkeypatch.setattr(learning, "ReducedModel", None)
    agrees_with_direct(pulse("wave", 8, 1e-2), 8, sand.Midpoint(), CG)


@pytest.mark.parametrize("scheme", ["midpoint", "alpha"])
def test_sensors_and_a_terminal_cost_leave_a_problem_quadratic(scheme):
    """The scheme's alternating signs must not pass for a negative weight."""
    result = wall(8, 1e-3, sensors=True).solve(10, SCHEMES[scheme], control_bounds=(0.0, 0.5))
    assert "SQP" not in result.method


@pytest.mark.parametrize("size", [0, 400])
@pytest.mark.parametrize("beta", [1e-11, 1e-12])
def test_a_tiny_regularisation_hides_no_error_from_cg(beta, size):
    """The midpoint rule hardly observes a control that alternates, so no residual shows it."""
    options = CG | {"preconditioner": "biros_ghattas", "reduced_model_size": size}
    agrees_with_direct(pulse("heat", 16, beta), 10, sand.Midpoint(), options)
