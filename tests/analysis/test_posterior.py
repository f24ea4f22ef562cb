"""The posterior against dense inverses, and its calibration."""

import basix.ufl
import features
import numpy as np
import pytest
import scipy.linalg
import ufl
from dense import Reduced
from dolfinx import fem
from inverse import dense_hessian, flat, integral, permeability, smooth
from problems import WORLD, Case, facets, unit_mesh
from ufl import dx

import dolfin_sand as sand

parallel = pytest.mark.parallel


def solved(case, *arguments, **options):
    problem = case.problem(*arguments, **options)
    return problem, problem.solve()


def tracked(prior, n=6):
    """A case that the dense solver can take, and the Hessian of its prior."""
    case = features.poisson(n)
    u, misfit = case.u, 500 * (case.y - case.target) ** 2
    case.J = (misfit + prior(u)) * dx
    alone = Case(
        prior(u) * dx + 0 * case.J + 1e-300 * misfit * dx, case.F, case.y, u, case.keywords
    )
    return case, Reduced(alone).hessian


def gradient_of(form, u):
    vector = fem.assemble_vector(
        fem.form(ufl.derivative(form, u, ufl.TestFunction(u.function_space)))
    )
    return vector.array.copy()


@pytest.mark.parametrize("method", [pytest.param("iterative", marks=parallel), "direct"])
def test_reference_variances_reuse_the_preconditioner(method):
    case = features.sensors()
    problem, _ = solved(case, method)
    preconditioner, control = problem.solver.getPC(), flat(case.u)
    posterior = problem.posterior()
    assert posterior.variance_of(case.u * dx) == pytest.approx(2.664017136e01, rel=1e-6)
    assert posterior.variance_of(case.y * dx) == pytest.approx(1.113741086e-03, rel=1e-6)
    assert problem.solver.getPC().handle == preconditioner.handle
    assert np.array_equal(flat(case.u), control)
    assert posterior.rank == 20


@pytest.mark.parametrize(
    "prior",
    [
        lambda u: 1e-2 * u**2,
        lambda u: 1e-3 * (ufl.grad(u) ** 2 + u**2),
        lambda u: 1e-3 * ufl.grad(u) ** 2,
    ],
    ids=["mass", "h1", "improper"],
)
def test_everything_against_a_dense_inverse(prior):
    case, P = tracked(prior)
    H = Reduced(case).hessian
    covariance, (problem, result) = np.linalg.inv(H), solved(case)
    posterior = problem.posterior()
    assert flat(posterior.variance()) == pytest.approx(np.diag(covariance), rel=0.01)
    values, vectors = posterior.eigenpairs(6)
    shares = scipy.linalg.eigvalsh(P, H)[:6]
    assert 1 / (1 + values) == pytest.approx(shares, rel=1e-5, abs=1e-11)
    vector = flat(vectors[3])
    assert vector @ P @ vector == pytest.approx(1.0) and vector @ H @ vector == pytest.approx(
        1 + values[3]
    )
    draws = np.array([flat(draw) for draw in posterior.sample(3000, seed=0)]) - flat(result.control)
    whitened = draws @ np.linalg.cholesky(H)
    assert np.abs(whitened.T @ whitened / len(draws) - np.eye(len(H))).max() < 0.11
    assert (whitened**2).mean() == pytest.approx(1.0, abs=0.015)


@pytest.mark.parametrize(
    "prior",
    [lambda u: 1e-2 * u**2 * dx, smooth, lambda u: sand.Matern(u, 0.3, 30.0)],
    ids=["mass", "h1", "matern"],
)
def test_probing_stays_within_five_per_cent(prior, capfd):
    case = features.sensors(40)
    case.J[1] = prior(case.u)
    problem, _ = solved(case, analysis_monitor=True)
    variance = flat(problem.posterior().variance())
    assert int(capfd.readouterr().out.splitlines()[-1].split()[0]) < len(variance) / 2
    reduced, units = problem.reduced(), np.eye(len(variance))
    H = [reduced.hessian(flat(case.u), unit) for unit in units]
    assert variance == pytest.approx(np.diag(np.linalg.inv(H)), rel=0.05)


@parallel
def test_nonlinear_with_both_hessians():
    case = permeability()
    problem, _ = solved(case, "iterative")
    exact, approximate = problem.posterior(), problem.posterior(hessian="gauss_newton")
    covariance = np.linalg.inv(dense_hessian(problem))
    assert flat(exact.variance()) == pytest.approx(np.diag(covariance), rel=0.01)
    corner = sand.PointMisfit(case.u, [[0, 0]], [flat(case.u)[0] + 7])
    slope = corner.values()[0] - flat(case.u)[0] - 7
    x = case.u.function_space.tabulate_dof_coordinates()
    mark = fem.Function(case.u.function_space)
    mark.x.array[:] = np.abs(x).sum(axis=1) < 1e-12
    expected = slope**2 * np.diag(covariance) @ flat(mark)
    assert exact.variance_of(corner) == pytest.approx(expected, rel=1e-6)
    assert approximate.variance_of(corner) != pytest.approx(expected, rel=1e-4)
    assert approximate.rank <= 12 < exact.rank
    first, again, other = (flat(exact.sample(2, seed=seed)) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("method", ["iterative", "direct"])
def test_what_is_active_is_held(method):
    case = features.budget(6)
    dense, u = Reduced(case), case.u
    problem, result = solved(case, method)
    free, row = flat(result.control_active) == 0, gradient_of(u * dx, u)
    basis = np.eye(len(free))[:, free] @ scipy.linalg.null_space(row[None, free])
    covariance = basis @ np.linalg.inv(basis.T @ dense.hessian @ basis) @ basis.T
    posterior, g = problem.posterior(), dense.response.T @ gradient_of(case.y * dx, case.y)
    assert 0 < free.sum() < len(free)
    assert posterior.variance_of(case.y * dx) == pytest.approx(g @ covariance @ g, rel=1e-6)
    assert posterior.variance_of(u * dx) < 1e-9 * row @ np.linalg.solve(dense.hessian, row)
    assert flat(posterior.variance()) == pytest.approx(np.diag(covariance), rel=0.01)
    for draw in posterior.sample(2):
        assert integral(draw * dx) == pytest.approx(6.0) and not flat(draw)[~free].any()


def test_the_state_stays_on_its_bound():
    case = features.poisson(6)
    dense, case.keywords["state_bounds"] = Reduced(case), (None, 0.7)
    problem, result = solved(case)
    basis = scipy.linalg.null_space(dense.response[flat(result.state_active) != 0])
    covariance = basis @ np.linalg.inv(basis.T @ dense.hessian @ basis) @ basis.T
    posterior, g = problem.posterior(), gradient_of(case.u * dx, case.u)
    assert posterior.variance_of(case.u * dx) == pytest.approx(g @ covariance @ g, rel=1e-6)
    assert flat(posterior.variance()) == pytest.approx(np.diag(covariance), rel=0.01)


def test_a_control_of_boundary_values():
    case = features.poisson(4)
    y, u, V = case.y, case.u, case.y.function_space
    case.F, case.J = (
        features.laplace(y, ufl.TestFunction(V)),
        [(y - case.target) ** 2 * dx, 1e-2 * smooth(u)],
    )
    case.keywords["bcs"] = [sand.DirichletControl(u, V, facets(V.mesh))]
    problem, _ = solved(case)
    posterior = problem.posterior()
    covariance, reduced = np.linalg.inv(dense_hessian(problem)), problem.reduced()
    assert flat(posterior.variance()) == pytest.approx(np.diag(covariance), rel=0.01)
    g = np.array([(reduced.objective(unit), integral(y * dx))[1] for unit in np.eye(reduced.size)])
    assert posterior.variance_of(y * dx) == pytest.approx(g @ covariance @ g, rel=1e-6)


@pytest.mark.parametrize(
    "create, scheme",
    [
        (lambda: features.heat(2, 3), sand.Midpoint()),
        pytest.param(
            lambda: features.initial_condition(3, 3), sand.GeneralizedAlpha(0.5), marks=parallel
        ),
        (lambda: features.material(2, 3), sand.BackwardEuler()),
    ],
    ids=["source", "start", "material"],
)
def test_in_time(create, scheme):
    case = create()
    case.keywords["scheme"] = scheme
    problem, result = solved(case)
    posterior = problem.posterior()
    covariance, reduced = np.linalg.inv(dense_hessian(problem)), problem.reduced()
    variance, u = posterior.variance(), reduced.array()
    assert type(variance) is type(result.controls or result.parameters)
    # With several ranks, the order agrees only where there is one Function.
    assert flat(variance) == pytest.approx(np.diag(covariance), rel=0.01)

    def at_end(control):
        reduced.objective(control)
        return integral(case.y * dx)

    g = np.array([at_end(u + step) - at_end(u - step) for step in 1e-4 * np.eye(len(u))]) / 2e-4
    assert posterior.variance_of(case.y * dx) == pytest.approx(g @ covariance @ g, rel=1e-6)
    if case.u is not None:
        g = np.tile(gradient_of(case.u * dx, case.u), 3) / 3
        assert posterior.variance_of(case.u * dx, total=True) == pytest.approx(g @ covariance @ g)


def test_a_seminorm_in_time_is_pinned_in_each_step_and_other_null_spaces_are_refused(capfd):
    case = features.heat(2, 3)
    misfit, u = (case.y - case.target) ** 2 * dx, case.u
    case.J = misfit + 1e-3 * ufl.grad(u) ** 2 * dx
    problem, _ = solved(case)
    variance = flat(problem.posterior().variance())
    assert variance == pytest.approx(np.diag(np.linalg.inv(dense_hessian(problem))), rel=0.01)
    case = features.poisson(4)
    case.J = (case.y - case.target) ** 2 * dx + (case.y - case.u) ** 2 * dx + case.u.dx(0) ** 2 * dx
    with pytest.raises(sand.ProblemError, match="prior's matrix is singular"):
        solved(case)[0].posterior().variance()
    assert capfd.readouterr().out == ""


def test_intervals_cover_the_truth_as_often_as_they_say():
    case, points, noise = features.poisson(8), features.sensor_points(10), 0.01
    y, u, data = case.y, case.u, np.zeros(10)
    weight = fem.Constant(u.function_space.mesh, 0.0)
    misfit = sand.PointMisfit(y, points, data, weights=weight)
    case.J = [misfit, sand.Matern(u, 0.5, 3.0)]
    problem, _ = solved(case)
    truths, weight.value = problem.posterior().sample(400, seed=3), noise**-2
    problem.solve()
    deviation = problem.posterior().variance_of(u * dx) ** 0.5
    mean, random, errors = fem.form(u * dx), np.random.default_rng(4), []
    for truth in truths:
        u.x.array[:] = truth.x.array
        true = fem.assemble_scalar(mean)
        problem.forward()
        data[:] = misfit.values() + noise * random.standard_normal(len(data))
        problem.solve()
        errors.append((fem.assemble_scalar(mean) - true) / deviation)
    assert np.mean(np.abs(errors) < 1.96) == pytest.approx(0.95, abs=0.03)
    assert np.std(errors) == pytest.approx(1.0, abs=0.1)


@parallel
def test_bad_questions():
    case = features.sensors(4)
    problem = case.problem()

    def refused(message, call, *arguments, **keywords):
        with pytest.raises(sand.ProblemError, match=message):
            call(*arguments, **keywords)

    refused("Call solve", problem.posterior)
    result = problem.solve()
    posterior = problem.posterior()
    refused("hessian must be", problem.posterior, hessian="newton")
    refused("tolerance must lie", problem.posterior, tolerance=0)
    refused("depends on no state", posterior.variance_of, result.state * dx)
    refused("rank 0", posterior.variance_of, case.F)
    refused("stationary", posterior.variance_of, sand.Dt(case.y) * dx)
    refused("only 25 eigenpairs", posterior.eigenpairs, 26)
    refused("whole number", posterior.sample, 1.5)
    before = posterior.variance_of(case.y * dx)
    case.beta.value = 2e-4
    refused("data have changed", problem.posterior)
    problem.solve()
    assert posterior.variance_of(case.y * dx) == pytest.approx(before, rel=1e-6)
    problem.destroy()
    refused("destroyed", posterior.variance)


def test_a_saddle_has_no_posterior():
    case = features.poisson(4)
    case.J = (1e-4 * case.u**2 - case.y**2 + case.y**4) * dx
    problem, result = solved(case, check_minimum=False)
    assert WORLD.allreduce(np.abs(result.control.x.array).max()) == 0
    for hessian in ("exact", "gauss_newton"):
        with pytest.raises(sand.ProblemError, match="not positive definite"):
            problem.posterior(hessian=hessian)


@parallel
def test_parameters_in_time_need_no_prior():
    V = fem.functionspace(unit_mesh(4, "triangle"), ("Lagrange", 1))
    y, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    q = fem.Function(fem.functionspace(V.mesh, basix.ufl.real_element("triangle", (2,))))
    q.x.array[:], y.x.array[:] = 1.0, 1.0
    J = sand.PointMisfit(y, [[0.5, 0.5], [0.1, 0.1]], [0.6, 0.4], weights=1e4)
    F = sand.Dt(y) * v * dx + q[0] * features.laplace(y, v) + q[1] * y * v * ufl.ds
    problem = sand.TransientControlProblem(
        J, F, y, None, time=t, dt=0.05, num_steps=5, scheme=sand.BackwardEuler(), parameters=q
    )
    problem.solve()
    posterior = problem.posterior()
    found = [posterior.variance_of(q[i] * dx) for i in range(2)], flat(posterior.variance())
    expected = np.linalg.inv(dense_hessian(problem)).diagonal()
    assert found[0] == pytest.approx(expected, rel=1e-4)
    assert found[1] == pytest.approx(expected, rel=0.05)


def test_small_eigenvalues_beside_a_precise_sensor():
    case, prior = tracked(lambda u: 1e-2 * u**2)
    dense, point = Reduced(case), np.array([0.5, 0.5, 0.0])
    node = np.linalg.norm(case.y.function_space.tabulate_dof_coordinates() - point, axis=1).argmin()
    # The limit of an infinite weight: the pairs among the controls that the sensor does not see.
    unseen = scipy.linalg.null_space(dense.response[[node]])
    pencil = (unseen.T @ matrix @ unseen for matrix in (dense.hessian - prior, prior))
    expected = scipy.linalg.eigvalsh(*pencil)[::-1]
    case.J = [case.J, sand.PointMisfit(case.y, [point], [0.1], weights=1e15)]
    values, _ = solved(case)[0].posterior().eigenpairs(6)
    assert values[0] > 1e14 and values[1:] == pytest.approx(expected[:5], rel=1e-5)


@parallel
@pytest.mark.parametrize("count", [10**10, 10**400], ids=["many", "beyond floats"])
def test_samples_that_cannot_fit_are_refused(count):
    with pytest.raises(sand.ProblemError, match="GB of memory"):
        solved(features.poisson(4))[0].posterior().sample(count)
