"""The optimiser on small dense programs, with no finite elements."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
from dense_model import minimize
from programs import MARATOS, PROGRAMS, WAECHTER_BIEGLER, Program, random_convex

import dolfin_sand as sand

pytestmark = pytest.mark.quick
NAMED = {program.name: program for program in PROGRAMS}


def assert_solves(program, steps, **options):
    outcome, x = minimize(program, **options)
    assert outcome.failure is None and not outcome.doubts and outcome.steps <= steps
    assert outcome.objective == pytest.approx(program.optimum, rel=1e-6, abs=1e-9)
    for function, lower, upper in program.constraints:
        size = max(abs(limit) for limit in (lower, upper, 1.0) if abs(limit) < 1e19)
        assert lower - 1e-6 * size <= function(list(x)) <= upper + 1e-6 * size
    return outcome


@pytest.mark.parametrize("name", NAMED)
def test_hock_and_schittkowski(name):
    # The first has a quartic minimum, and the second is Wood's function.
    assert_solves(NAMED[name], steps=50 if name in ("hs26", "hs38") else 30)


@pytest.mark.parametrize("name", ["hs1", "hs14", "hs27", "hs32", "hs42", "hs43", "hs65", "hs79"])
@pytest.mark.parametrize(
    "options",
    [{"globalization": "trust_region"}, {"merit": "l1", "line_search": "wolfe"}],
    ids=["trust_region", "wolfe"],
)
def test_other_parts_reach_the_same_optimum(name, options):
    assert_solves(NAMED[name], steps=50, **options)


@pytest.mark.parametrize("seed", range(20))
def test_random_convex_programs_agree_with_scipy(seed):
    assert_solves(random_convex(seed), steps=15)


def test_restoration_frees_a_jammed_interior_point():
    assert "restoration" in assert_solves(WAECHTER_BIEGLER, steps=50).method


def test_no_maratos_effect():
    outcome = assert_solves(MARATOS, steps=5)
    assert [entry.step_length for entry in outcome.history[1:]] == [1.0] * outcome.steps


@pytest.mark.parametrize("none", [1e20, 1e300])
@pytest.mark.parametrize("name", ["hs10", "hs21", "hs29", "hs71"])
def test_a_huge_limit_acts_as_none(name, none):
    program, count = NAMED[name], len(NAMED[name].start)
    rows = [(f, max(lower, -none), min(upper, none)) for f, lower, upper in program.constraints]
    bounds = np.clip(program.bounds or [[-inf] * count, [inf] * count], -none, none)
    assert_solves(replace(program, constraints=rows, bounds=tuple(bounds)), steps=30)


def nearest_to_the_origin(*rows):
    return Program("", lambda x: sum(t**2 for t in x), [3.0, -2.0, 1.0], np.nan, constraints=rows)


def test_the_tighter_of_two_parallel_limits_gets_the_multiplier():
    for limits in ((2.0, 3.0), (3.0, 2.0)):
        outcome, x = minimize(nearest_to_the_origin(*((sum, limit, inf) for limit in limits)))
        assert x == pytest.approx(np.ones(3))
        assert outcome.row_multipliers[1:] == pytest.approx([-2.0 * (v == 3) for v in limits])


@pytest.mark.parametrize(
    "conflict",
    [
        [(sum, 3, 3), (sum, 4, 4)],
        [(sum, 3, inf), (lambda x: 1e-6 * sum(x), -inf, 2e-6)],
        [(lambda x: x[0] ** 2 + x[1] ** 2, -inf, 1), (lambda x: x[0] + x[1], 3, inf)],
    ],
    ids=["equations", "badly_scaled", "curved"],
)
def test_an_infeasible_program_names_the_rows_that_conflict(conflict):
    program = nearest_to_the_origin(conflict[0], (lambda x: x[2], -5, 5), conflict[1])
    with pytest.raises(sand.ProblemError, match=r"cannot all hold.* meets row 0 and row 2\."):
        minimize(program)


@pytest.mark.parametrize("name", ["hs1", "hs38", "hs63", "hs71", "hs77"])
def test_the_iterate_is_all_that_a_solve_needs_to_go_on(name):
    whole, _ = minimize(NAMED[name])
    stop = whole.steps // 2
    stopped, _ = minimize(NAMED[name], watcher=lambda entry, _: entry.iteration == stop)
    assert stopped.is_stopped and stopped.steps == stop
    assert_solves(NAMED[name], steps=whole.steps + 1, start=stopped.iterate)
    assert_solves(NAMED[name], steps=2, start=whole.iterate)


def test_the_monitor_has_a_line_for_each_step_and_each_exchange(capfd):
    outcome, _ = minimize(WAECHTER_BIEGLER, monitor=None)
    header, *lines = capfd.readouterr().out.splitlines()
    notes = [line for line in lines if ": on with " in line]
    table = [line.split() for line in lines if line not in notes]
    assert "the interior-point steps stay short: on with" in notes[0] and "penalty" in notes[0]
    assert {len(row) for row in table} == {len(header.split())}
    assert [int(row[0]) for row in table] == list(range(outcome.steps + 1))
    assert float(table[-1][1]) == pytest.approx(outcome.objective)
