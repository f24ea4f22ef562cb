"""The interior-point method, on Maurer and Mittelmann's problems and on a ceiling."""

import pytest
from problems import WORLD, assert_matches_direct, bubble, relative_error
from published import PUBLISHED, published

from dolfin_sand.optimizers.parts import Cause, Stall
from dolfin_sand.optimizers.subproblems import interior_point
from dolfin_sand.optimizers.subproblems.interior_point import InteriorPoint

parallel = pytest.mark.parallel


@pytest.mark.parametrize("name", PUBLISHED)
def test_ipopts_optima(name):
    result = published(name, 100).problem("iterative").solve()
    assert result.objective == pytest.approx(PUBLISHED[name].optimum, rel=1e-6)
    assert result.nonlinear_iterations <= 18 and result.state_violation < 1e-9
    # Most touch their ceiling in single points, which must not stall the plain cycle.
    assert result.method.endswith("coupled_multigrid") and result.linear_iterations <= 130


@parallel(2, 3)
@pytest.mark.parametrize("name", ["distributed 1", "distributed 2", "boundary 1", "boundary 2"])
def test_the_iterative_path_agrees(name):
    result = assert_matches_direct(published(name, 24))
    assert "interior" in result.method and result.state_violation < 1e-7


def test_steps_hardly_grow_with_the_mesh():
    cases = (bubble(n, 1e-5, state_bounds=(None, 0.6)) for n in (32, 128))
    coarse, fine = (case.solve().nonlinear_iterations for case in cases)
    assert fine <= min(coarse + 5, 20)


@parallel
@pytest.mark.parametrize("cubic", [0.0, 100.0])
def test_the_penalty_path_is_as_accurate_when_it_has_to_take_over(cubic, monkeypatch):
    def lost(*_):
        raise Stall(Cause.LOST_PATH, "lost")

    case = bubble(12, 1e-5, cubic=cubic, state_bounds=(None, 0.5))
    exact = case.solve()
    monkeypatch.setattr(InteriorPoint, "direction", lost)
    result = case.solve()
    assert "Moreau" in result.method and relative_error(result.control, exact.control) < 1e-6


def test_a_looser_tolerance_asks_for_the_penalty():
    result = bubble(12, 1e-5, state_bounds=(None, 0.5)).solve(state_bound_tolerance=1e-3)
    assert "interior point +" not in result.method and 1e-6 < result.state_violation <= 1e-3


def test_sets_that_forget_the_state_s_bound_cost_no_new_start(monkeypatch):
    """A ceiling that is barely touched looks inactive for a while."""
    case, starts, centred = bubble(16, 1e-4), [], interior_point.centred
    top = WORLD.allreduce(case.solve().state.x.array.max(), max)
    case.keywords["state_bounds"] = (None, 0.999 * top)
    monkeypatch.setattr(
        interior_point, "centred", lambda *a, **k: starts.append(0) or centred(*a, **k)
    )
    result = case.solve(interior_handover=0.1)
    assert len(starts) == 1 and result.state.x.array.max() == pytest.approx(0.999 * top)
