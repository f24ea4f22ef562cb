"""Limits on steps and seconds, and state bounds that give way."""

import time

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from evolutions import distance, pulse
from ufl import dx, grad, inner

import dolfin_sand as sand

EULER, STEPS, BETA = sand.BackwardEuler(), 5, 1e-4
HEATER = {"control_bounds": (-1, 14)}


def assert_usable(case, result):
    assert not result.converged
    for u in result.controls:
        assert ((u.x.array >= -1) & (u.x.array <= 14)).all()
    simulated = case.problem(STEPS, EULER).forward(result.controls)
    assert result.objective == pytest.approx(simulated.objective, rel=1e-7)
    assert distance(result.states[1:], simulated.states[1:]) < 1e-7


@pytest.mark.parallel
@pytest.mark.parametrize("equation", ["heat", "duffing"])
def test_a_limit_on_steps_gives_ever_better_points(equation):
    case = pulse(equation, 8, 1e-6)
    whole, objectives = case.solve(STEPS, EULER, **HEATER), []
    for steps in range(3):
        result = case.problem(STEPS, EULER, **HEATER).solve(max_steps=steps)
        assert result.nonlinear_iterations == steps
        assert_usable(case, result)
        objectives.append(result.objective)
    # Two limits may end at the same point, which is then simulated twice.
    assert (np.diff([*objectives, whole.objective]) <= 1e-13 * whole.objective).all()
    assert (
        case.problem(STEPS, EULER, **HEATER).solve(max_steps=whole.nonlinear_iterations).converged
    )


@pytest.mark.parametrize("limits", [{}, {"state_bounds": (None, 0.1), "soft_state_bounds": True}])
def test_the_next_solve_goes_on(limits):
    case = pulse("heat", 8, BETA)
    whole = case.solve(STEPS, EULER, **HEATER, **limits)
    problem = case.problem(STEPS, EULER, **HEATER, **limits)
    results = (problem.solve(max_steps=2) for _ in range(whole.nonlinear_iterations))
    assert next(r for r in results if r.converged).objective == pytest.approx(whole.objective)


@pytest.mark.parallel
def test_a_limit_on_seconds():
    case = pulse("heat", 8, 1e-6)
    problem = case.problem(STEPS, EULER, **HEATER)
    assert_usable(case, problem.solve(max_seconds=0))
    # One rank alone is late.
    late = problem.solve(
        max_seconds=2, callback=lambda _: time.sleep(2 * (not MPI.COMM_WORLD.rank))
    )
    assert late.nonlinear_iterations <= 1
    assert_usable(case, late)
    problem.advance()
    assert problem.solve(max_seconds=1e3).converged


@pytest.mark.parallel
@pytest.mark.parametrize("softness", [True, 50.0])
def test_soft_bounds_that_can_hold_do(softness):
    case, limits = pulse("heat", 8, BETA), {"state_bounds": (None, 0.5), **HEATER}
    hard = case.solve(STEPS, EULER, **limits)
    soft = case.solve(STEPS, EULER, soft_state_bounds=softness, **limits)
    assert soft.objective == pytest.approx(hard.objective, rel=1e-6)
    assert distance(soft.controls, hard.controls) < 2e-6


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_the_weight_is_found_where_doing_nothing_is_free(unit):
    case = pulse("heat", 6, unit)
    case.J, case.initial[:] = 0.5 * case.beta * case.u**2 * dx, 0.0
    limits = {"state_bounds": (case.target, None), "control_bounds": (0, None)}
    hard = case.solve(STEPS, EULER, **limits)
    soft = case.solve(STEPS, EULER, soft_state_bounds=True, **limits)
    assert soft.objective == pytest.approx(hard.objective, rel=1e-6)


def duality_gap(case, result, top, weight):
    """That of the penalised problem in dense algebra, for the result's control and multipliers."""
    V = case.y.function_space
    p, q = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = p * q * dx, inner(grad(p), grad(q)) * dx
    M, K = (fem.assemble_matrix(fem.form(form)).to_dense() for form in forms)
    free = np.setdiff1d(np.arange(len(M)), case.keywords["bcs"][0].dof_indices()[0])
    step, now = np.zeros_like(M), np.eye(STEPS)
    step[free] = np.linalg.solve((M + K / STEPS)[np.ix_(free, free)], M[free])
    spread = np.linalg.inv(np.eye(STEPS * len(M)) - np.kron(np.eye(STEPS, k=-1), step))
    S, drift = spread @ np.kron(now, step) / STEPS, spread @ np.kron(now[0], step @ case.initial)
    W, volumes = np.kron(now, M) / STEPS, np.tile(M.sum(axis=1), STEPS) / STEPS
    miss = drift - np.kron(np.sin(np.pi * result.times[1:]), case.target.x.array)
    H, g = S.T @ W @ S + BETA * W, S.T @ W @ miss
    u, on_state, on_control = (
        np.concatenate([f.x.array for f in fields])
        for fields in (result.controls, result.state_multiplier, result.control_multiplier)
    )
    penalty = weight * volumes @ np.maximum(S @ u + drift - top, 0)
    on_state, on_control = volumes * np.clip(on_state, 0, weight), volumes * on_control
    force = g + S.T @ on_state + on_control
    dual = -0.5 * force @ np.linalg.solve(H, force) + on_state @ (drift - top)
    dual -= on_control @ np.where(on_control > 0, 14, -1)
    return (0.5 * u @ H @ u + g @ u + penalty - dual) / (result.objective + penalty)


@pytest.mark.parametrize("options", [{}, {"preconditioner": "iterative"}])
@pytest.mark.parametrize("weight", [0.1, 100.0])
def test_a_start_beyond_the_bounds(weight, options):
    case = pulse("heat", 6, BETA, MPI.COMM_SELF)
    case.initial *= 20
    limits = {"state_bounds": (None, 0.5), **HEATER}
    result = case.solve(STEPS, EULER, options, soft_state_bounds=weight, **limits)
    assert result.state_violation > 0.1
    assert duality_gap(case, result, 0.5, weight) < 1e-6


@pytest.mark.parametrize("weight", [True, 1e4])
def test_a_high_weight_takes_few_steps(weight):
    case = pulse("heat", 8, BETA)
    case.initial *= 20
    limits = {"state_bounds": (None, 0.5), "control_bounds": (0, 14)}
    assert case.solve(8, EULER, soft_state_bounds=weight, **limits).nonlinear_iterations <= 35


@pytest.mark.parallel
@pytest.mark.parametrize("equation", ["heat", "duffing"])
def test_a_loop_recovers_from_a_broken_bound(equation):
    case, limits = pulse(equation, 6, BETA), {"state_bounds": (None, 0.5), **HEATER}
    problem = case.problem(STEPS, EULER, soft_state_bounds=True, **limits)
    hot = problem.solve().states[0]
    hot.x.array[:] *= 20
    problem.advance(0, state=hot)
    result = problem.solve()
    assert result.converged and result.state_violation > 0.1
    with pytest.raises(sand.ProblemError, match="breaks its soft state bounds"):
        problem.sensitivity(case.beta)
    if equation == "heat":
        coolest = fem.Function(case.u.function_space)
        coolest.x.array[:] = -1
        coolest = problem.forward([coolest] * STEPS).states[1]
        least = coolest.x.petsc_vec.max()[1] - 0.5
        assert result.state_violation == pytest.approx(least, rel=0.02)
        problem.advance()
        assert problem.solve().state_violation < 1e-6


def test_soft_bounds_under_a_risk():
    case, limits = pulse("heat", 4, 1e-3), {"state_bounds": (None, 0.5), **HEATER}
    case.initial *= 20
    same = sand.Scenarios(2, lambda _: None, risk=sand.WorstCase())
    single, worst = (
        case.solve(3, EULER, soft_state_bounds=1.0, scenarios=s, **limits) for s in (None, same)
    )
    assert single.state_violation > 0.05
    assert worst.state_violation == pytest.approx(single.state_violation, rel=1e-5)


def test_bad_input():
    case = pulse("heat", 4, BETA)
    for limit in ({"max_steps": -1}, {"max_steps": 1.5}, {"max_seconds": np.nan}):
        with pytest.raises(sand.ProblemError, match="must be None, or"):
            case.problem(STEPS, EULER).solve(**limit)
    with pytest.raises(sand.ProblemError, match="but there are none"):
        case.problem(STEPS, EULER, soft_state_bounds=True)
    for wrong in (0, -1.0, (None, 1.0)):
        with pytest.raises(sand.ProblemError, match="must be True, False"):
            case.problem(STEPS, EULER, state_bounds=(0, 1), soft_state_bounds=wrong)
