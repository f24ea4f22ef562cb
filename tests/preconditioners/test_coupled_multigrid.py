"""One multigrid cycle on all fields: its counts, its answers, and how it strengthens itself."""

from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem
from evolutions import ITERATIVE, agrees_with_direct, pulse
from optional import need_gmsh
from problems import (
    WORLD,
    Case,
    assert_matches_direct,
    bounded,
    dirichlet,
    interpolated,
    tracking,
    unit_mesh,
    variant,
)
from regions import KINDS, engineering, evolving, perforated
from ufl import dx, grad, inner

import dolfin_sand as sand
from dolfin_sand.block_solvers.coupled import cycle, time_lines

parallel = pytest.mark.parallel
BETAS, MOST_ITERATIONS = (1e-2, 1e-6, 1e-10), 25
EULER, MIDPOINT, DAMPED = sand.BackwardEuler(), sand.Midpoint(), sand.GeneralizedAlpha(0.5)
NAMED = {"preconditioner": "coupled_multigrid"}


@cache
def graded(n, dimension=2):
    need_gmsh()
    return perforated(n, dimension)


def also_parallel(kinds, chosen):
    return [pytest.param(kind, marks=[parallel] * (kind in chosen)) for kind in kinds]


def assert_few_iterations(case, solve):
    for case.beta.value in BETAS:
        result = solve()
        assert "coupled_multigrid" in result.method and "ghattas" not in result.method
        assert result.linear_iterations <= MOST_ITERATIONS, (case.beta.value, result)


@pytest.mark.parametrize("kind", also_parallel(KINDS, ("h1", "rims", "disc", "two_states")))
def test_counts_on_graded_meshes(kind):
    for n in (14, 28, 56):
        case = engineering(kind, graded(n), 1.0)
        assert_few_iterations(case, lambda case=case: case.solve("iterative"))


@pytest.mark.parametrize("kind", also_parallel(["h1", "rims", "disc", "traction"], ["rims"]))
def test_counts_in_three_dimensions(kind):
    for n in (4, 6, 9):
        case = engineering(kind, graded(n, 3), 1.0)
        assert_few_iterations(case, lambda case=case: case.solve("iterative"))


@pytest.mark.parametrize(
    ("kind", "scheme"),
    [
        pytest.param("rims", EULER, marks=parallel),
        ("rims", MIDPOINT),
        ("disc", DAMPED),
        ("h1", EULER),
        ("rims_dirichlet", EULER),
    ],
    ids=str,
)
def test_counts_in_time(kind, scheme):
    for n, steps in ((8, 6), (14, 12), (24, 24)):
        case = evolving(engineering(kind, graded(n), 1.0))
        assert_few_iterations(case, lambda c=case, k=steps: c.solve(k, scheme, ITERATIVE))


def test_counts_do_not_grow_as_the_steps_shorten():
    case = evolving(variant("neumann", 12, 1e-6))
    few, many = (case.solve(steps, EULER, ITERATIVE).linear_iterations for steps in (10, 400))
    assert many <= few + 3


@parallel
@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_is_that_of_a_factorisation(kind):
    assert_matches_direct(engineering(kind, graded(20), 1e-6), "coupled_multigrid")


@parallel
@pytest.mark.parametrize("scheme", [EULER, MIDPOINT, DAMPED], ids=str)
@pytest.mark.quick
def test_terminal_costs_with_entries_that_all_steps_share(scheme, monkeypatch):
    monkeypatch.setattr(time_lines, "_FEW_ENTRIES", 0)
    case = evolving(variant("submesh", 12, 1e-4))
    terminal = (case.y - case.target) ** 2 * dx
    result = agrees_with_direct(case, 13, scheme, NAMED, terminal_objective=terminal)
    assert result.linear_iterations <= MOST_ITERATIONS


@parallel
def test_an_active_set_that_changes_in_time(monkeypatch):
    monkeypatch.setattr(time_lines, "_FEW_ENTRIES", 0)
    case = evolving(variant("neumann", 12, 1e-3))
    result = agrees_with_direct(case, 12, EULER, control_bounds=(0.0, 2.0))
    assert result.method.endswith("coupled_multigrid") and result.nonlinear_iterations > 2
    assert result.linear_iterations <= 6 * result.nonlinear_iterations


@pytest.mark.parametrize("scheme", [pytest.param(MIDPOINT, marks=parallel), DAMPED], ids=str)
def test_state_bounds_under_second_order_schemes_need_no_factorisation(scheme):
    case = pulse("heat", 10, 1e-3)
    result = agrees_with_direct(case, 8, scheme, state_bounds=(None, 0.4))
    assert "coupled_multigrid" in result.method and "ghattas" not in result.method
    assert "direct" not in case.solve(8, scheme, state_bounds=(None, 0.4)).method


@parallel
@pytest.mark.parametrize("kind", ["scalars", "dirichlet_scalar"])
def test_scalars_in_time(kind):
    result = agrees_with_direct(evolving(variant(kind, 10, 1e-8)), 5, EULER)
    assert result.method.endswith("coupled_multigrid") and result.linear_iterations <= 12


@parallel
def test_a_stalled_smoother_is_strengthened():
    result = assert_matches_direct(variant("disjoint", 48, 1e-10))
    assert "smoother), after coupled_multigrid" in result.method
    assert result.linear_iterations <= MOST_ITERATIONS


@parallel
def test_an_active_set_in_three_dimensions_keeps_the_plain_smoother():
    case = bounded(variant("submesh", 12, 1e-5, "tetrahedron"), control_bounds=(-5.0, 20.0))
    result = case.solve("iterative")
    assert result.method.endswith("coupled_multigrid")
    assert result.linear_iterations <= 6 * result.nonlinear_iterations


def identification(n, beta, element):
    V = fem.functionspace(unit_mesh(n, "triangle"), ("Lagrange", 1))
    y, k, v = fem.Function(V), fem.Function(fem.functionspace(V.mesh, element)), ufl.TestFunction(V)
    data = interpolated(V, lambda x: 9 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]) * (1 + 0.4 * x[0]))
    J = tracking(y, data, k, beta)
    if element[0] == "Lagrange":
        J += 0.5 * beta * inner(grad(k), grad(k)) * dx
    F = ufl.exp(k) * inner(grad(y), grad(v)) * dx(degree=2) - 10 * v * dx
    return Case(J, F, y, k, {"bcs": [dirichlet(V)]})


@parallel
@pytest.mark.parametrize(("element", "beta"), [(("Lagrange", 1), 1e-8), (("DG", 0), 1e-3)], ids=str)
def test_steps_and_counts_of_an_identification_are_flat(element, beta):
    coarse = assert_matches_direct(identification(24, beta, element))
    fine = identification(64, beta, element).solve("iterative")
    assert "coupled_multigrid" in fine.method and "ghattas" not in fine.method
    assert fine.nonlinear_iterations <= coarse.nonlinear_iterations + 2
    assert fine.linear_iterations <= 12 * fine.nonlinear_iterations


@parallel
def test_a_second_solve_sees_a_changed_operator():
    case = variant("neumann", 24, 1e-5)
    reaction = fem.Constant(case.y.function_space.mesh, 1.0)
    case.F += reaction * case.y * ufl.TestFunction(case.y.function_space) * dx
    with case.problem("coupled_multigrid") as problem:
        for reaction.value in (1.0, 300.0):
            result = problem.solve()
            assert result.objective == pytest.approx(case.solve("direct").objective, rel=1e-6)
            assert result.linear_iterations <= 12


@parallel
def test_a_horizon_that_cannot_fit_is_refused_with_the_estimate(monkeypatch):
    monkeypatch.setattr(cycle, "free_bytes", lambda _: 1e7)
    case = evolving(variant("neumann", 16, 1e-3))
    with pytest.raises(sand.ProblemError, match=r"200 steps needs about 0\.06\d* GB"):
        case.solve(200, EULER, ITERATIVE)
    assert WORLD.allreduce(np.abs(case.u.x.array).sum()) == 0


def test_what_it_cannot_take_is_refused():
    with pytest.raises(sand.ProblemError, match="at most 300 scalar controls"):
        evolving(variant("scalars", 4, 1e-3)).solve(101, EULER, NAMED)
    with pytest.raises(sand.ProblemError, match="BackwardEuler"):
        evolving(variant("dirichlet", 4, 1e-3)).solve(3, MIDPOINT, NAMED)


@parallel
def test_the_strongest_smoother_has_many_blocks_and_no_communicators(monkeypatch):
    monkeypatch.setattr(cycle, "_FACTORISED_ROWS_2D", 8)
    blocks, build = [], cycle.CoupledCycle._build

    def strongest(self):
        self._kept.strength = cycle.Strength.SCHWARZ
        build(self)
        pc = self.solver.ksp.getPC()
        finest = pc.getMGSmoother(pc.getMGLevels() - 1)
        blocks.append(
            (len(finest.getPC().getASMSubKSP()), finest.getOperators()[0].getLocalSize()[0])
        )

    monkeypatch.setattr(cycle.CoupledCycle, "_build", strongest)
    # On one rank these are more than MPICH's communicators would allow with MUMPS.
    result = assert_matches_direct(variant("disjoint", 48, 1e-4))
    assert "strongest smoother" in result.method
    assert [count for count, _ in blocks] == [1 + rows // 8 for _, rows in blocks]
    assert WORLD.allreduce(blocks[0][0]) > 500
