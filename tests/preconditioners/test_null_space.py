"""Conjugate gradients on the reduced Hessian: what they cost, and when auto takes them."""

import pytest
import ufl
from evolutions import agrees_with_direct, pulse
from flows import UnsteadyFlow, steered_flow
from problems import assert_matches_direct, bounded, corner, variant
from regions import evolving

import dolfin_sand as sand
from dolfin_sand.block_solvers import pde
from dolfin_sand.block_solvers.factored import FactoredOperator
from dolfin_sand.kkt import directions
from dolfin_sand.solvers import automatic, prices

parallel = pytest.mark.parallel
NAMED = {"preconditioner": "biros_ghattas", "reduced_hessian": "cg"}
SCHEMES = [sand.BackwardEuler(), sand.Midpoint(), sand.GeneralizedAlpha(0.5)]


def counter(monkeypatch, owner, name):
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or method(*a, **k))
    return calls


@pytest.fixture
def iterations(monkeypatch):
    """A list that grows with each iteration of CG."""
    return counter(monkeypatch, directions.Directions, "add")


@parallel
@pytest.mark.parametrize("kind", ["neumann", "h1_seminorm", "dirichlet", "scalars", "subdomain"])
@pytest.mark.parametrize(
    "limits", [{}, {"control_bounds": (-1, 1)}, {"state_bounds": (None, 0.6)}], ids=str
)
def test_answers_agree_with_factors(kind, limits):
    assert_matches_direct(bounded(variant(kind, 12, 1e-4), **limits), **NAMED)


@parallel
@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_answers_in_time_agree_with_factors(scheme):
    heat = evolving(variant("neumann", 6, 1e-4))
    agrees_with_direct(heat, 8, scheme, NAMED, state_bounds=(None, 0.3))
    agrees_with_direct(pulse("wave", 4, 1e-4), 6, scheme, NAMED, control_bounds=(-10, 10))
    agrees_with_direct(UnsteadyFlow(steered_flow("part", 4, 1e-4)), 4, scheme, NAMED)


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
@pytest.mark.parametrize("equation", ["heat", "wave"])
def test_iterations_grow_with_neither_the_mesh_nor_the_steps(equation, scheme, iterations):
    counts = []
    for n, steps in ((16, 20), (32, 20), (16, 80)):
        case = pulse(equation, n, 1e-3)
        final = 0.1 * (case.y - case.target) ** 2 * ufl.dx
        case.solve(steps, scheme, NAMED, terminal_objective=final)
        counts.append(len(iterations) - sum(counts))
    assert 0 < max(counts) <= 1.25 * counts[0] + 3


def test_a_few_scalars_take_one_factorisation_and_no_iteration(monkeypatch, iterations):
    factorisations = counter(monkeypatch, FactoredOperator, "_factorise")
    result = bounded(variant("scalars", 48, 1e-8), state_bounds=(None, 0.6)).solve()
    assert "interior point" in result.method and "(cg, " in result.method
    assert len(factorisations) == 1 and len(iterations) <= 2


def test_a_barrier_reuses_the_directions(iterations):
    result = bounded(variant("neumann", 96, 1e-4), state_bounds=(None, 0.6)).solve(**NAMED)
    # All solves together take no more iterations than there are controls, and a few.
    assert result.nonlinear_iterations > 5 and len(iterations) <= 97 + 10


def test_states_from_multigrid_are_renewed_once_there_are_factors(monkeypatch):
    choices = iter([False, False])
    monkeypatch.setattr(pde, "prefers_factors", lambda *_: next(choices, True))
    renewals = counter(monkeypatch, directions.Directions, "replace")
    case = bounded(variant("neumann", 48, 1e-4), state_bounds=(None, 0.6))
    assert_matches_direct(case, **NAMED)
    assert len(renewals) == 2


@parallel
def test_a_full_store_keeps_its_dominant_half(monkeypatch, iterations):
    monkeypatch.setattr(directions, "MOST_DIRECTIONS", 12)
    assert_matches_direct(variant("subdomain", 16, 1e-7), **NAMED)
    assert len(iterations) > 24


@pytest.mark.parametrize(("beta", "method"), [(1e-1, "(cg, "), (1e-10, "presb")])
def test_auto_follows_the_regularisation(beta, method):
    assert method in corner(64, beta).solve().method


def test_a_wrong_forecast_costs_little(monkeypatch, iterations):
    monkeypatch.setattr(prices, "spectrum", lambda _: (0.0, 0.0, 1.0))
    result = assert_matches_direct(corner(64, 1e-10), "auto")
    assert "presb" in result.method and "stalled" in result.method and len(iterations) < 100


def test_losing_to_multigrid_that_then_fails_does_not_lead_to_dear_factors(monkeypatch):
    def fail(*_):
        raise sand.ConvergenceError("it has stalled")

    monkeypatch.setattr(automatic, "null_space_price", lambda *_: (1.0, 1e12, 10.0))
    monkeypatch.setattr(automatic, "direct_price", lambda *_: 1e18)
    monkeypatch.setattr(automatic.CoupledMultigrid, "precondition", fail)
    factors = [
        counter(monkeypatch, m, "install") for m in (automatic.Direct, automatic.KeptFactors)
    ]
    result = bounded(variant("submesh", 24, 1e-5), control_bounds=(-5, 5)).solve()
    assert result.nonlinear_iterations > 1 and "(cg, " in result.method and not any(factors)
