"""Warm starts, callbacks, and the checkpoints of a solve."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from evolutions import pulse
from launch import python
from problems import WORLD, bounded, bubble, relative_error
from steered import reactor, stop_at
from ufl import dx

import dolfin_sand as sand

parallel = pytest.mark.parallel
# Written by the release that introduced the format. It must never be regenerated.
RELEASED = Path(__file__).parents[1] / "data" / "iterate_version_3.checkpoint"


@pytest.fixture
def path(tmp_path):
    return Path(WORLD.bcast(str(tmp_path))) / "run" / "iterate"


def integral(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def with_kink(beta):
    case = bubble(8, 10 * beta, ("DG", 0))
    case.J += 0.02 * abs(case.u) * dx
    return case


def with_coefficient(beta):
    case = bubble(8, beta, ("DG", 0), control_bounds=(0, 40))
    v = ufl.TestFunction(case.y.function_space)
    case.F += (case.u + case.u * case.y - 30) * v * dx
    return case


KINDS = {
    "active_set": lambda beta: reactor(beta=beta),
    "interior_point": lambda beta: reactor(beta=beta, state_bounds=(None, 0.45)),
    "quadratic": lambda beta: bubble(8, beta, control_bounds=(0, 15), sparsity=1e-3),
    "quadratic_interior": lambda beta: bubble(8, beta, state_bounds=(None, 0.6)),
    "smoothing": with_kink,
    "trust_region": with_coefficient,
}


@parallel
@pytest.mark.parametrize("kind", KINDS)
def test_a_start_from_a_result(kind):
    first = KINDS[kind](1e-4).solve()
    again = KINDS[kind](1e-4).problem().solve(start=first)
    assert again.objective == pytest.approx(first.objective) and again.nonlinear_iterations <= 2
    cold, warm = KINDS[kind](0.9e-4).solve(), KINDS[kind](0.9e-4).problem().solve(start=first)
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
    assert warm.nonlinear_iterations < cold.nonlinear_iterations


def test_a_start_from_another_mesh_and_other_limits():
    coarse = reactor(12, state_bounds=(None, 0.55)).solve()
    cold, warm = reactor(29).solve(), reactor(29).problem().solve(start=coarse)
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
    assert warm.nonlinear_iterations < cold.nonlinear_iterations


@parallel(2)
@pytest.mark.parametrize("kind", KINDS)
def test_a_stopped_solve_goes_on_from_its_file(kind, path):
    whole, case, seen = KINDS[kind](1e-4).solve(), KINDS[kind](1e-4), []
    problem, stop = case.problem(), whole.nonlinear_iterations // 2
    sparsity = case.keywords.get("sparsity")

    def callback(iterate):
        assert sparsity or integral(case.J) == pytest.approx(iterate.objective, rel=1e-9)
        seen.append(iterate.iteration)
        stop_at(stop, lambda: problem.save(path))(iterate)

    stopped = problem.solve(callback=callback)
    assert not stopped.converged and seen == list(range(1, stop + 1))
    other = KINDS[kind](1e-4)
    resumed = other.problem()
    resumed.load(path)
    assert np.array_equal(other.u.x.array, case.u.x.array)
    for rest in (resumed.solve(), problem.solve()):
        assert rest.objective == pytest.approx(whole.objective, rel=1e-6)
        assert rest.nonlinear_iterations <= whole.nonlinear_iterations - stop + 2


@parallel(2)
def test_in_time(path):
    def problem():
        case = pulse("duffing", 4, 1e-4)
        limits = {"control_bounds": (-5, 5), "constraints": [sand.Constraint(case.u * dx, upper=2)]}
        return case.problem(4, sand.Midpoint(), **limits)

    whole, first, second = problem().solve(), problem(), problem()
    assert problem().solve(start=whole).nonlinear_iterations <= 2
    stopped = first.solve(callback=stop_at(1, lambda: first.save(path)))
    assert len(stopped.controls) == 4 and not stopped.converged
    second.load(path)
    rest = second.solve()
    assert rest.objective == pytest.approx(whole.objective, rel=1e-6)
    assert rest.nonlinear_iterations <= whole.nonlinear_iterations


@pytest.mark.parametrize("optimizer", ["sqp", "nand", "reduced_sand"])
def test_every_method_has_the_callback_and_the_monitor(optimizer, capfd):
    case = bubble(8, 1e-4, cubic=40.0)
    result = case.problem(optimizer=optimizer, monitor=None).solve(callback=stop_at(3))
    assert integral(case.J) == pytest.approx(result.objective) and not result.converged
    lines = capfd.readouterr().out.splitlines()
    assert "stationarity" in lines[0] and [line.split()[0] for line in lines[1:]] == list("0123")


@parallel
def test_a_callback_may_stop_or_fail_on_one_rank():
    case = reactor()
    problem = case.problem()

    def failing(_):
        if WORLD.rank == 0:
            raise sand.ConvergenceError("my own")

    with pytest.raises(sand.ConvergenceError if WORLD.rank == 0 else sand.ProblemError):
        problem.solve(callback=failing)
    assert not case.u.x.array.any()
    result = problem.solve(callback=stop_at(1 if WORLD.rank == 0 else -1))
    assert result.nonlinear_iterations == 1 and not result.converged


def test_mistakes(path):
    case = reactor()
    problem = case.problem()
    for call, message in [
        (lambda: problem.save(path), "no iterate to save yet"),
        (lambda: problem.solve(callback=1), "must be a function"),
        (lambda: problem.solve(callback=lambda _: problem.forward()), "is being solved"),
        (lambda: problem.solve(start=case.u), "must be a result"),
    ]:
        with pytest.raises(sand.ProblemError, match=message):
            call()
    problem.solve()
    problem.save(path)
    with pytest.raises(sand.ProblemError, match="does not match"):
        reactor(6).problem().load(path)
    damaged, other = bytearray(path.read_bytes()), reactor()
    damaged[-9] ^= 1
    path.write_bytes(damaged)
    for call in (lambda: other.problem().load(path), other.problem(checkpoint=str(path)).solve):
        with pytest.raises(sand.ProblemError, match="damaged"):
            call()
    assert not other.u.x.array.any() and path.read_bytes() == damaged


def test_a_guess_that_is_set_after_load_wins(path):
    case = reactor()
    problem = case.problem()
    cold = problem.solve()
    problem.save(path)
    problem.load(path)
    case.y.x.array[:], case.u.x.array[:] = 0.0, 0.0
    assert problem.solve().history[0].objective == cold.history[0].objective


TERMINATED = """
import signal, sys
from steered import WORLD, reactor
def callback(iterate):
    if iterate.iteration == 3 and WORLD.rank == 1:
        signal.raise_signal(signal.SIGTERM)
reactor(state_bounds=(None, 0.45)).problem(checkpoint=sys.argv[1]).solve(callback=callback)
print("not terminated")
"""


def test_sigterm_on_one_rank_saves_and_the_next_run_goes_on(path):
    run = python("-c", TERMINATED, path, ranks=2, check=False)
    assert run.returncode and "not terminated" not in run.stdout
    whole, case = reactor(state_bounds=(None, 0.45)).solve(), reactor(state_bounds=(None, 0.45))
    rest = case.solve(checkpoint=str(path))
    assert relative_error(rest.control, whole.control) < 1e-6
    assert rest.nonlinear_iterations <= whole.nonlinear_iterations - 2
    assert case.solve(checkpoint=str(path)).nonlinear_iterations <= 2


def test_a_solve_saves_itself_every_few_steps(path):
    case, times = reactor(), []
    problem = case.problem(checkpoint=str(path), checkpoint_interval=2)
    problem.solve(callback=lambda _: times.append(path.exists() and path.stat().st_ino))
    assert not times[0] and times[1] == times[2] != times[3]


@parallel
def test_the_released_format_stays_readable():
    case = reactor(4, state_bounds=(None, 0.45))
    whole, problem = case.solve(), bounded(case).problem()
    problem.load(RELEASED)
    assert integral(case.J) == pytest.approx(0.02649937380352907, rel=1e-12)
    rest = problem.solve()
    assert rest.objective == pytest.approx(whole.objective, rel=1e-6)
    assert "interior" in rest.method and rest.nonlinear_iterations < whole.nonlinear_iterations
