"""Scenarios against dense algebra, and against the same problem with cloned states."""

from mpi4py import MPI

import moving
import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from moving import slab, thickness
from problems import WORLD, stokes
from sampled import Dense, cloned, heater, problem
from ufl import dx

import dolfin_sand as sand
from dolfin_sand.block_solvers.scenarios import ScenarioSolver


def integral(form):
    return form.ufl_domains()[0].ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


@pytest.mark.quick
@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("preconditioner", ["auto", "iterative", "direct", "biros_ghattas"])
def test_the_weighted_sum(preconditioner):
    case, dense, weights = heater(), Dense(5), np.array([1.0, 0.0, 3.0, 0.5, 2.0])
    result = problem(case, 5, weights=weights, options={"preconditioner": preconditioner}).solve()
    u = dense.minimiser(weights)
    assert result.scenario_objectives == pytest.approx(dense.objectives(u), rel=1e-6)
    assert result.objective == pytest.approx(weights @ dense.objectives(u), rel=1e-6)
    means = [integral(each.state * dx) for each in result.scenarios]
    assert means == pytest.approx(dense.states(u) @ dense.M.sum(axis=0), rel=1e-6)
    assert np.array_equal(case.y.x.array, result.scenarios[0].state.x.array)
    assert case.load.value == 1


def test_equal_operators_are_found_and_assembled_once(assemblies):
    assert "for 3 operators" in problem(heater(materials=3), 7).solve().method
    case, counts = heater(materials=1), []
    for count in (2, 12):
        assemblies.clear()
        assert "for 1 operator)" in problem(case, count).solve().method
        counts.append(len(assemblies))
    assert counts[0] == counts[1]


def test_solves_depend_on_neither_the_count_nor_the_mesh_nor_beta(monkeypatch):
    solves, solve = [], ScenarioSolver.solve
    monkeypatch.setattr(ScenarioSolver, "solve", lambda *a, **k: solves.append(1) or solve(*a, **k))
    for count, n, beta in [(4, 8, 1e-2), (4, 8, 1e-8), (24, 8, 1e-8), (4, 32, 1e-4), (4, 32, 1e-8)]:
        solves.clear()
        problem(heater(n, beta), count).solve()
        assert len(solves) <= 30


def least_risk(dense, cap, upper=np.inf):
    """By the dual: the weights under which the least mean is largest."""

    def least(weights):
        root = np.linalg.cholesky(dense.hessian(weights)).T
        u = scipy.optimize.lsq_linear(
            root, root @ dense.minimiser(weights), (-np.inf, upper), "bvls"
        ).x
        values = 100 * dense.objectives(u)
        return -weights @ values, -values

    count = len(dense.S)
    total = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    found = scipy.optimize.minimize(
        least,
        np.full(count, 1 / count),
        jac=True,
        bounds=[(0, cap)] * count,
        constraints=total,
        tol=1e-14,
    )
    return -found.fun / 100


@pytest.mark.parallel
@pytest.mark.parametrize("upper", [np.inf, 15.0])
@pytest.mark.parametrize("level", [0.7, 0.0, 0.35, None])
def test_a_risk_is_exact(level, upper):
    risk, cap = (
        (sand.WorstCase(), 1.0) if level is None else (sand.CVaR(level), 1 / 9 / (1 - level))
    )
    bounds = {"control_bounds": (None, upper)} if upper < np.inf else {}
    result = problem(heater(), 9, risk=risk, keywords=bounds).solve()
    assert result.objective == pytest.approx(least_risk(Dense(9), cap, upper), rel=1e-7)
    assert result.nonlinear_iterations <= 10
    shares = result.scenario_shares
    assert shares.sum() == pytest.approx(1, abs=1e-5)
    assert shares.max() <= cap + 1e-5
    assert shares @ result.scenario_objectives == pytest.approx(result.objective, rel=1e-5)


def test_a_risk_of_equal_scenarios_is_their_objective():
    case = heater()
    single = problem(case, 1).solve().objective
    result = problem(case, 4, update=lambda _: case.update(0), risk=sand.CVaR(0.6)).solve()
    assert result.objective == pytest.approx(single, rel=1e-8)


@pytest.mark.parallel
def test_nonlinear_with_recourse_bounds_and_constraints():
    case, top = heater(), 0.6
    trim = fem.Function(case.V)
    J, F = case.J + 10 * case.beta * trim**2 * dx, case.F + (5 * case.y**3 - trim) * case.v * dx
    limits = [sand.Constraint(case.y * dx, upper=0.27), sand.Constraint(case.u * dx, upper=8.0)]
    keywords = {
        "constraints": limits,
        "state_bounds": (None, top),
        "control_bounds": [(0, None), None],
    }
    result = problem(
        case, 2, J=J, F=F, control=[case.u, trim], own=[trim], keywords=keywords
    ).solve()
    case.u.x.array[:] = 0.0
    expected = cloned(
        case,
        2,
        J,
        F,
        trim,
        limits,
        state_bounds=[(None, top)] * 2,
        control_bounds=[(0, None), None, None],
    ).solve()
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)
    assert integral(result.scenarios[1].control[1] * dx) == pytest.approx(
        integral(expected.control[2] * dx), rel=1e-4
    )
    assert result.scenarios[1].constraint_values == pytest.approx(
        expected.constraint_values[2:], rel=1e-5
    )


def test_a_risk_with_constraints_and_a_bound_on_the_state():
    case, dense = heater(4), Dense(4, 4)
    keywords = {"constraints": sand.Constraint(case.u * dx, upper=7.0), "state_bounds": (None, 0.6)}
    result = problem(case, 4, risk=sand.WorstCase(), keywords=keywords).solve()

    def slack(z):
        u = 10 * z[1:]
        return np.r_[
            z[0] - 10 * dense.objectives(u), 0.6 - dense.states(u).ravel(), 7 - (dense.M @ u).sum()
        ]

    found = scipy.optimize.minimize(
        lambda z: z[0],
        np.zeros(26),
        constraints={"type": "ineq", "fun": slack},
        tol=1e-13,
        options={"maxiter": 500},
    )
    assert result.objective == pytest.approx(found.fun / 10, rel=2e-6)


def test_under_a_risk_each_scenario_gets_its_best_recourse():
    case = heater()
    trim = fem.Function(case.V)
    J, F = case.J + 10 * case.beta * trim**2 * dx, case.F - trim * case.v * dx
    result = problem(
        case, 5, J=J, F=F, control=[case.u, trim], own=trim, risk=sand.CVaR(0.7)
    ).solve()
    for i, found in enumerate(result.scenario_objectives):
        case.update(i)
        assert found == pytest.approx(
            sand.ControlProblem(J, F, case.y, trim, bcs=case.bcs).solve().objective, rel=1e-6
        )


def test_max_steps_covers_the_search_for_the_recourse():
    def solve(**limit):
        case = heater()
        trim = fem.Function(case.V)
        J, F = case.J + 10 * case.beta * trim**2 * dx, case.F - trim * case.v * dx
        J += 1e-3 * trim**4 * dx
        arguments = {"J": J, "F": F, "control": [case.u, trim], "own": trim}
        whole = problem(case, 5, risk=sand.CVaR(0.7), **arguments)
        return whole.solve(**limit)

    expected = solve()
    with pytest.warns(sand.SandWarning, match="own controls are not the best: max_steps"):
        result = solve(max_steps=expected.nonlinear_iterations)
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)


def test_each_scenario_has_its_own_free_pressure():
    flow, single = stokes(4, 1e-2), stokes(4, 1e-2).solve()
    scenarios = sand.Scenarios(3, lambda _: None)
    result = sand.ControlProblem(
        flow.J, flow.F, flow.y, flow.u, scenarios=scenarios, **flow.keywords
    ).solve()
    assert result.objective == pytest.approx(single.objective, rel=1e-6)


@pytest.mark.parametrize("risk", [None, sand.WorstCase()])
def test_a_shape(risk):
    """J = 1 / L + price · L, for the mean price or for the highest."""
    case = slab(4)
    scenarios = sand.Scenarios(3, lambda i: setattr(case.price, "value", 1.0 + i), risk=risk)
    result = sand.ControlProblem(
        case.J, case.F, case.y, case.shape, bcs=case.bcs, scenarios=scenarios
    ).solve()
    price = 2 if risk is None else 3
    assert result.objective == pytest.approx(2 * price**0.5, rel=1e-9)
    assert thickness(case) == pytest.approx((price**-0.5,) * 2, rel=1e-5)


def in_time(case, scenarios, time=0.0, **keywords):
    F = case.F + sand.Dt(case.y) * case.v * dx
    keywords |= {"time": fem.Constant(case.domain, time), "dt": 0.1, "num_steps": 3}
    return sand.TransientControlProblem(
        case.J,
        F,
        case.y,
        case.u,
        bcs=case.bcs,
        scheme=sand.Midpoint(),
        scenarios=scenarios,
        **keywords,
    )


@pytest.mark.parallel
def test_in_time_each_has_its_own_start_and_advances():
    case = heater(4)

    def update(i):
        case.update(i)
        case.y.x.array[:] = 0.3 * i * case.shape.x.array

    transient = in_time(case, sand.Scenarios(2, update, own=case.u), control_bounds=(0, 20))
    results = [transient.solve()]
    transient.advance()
    results.append(transient.solve())
    for i in range(2):
        update(i)
        single = in_time(case, None, control_bounds=(0, 20))
        assert results[0].scenario_objectives[i] == pytest.approx(
            single.solve().objective, rel=1e-6
        )
        single.advance()
        assert results[1].scenario_objectives[i] == pytest.approx(
            single.solve().objective, rel=1e-6
        )


@pytest.mark.parallel
def test_forward_and_the_taylor_test():
    case, dense = heater(), Dense(3)
    case.u.x.array[:] = 2.0
    assert problem(case, 3).forward().scenario_objectives == pytest.approx(
        dense.objectives(np.full(49, 2.0))
    )
    F = case.F + case.u * case.y**3 * case.v * dx
    assert problem(case, 3, F=F, risk=sand.CVaR(0.5)).taylor_test().rates == pytest.approx(
        (1, 2, 3), abs=0.2
    )


@pytest.mark.parallel
def test_the_questions_after_an_optimum():
    case, dense, weights = heater(), Dense(3), np.full(3, 1 / 3)
    solved = problem(case, 3)
    solved.solve()
    u, volumes = dense.minimiser(weights), dense.M.sum(axis=0)
    covariance = np.linalg.inv(dense.hessian(weights))
    posterior, change = solved.posterior(), solved.sensitivity(case.beta)
    assert posterior.variance_of(case.u * dx) == pytest.approx(
        volumes @ covariance @ volumes, rel=1e-5
    )
    assert integral(posterior.variance() * dx) == pytest.approx(
        volumes @ np.diag(covariance), rel=0.05
    )
    assert change.objective == pytest.approx(0.5 * u @ dense.M @ u, rel=1e-5)
    assert integral(change.control * dx) == pytest.approx(
        -volumes @ covariance @ dense.M @ u, rel=1e-5
    )
    path = sand.choose_weight(solved, case.beta, case.misfit, level=0.04)
    chosen = Dense(3, beta=path.weight)
    u = chosen.minimiser(weights)
    assert chosen.objectives(u).mean() - 0.5 * path.weight * u @ dense.M @ u == pytest.approx(
        0.04, rel=1e-3
    )


@pytest.mark.parallel
@pytest.mark.parametrize("risk", [None, sand.CVaR(0.6)])
def test_starts_and_checkpoints(risk, tmp_path):
    def bounded():
        return problem(heater(), 4, risk=risk, keywords={"control_bounds": (0, 15)})

    path, first = WORLD.bcast(tmp_path / "iterate"), bounded()
    result = first.solve()
    first.save(path)
    loaded = bounded()
    loaded.load(path)
    for again in (loaded.solve(), bounded().solve(start=result), first.solve()):
        assert again.nonlinear_iterations <= 2
        assert again.objective == pytest.approx(result.objective, rel=1e-8)


@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("kind", ["mean", "risk", "recourse", "direct"])
def test_groups_give_what_one_group_does(kind, tmp_path):
    def solved(comm, whole):
        case = heater(comm=comm)
        trim, settings = fem.Function(case.V), {"risk": sand.CVaR(0.5)} if kind == "risk" else {}
        if kind in ("recourse", "direct"):
            settings = {"J": case.J + case.beta * trim**2 * dx, "F": case.F - trim * case.v * dx}
            settings |= {
                "control": [case.u, trim],
                "own": trim,
                "options": {"preconditioner": "direct"} if kind == "direct" else None,
            }
        keywords = {"constraints": sand.Constraint(case.y * dx, upper=0.3)}
        keywords["control_bounds"] = [(0, 15), None] if "own" in settings else (0, 15)
        return problem(case, 5, comm=whole, keywords=keywords, **settings)

    grouped, path = solved(sand.split_communicator(WORLD), WORLD), WORLD.bcast(tmp_path / "iterate")
    result, expected = grouped.solve(), solved(MPI.COMM_SELF, None).solve()
    assert result.scenario_objectives == pytest.approx(expected.scenario_objectives, rel=1e-6)
    assert (
        WORLD.allreduce(np.array([each is not None for each in result.scenarios], int)) == 1
    ).all()
    grouped.save(path)
    single = solved(WORLD, None)
    single.load(path)
    assert single.solve().nonlinear_iterations <= 2


@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("fault", ["raises", "nan"])
def test_a_bad_update_is_named_in_every_group_and_changes_nothing(fault):
    case = heater(comm=sand.split_communicator(WORLD))

    def update(i):
        case.update(i)
        if i == 3:
            case.load.value = np.nan if fault == "nan" else {}["missing"]

    case.u.x.array[:] = 2.0
    with pytest.raises(sand.ProblemError, match=r"scenario 3.*(NaN|missing)"):
        problem(case, 4, update=update, comm=WORLD).solve()
    assert (case.u.x.array == 2).all() and not case.y.x.array.any()


@pytest.mark.parallel(2)
def test_meshes_that_differ_between_groups():
    if WORLD.size == 1:
        pytest.skip("there is only one group")
    with pytest.raises(sand.ProblemError, match="differ between the groups"):
        problem(heater(4 + WORLD.rank, comm=MPI.COMM_SELF), 4, comm=WORLD)


@pytest.mark.parametrize(
    ("words", "settings"),
    [
        ("not negative", {"weights": [1, -1, 1]}),
        ("3 numbers", {"weights": [1, 1]}),
        ("positive integer", {"count": 0}),
        ("GB of memory", {"count": 10**9}),
        ("risk must be", {"risk": 0.9}),
        ("Each entry of own", {"own": [None]}),
        ("typical_preconditioner", {"options": {"preconditioner": "presb"}}),
    ],
)
def test_bad_input(words, settings):
    with pytest.raises(sand.ProblemError, match=words):
        problem(heater(), **{"count": 3} | settings).solve()


@pytest.mark.parametrize("risk", [None, sand.WorstCase()])
def test_a_first_state_that_is_far_too_large(risk):
    case = heater()
    F = case.F + case.y**3 * case.v * dx
    expected = problem(case, 2, F=F, risk=risk).forward().objective
    case.y.x.array[:] = 1e8
    assert problem(case, 2, F=F, risk=risk).forward().objective == pytest.approx(expected, rel=1e-9)


def test_a_constant_does_not_hide_the_way_off_a_saddle_under_a_risk():
    def mean_square(constant):
        case = heater()
        case.k.x.array[:] = 1.0
        J = (
            (case.y**2 - 1) ** 2 + case.beta * case.u**2 + fem.Constant(case.domain, constant)
        ) * dx
        problem(case, 2, J=J, update=lambda _: None, risk=sand.CVaR(0.3)).solve()
        return integral(case.y**2 * dx)

    assert mean_square(1e14) == pytest.approx(mean_square(0.0), rel=1e-4)


@pytest.mark.parametrize("count", [None, 3])
def test_currents_alone_leave_each_potential_free(count):
    """With only Neumann data, fixing one dof of the potential changes nothing."""

    def least(pinned):
        case = heater()
        y, u, x = case.y, case.u, ufl.SpatialCoordinate(case.domain)
        F = ufl.exp(u) * ufl.inner(ufl.grad(y), ufl.grad(case.v)) * dx
        F -= (x[0] - 0.5 + case.load * (x[1] - 0.5)) * case.v * ufl.ds
        corner = fem.locate_dofs_geometrical(case.V, lambda x: np.hypot(x[0], x[1]) < 1e-9)
        return sand.ControlProblem(
            ((y.dx(0) - 0.2) ** 2 + 0.01 * u**2) * dx,
            F,
            y,
            u,
            bcs=[fem.dirichletbc(0.0, corner, case.V)] * pinned,
            scenarios=count and sand.Scenarios(count, case.update),
        ).solve()

    assert least(False).objective == pytest.approx(least(True).objective, rel=1e-6)


@pytest.mark.parallel(2, 3)
def test_groups_move_their_meshes_alike(monkeypatch):
    monkeypatch.setattr(moving, "WORLD", sand.split_communicator(WORLD))
    case = slab(4)
    scenarios = sand.Scenarios(3, lambda i: setattr(case.price, "value", 1.0 + i), comm=WORLD)
    result = sand.ControlProblem(
        case.J, case.F, case.y, case.shape, bcs=case.bcs, scenarios=scenarios
    ).solve()
    assert result.objective == pytest.approx(2 * 2**0.5, rel=1e-9)
    assert thickness(case) == pytest.approx((2**-0.5,) * 2, rel=1e-5)
