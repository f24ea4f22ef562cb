"""Control over a whole time interval, all at once."""

from mpi4py import MPI

import basix.ufl
import dolfinx.jit
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from evolutions import Evolving, agrees_with_direct, distance, pulse
from problems import (
    WORLD,
    corner,
    dirichlet,
    relative_error,
    stokes,
    tracking,
    unit_mesh,
    variant,
)
from ufl import dot, dx, grad, inner

import dolfin_sand as sand
from dolfin_sand import Dt
from dolfin_sand.runtime.parallel import largest

parallel = pytest.mark.parallel
EULER, MIDPOINT = sand.BackwardEuler(), sand.Midpoint()


@parallel
@pytest.mark.parametrize(
    ("equation", "scheme", "objective"),
    [
        ("heat", EULER, 2.000574032e-02),
        ("heat", MIDPOINT, 1.967016829e-02),
        ("wave", MIDPOINT, 1.271165968e-02),
    ],
)
@pytest.mark.quick
def test_reference_optima(equation, scheme, objective):
    case = pulse(equation, 8, 1e-3)
    result = agrees_with_direct(case, 10, scheme)
    assert result.objective == pytest.approx(objective, rel=1e-6)
    assert np.allclose(result.times, np.linspace(0, 1, 11)) and case.keywords["time"].value == 1
    assert (len(result.states), len(result.controls)) == (11, 10)
    assert np.array_equal(result.states[0].x.array, case.initial)
    assert np.array_equal(result.states[-1].x.array, case.y.x.array)


@parallel
@pytest.mark.parametrize(("scheme", "theta"), [(EULER, 1.0), (MIDPOINT, 0.5)])
def test_marching_by_hand_reproduces_the_states(scheme, theta):
    """With a coefficient, a load and boundary values that all depend on time."""
    case = pulse("heat", 10, 1e-4)
    V, t = case.y.function_space, case.keywords["time"]
    v, edge, load = ufl.TestFunction(V), fem.Function(V), fem.Function(V)

    def update(now):
        edge.interpolate(lambda x: np.sin(3 * now) * x[0])
        load.interpolate(lambda x: now * x[1])

    def equation(rate, y, u):
        return (rate - u - load) * v * dx + (1 + t * (1 + load)) * inner(grad(y), grad(v)) * dx

    case.F, case.keywords["bcs"] = equation(Dt(case.y), case.y, case.u), [dirichlet(V, edge)]
    result = agrees_with_direct(case, 6, scheme, update=update)
    old, new, u = result.states[0].copy(), ufl.TrialFunction(V), fem.Function(V)
    final = fem.Function(V)
    step = LinearProblem(
        *ufl.system(equation(6 * (new - old), theta * new + (1 - theta) * old, u)),
        bcs=[dirichlet(V, final)],
        petsc_options_prefix="march_",
        petsc_options={"ksp_rtol": 1e-12},
    )
    for k, control in enumerate(result.controls):
        update((k + 1) / 6)
        final.x.array[:], u.x.array[:], t.value = edge.x.array, control.x.array, (k + theta) / 6
        update(float(t.value))
        old.x.array[:] = step.solve().x.array
        assert relative_error(result.states[k + 1], old) < 1e-6


@pytest.mark.parametrize("scheme", [EULER, MIDPOINT, sand.GeneralizedAlpha(0.5)], ids=repr)
@pytest.mark.parametrize("equation", ["heat", "duffing"])
def test_gradient_vanishes_and_the_stepper_retraces_the_optimum(equation, scheme):
    """With a terminal objective, rates in the objectives, and a product of state and control."""
    case = pulse(equation, 6, 1e-3)
    case.J += (1e-3 * Dt(case.y) ** 2 + 1e-4 * case.u * case.y) * dx
    final = ((case.y - case.target) ** 2 + 1e-2 * Dt(case.y) ** 2) * dx
    keywords = {"initial_velocity": case.target} if equation == "duffing" else {}
    with case.problem(8, scheme, terminal_objective=final, **keywords) as problem:
        before = problem.taylor_test(case.target, steps=[0.4, 0.2, 0.1])
        result = problem.solve()
        assert abs(problem.taylor_test(case.target).slope) < 1e-6 * abs(before.slope)
        assert before.rates[1] == pytest.approx(2, abs=0.05) and before.rates[2] > 2.9
        assert distance(problem.forward(result.controls).states, result.states) < 1e-6
    stepper = case.stepper(8, scheme, **keywords)
    if scheme != sand.GeneralizedAlpha(0.5):  # Its start would depend on the first control.
        for control, state in zip(result.controls, result.states[1:], strict=True):
            case.u.x.array[:] = control.x.array
            assert relative_error(stepper.forward().state, state) < 1e-6


@pytest.mark.parametrize("scheme", [EULER, MIDPOINT], ids=repr)
@pytest.mark.parametrize(("n", "steps"), [(16, 10), (64, 10), (16, 800)])
def test_heat_counts_are_flat(n, steps, scheme):
    for beta in (1e-2, 1e-8) if steps > 100 else (1e-2, 1e-5, 1e-8):
        result = pulse("heat", n, beta).solve(steps, scheme)
        assert result.linear_iterations <= 20 and "stalled" not in result.method


def test_wave_counts_are_flat():
    sizes = [(12, 20), (48, 20), (12, 160)]
    counts = [
        pulse("wave", n, 1e-4)
        .solve(steps, MIDPOINT, {"preconditioner": "iterative"})
        .linear_iterations
        for n, steps in sizes
    ]
    assert max(counts) <= 1.25 * counts[0] + 1


def test_elastodynamics_counts_are_flat():
    counts = []
    for n, steps in [(8, 10), (24, 10), (8, 60)]:
        V = fem.functionspace(unit_mesh(n), ("Lagrange", 1, (2,)))
        y, u, v, t = (
            fem.Function(V),
            fem.Function(V),
            ufl.TestFunction(V),
            fem.Constant(V.mesh, 0.0),
        )
        stress = ufl.sym(grad(y + 0.01 * Dt(y))) + ufl.div(y) * ufl.Identity(2)
        F = (inner(Dt(y, 2) - u, v) + inner(stress, grad(v))) * dx
        J = tracking(y, t * ufl.SpatialCoordinate(V.mesh), u, 1e-3)
        case = Evolving(J, F, y, u, {"time": t, "bcs": [dirichlet(V)]})
        counts.append(case.solve(steps, MIDPOINT).linear_iterations)
    assert max(counts) <= 1.25 * counts[0] + 1


def in_time(case, rate):
    """A stationary case, with ``rate`` added to its equation and an objective that fades."""
    t = fem.Constant(case.y.function_space.mesh, 0.0)
    return Evolving((2 - t) * case.J, case.F + rate, case.y, case.u, {**case.keywords, "time": t})


@pytest.mark.parametrize(
    "kind",
    ["dg0", "subdomain", "h1", "observe_boundary", "pure_neumann"]
    + [pytest.param(kind, marks=parallel) for kind in ("neumann", "dirichlet", "scalars")],
)
def test_kinds_of_control(kind):
    results = []
    for comm in (MPI.COMM_SELF, WORLD):
        case = variant(kind, 8, 1e-3, comm=comm)
        case = in_time(case, Dt(case.y) * ufl.TestFunction(case.y.function_space) * dx)
        results.append(
            agrees_with_direct(case, 5, MIDPOINT) if comm is WORLD else case.solve(5, MIDPOINT)
        )
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-6)
    with case.problem(5, MIDPOINT) as problem:
        before = problem.taylor_test().slope
        problem.solve()
        assert abs(problem.taylor_test().slope) < 1e-4 * abs(before)


@parallel
def test_enclosed_stokes_flow():
    case = stokes(6, 1e-4)
    y, v = ufl.split(case.y)[0], ufl.TestFunctions(case.y.function_space)[0]
    case = in_time(case, inner(Dt(y), v) * dx)
    for name, inner_solver in [("iterative", "block multigrid)"), ("auto", "lu)")]:
        result = agrees_with_direct(case, 4, EULER, {"preconditioner": name})
        assert result.linear_iterations <= 20 and result.method.endswith(inner_solver)


def test_lps_tends_to_the_stationary_optimum():
    case = corner(16, 1e-3)
    V = case.y.function_space
    v, w = ufl.TestFunction(V), fem.Constant(V.mesh, (0.8, 0.6))
    case.F = (1e-3 * inner(grad(case.y), grad(v)) + (dot(w, grad(case.y)) - case.u) * v) * dx
    case.keywords["stabilization"] = sand.LPS(w, 1e-3)
    steady = case.solve().control
    case.y.x.array[:] = 0.0
    result = agrees_with_direct(in_time(case, 1e-8 * Dt(case.y) * v * dx), 3, EULER)
    assert relative_error(result.controls[1], steady) < 1e-5


@pytest.mark.parametrize("scheme", [pytest.param(EULER, marks=parallel(2)), MIDPOINT], ids=repr)
def test_bounds_and_sparsity(scheme):
    case = pulse("heat", 4, 1e-4)
    most = fem.Constant(case.y.function_space.mesh, 0.0)
    limits = {"control_bounds": (None, most), "state_bounds": (None, 0.6), "sparsity": 1e-3}
    result = agrees_with_direct(
        case, 5, scheme, None, update=lambda t: most.value.fill(10 + 10 * t), **limits
    )
    excess = [
        largest(WORLD, u.x.array) - (10 + 10 * t)
        for u, t in zip(result.controls, result.control_times, strict=True)
    ]
    assert max(excess) == 0 and len(result.control_active) == 5
    highest = max(largest(WORLD, y.x.array) for y in result.states)
    assert highest == pytest.approx(0.6, abs=1e-7)


def test_a_terminal_objective_with_a_control_in_time_only():
    """A unit mass is to be at 1, at rest, at t = 1. The cheapest force is 6 − 12 t."""
    domain = unit_mesh(2, "interval")
    R = fem.functionspace(domain, basix.ufl.real_element("interval"))
    y, u, t = fem.Function(R), fem.Function(R), fem.Constant(domain, 0.0)
    case = Evolving(1e-7 * u**2 * dx, (Dt(y, 2) - u) * ufl.TestFunction(R) * dx, y, u, {"time": t})
    result = case.solve(100, MIDPOINT, terminal_objective=((y - 1) ** 2 + Dt(y) ** 2) * dx)
    forces = [control.x.array[0] for control in result.controls]
    assert np.allclose(forces, 6 - 12 * result.control_times, atol=2e-3)


def test_matrices_are_stored_once_and_later_solves_compile_nothing(assemblies, monkeypatch):
    case = pulse("heat", 8, 1e-3)
    with case.problem(30, MIDPOINT) as problem:
        monkeypatch.setattr(dolfinx.jit, "ffcx_jit", None)
        first = problem.solve()
        assert len(assemblies) == 2
        assert problem.solve().objective == pytest.approx(first.objective)
        case.beta.value = 1e-5
        assert problem.solve().objective < 0.1 * first.objective and len(assemblies) == 2
        assert problem.A.getSize()[0] == 3 * 30 * 81


@parallel
def test_mistakes():
    case = pulse("heat", 4, 1e-3)
    V, y, u = case.y.function_space, case.y, case.u
    v = ufl.TestFunction(V)
    good = {**case.keywords, "dt": 0.1, "num_steps": 3, "scheme": EULER}
    for F, changes, message in [
        (case.F, {"dt": 0.0}, "dt must be a positive"),
        (case.F, {"dt": np.nan}, "dt must be a positive"),
        (case.F, {"num_steps": 2.5}, "positive integer"),
        (case.F, {"num_steps": 10**12}, "GB of memory"),
        (case.F, {"num_steps": 4 * 10**7}, "needs at least .* GB of memory"),
        (case.F, {"scheme": sand.Midpoint}, "scheme must be"),
        (case.F, {"time": 0.0}, "fem.Constant"),
        (case.F, {"initial_velocity": case.target}, "not of second order"),
        (case.F, {"terminal_objective": Dt(y, 2) ** 2 * dx}, "lower order"),
        (case.F + Dt(u, 2) * v * dx, {}, "first derivative only"),
        (case.F + Dt(case.target) * v * dx, {}, "not a state"),
        ((y - u) * v * dx, {}, "no time derivative"),
    ]:
        with pytest.raises(sand.ProblemError, match=message):
            sand.TransientControlProblem(case.J, F, y, u, **{**good, **changes})
    with pytest.raises(sand.ProblemError, match="stationary"):
        sand.ControlProblem(case.J, case.F, y, u)
    for call in (lambda: Dt(2.0), lambda: Dt(y**2), lambda: Dt(case.beta * y), lambda: Dt(y, 3)):
        with pytest.raises(sand.ProblemError, match="Dt"):
            call()
    for rho in (-0.1, 1.1, np.nan, "1"):
        with pytest.raises(sand.ProblemError, match=r"\[0, 1\]"):
            sand.GeneralizedAlpha(rho)


@parallel(2)
def test_a_long_trajectory_does_not_exhaust_mpis_communicators():
    assert len(pulse("heat", 2, 1e-2).solve(400, EULER, {"ksp_rtol": 0.1}).controls) == 400


def test_waves_in_a_medium_that_changes_in_time():
    case = pulse("wave", 8, 1e-3)
    v = ufl.TestFunction(case.y.function_space)
    case.F += 3 * case.keywords["time"] * inner(grad(case.y), grad(v)) * dx
    assert agrees_with_direct(case, 16, MIDPOINT).linear_iterations <= 12
