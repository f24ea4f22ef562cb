"""Coupled multigrid on a state with a pressure: its counts, and its answers."""

import pytest
from evolutions import agrees_with_direct
from flows import UnsteadyFlow, steered_flow
from problems import assert_matches_direct, bounded, stokes

import dolfin_sand as sand
from dolfin_sand.block_solvers.coupled import cycle

NAMED = {"preconditioner": "coupled_multigrid"}


def assert_few_iterations(case, solve, most=20):
    for case.beta.value in (1e-2, 1e-5, 1e-8):
        result = solve()
        assert result.method.startswith("fgmres + coupled_multigrid (patch smoother)")
        assert result.linear_iterations <= most, (case.beta.value, result)


@pytest.mark.parametrize("where", ["part", pytest.param("wall", marks=pytest.mark.parallel)])
def test_counts_in_the_plane(where):
    for n in (8, 16, 32):
        case = steered_flow(where, n, 1.0)
        assert_few_iterations(case, lambda case=case: case.solve("iterative"))


@pytest.mark.parametrize("where", ["part", "wall"])
def test_counts_in_three_dimensions(where):
    for n in (2, 4):
        case = steered_flow(where, n, 1.0, dimension=3)
        assert_few_iterations(case, lambda case=case: case.solve("iterative"))


@pytest.mark.parametrize(
    ("where", "scheme"), [("part", sand.BackwardEuler()), ("wall", sand.Midpoint())], ids=str
)
def test_counts_in_time(where, scheme):
    for n, steps in ((4, 3), (8, 6), (12, 4)):
        case = UnsteadyFlow(steered_flow(where, n, 1.0))
        assert_few_iterations(case, lambda c=case, k=steps: c.solve(k, scheme, NAMED), most=30)


@pytest.mark.parallel
def test_answers_agree_with_factors():
    assert_matches_direct(steered_flow("part", 12, 1e-6, enclosed=True), "coupled_multigrid")
    assert_matches_direct(stokes(10, 1e-4, "cavity"), "coupled_multigrid")
    limited = bounded(steered_flow("wall", 12, 1e-4), control_bounds=(-2, 2))
    assert "active set" in assert_matches_direct(limited, "coupled_multigrid").method
    agrees_with_direct(UnsteadyFlow(steered_flow("wall", 6, 1e-5)), 3, sand.Midpoint(), NAMED)


def test_patches_that_cannot_fit_are_refused_with_the_estimate(monkeypatch):
    monkeypatch.setattr(cycle, "free_bytes", lambda _: 1e7)
    with pytest.raises(sand.ProblemError, match=r"this flow needs about 0\.0\d+ GB"):
        steered_flow("part", 16, 1e-3).solve("coupled_multigrid")
