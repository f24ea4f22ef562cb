"""A result becomes the start of a solve: exactly on its own problem, and closely on others."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from evolutions import DIRECT, pulse
from features import periodic
from problems import WORLD, bounded, bubble, interpolated, owned, stokes, unit_mesh, variant
from renumbered import build, grid
from ufl import dx

import dolfin_sand as sand
from dolfin_sand.checkpoint import iterates
from dolfin_sand.kkt.model import derivatives_at, lagrangian_gradient
from dolfin_sand.kkt.system import KKTVector
from dolfin_sand.problems.starts import record_of
from dolfin_sand.problems.transfer import Transfer
from dolfin_sand.runtime.parallel import anywhere, everywhere, largest

EULER = sand.BackwardEuler()


def model_of(problem):
    model = problem._alive()[0]
    model.begin()
    return model


def near(found, expected, tolerance=1e-10):
    return largest(WORLD, np.abs(found - expected)) <= tolerance * largest(WORLD, np.abs(expected))


def sums(lines, steps):
    """A number for each step that does not depend on the partition."""
    return WORLD.allreduce(np.reshape(lines, (steps, np.size(lines) // steps)).sum(axis=1))


def assert_optimal(record, model):
    """The record solves the KKT conditions, with the signs and weights that `record_of` states."""
    on_state, on_control, numbers, _ = record
    x = KKTVector(
        on_state["state"] * model.assembler.free, on_control["control"], on_state["adjoint"]
    )
    assert near(model.point(x).state * model.assembler.free, x.state)
    system = model.linearization(x)
    terms = [lagrangian_gradient(system, x, derivatives_at(model, x))]
    if (box := model.constraints.control) is not None:
        terms.append(x.zeros()._replace(control=box.weights * on_control["multiplier"]))
        for sign, bound in ((-1, box.lower), (1, box.upper)):
            assert everywhere(WORLD, (on_control["active"] == sign) == (x.control == bound))
        assert anywhere(WORLD, on_control["active"])
    if (bounds := model.constraints.state) is not None:
        terms.append(bounds.pull_back(bounds.box.weights * on_state["multiplier"]))
        assert anywhere(WORLD, on_state["active"])
        assert everywhere(WORLD, on_state["active"] == np.sign(on_state["multiplier"]))
    if numbers:
        multipliers = np.array(numbers["constraint_multipliers"])
        assert multipliers[0] == 0 and multipliers.any()
        slopes = multipliers @ model.scalars.quantities(x).jacobian
        terms.append(KKTVector(*model.scalars.rows(x).transposed(slopes), np.zeros(1)))
    residuals = [sum(parts) for parts in zip(*terms, strict=True)]
    residuals[1] = residuals[1] * system.free_control
    sizes = system.A.T @ x.adjoint, system.B.T @ x.adjoint, system.A @ x.state
    for residual, size in zip(residuals, sizes, strict=True):
        assert largest(WORLD, np.abs(residual)) <= 1e-5 * largest(WORLD, np.abs(size))


def limited(n=6):
    case = bubble(n, 1e-4, control_bounds=(2, 16), state_bounds=(None, 0.6))
    return bounded(case, constraints=[sand.Constraint(case.u * dx, upper=8.0)])


def heating(scheme, steps=4, n=4, **keywords):
    case = pulse("heat", n, 1e-4)
    constraints = [
        sand.Constraint(case.u * dx, upper=6.0),
        sand.Constraint(case.u * dx, upper=100.0, total=True),
    ]
    return case.problem(
        steps, scheme, DIRECT, control_bounds=(0, 12), constraints=constraints, **keywords
    )


def with_parameter(scheme):
    case = pulse("heat", 4, 1e-4)
    V = case.y.function_space
    source = fem.Function(V)
    case.F -= source * ufl.TestFunction(V) * dx
    keywords = {"parameter_bounds": (None, 3), "terminal_objective": 1e-4 * source**2 * dx}
    return case.problem(4, scheme, DIRECT, parameters=source, **keywords)


PROBLEMS = {
    "wall": lambda: variant("dirichlet", 4, 1e-3).problem("direct"),
    "bounds and a constraint": lambda: limited().problem("direct"),
    "sparsity": lambda: bubble(6, 1e-4, control_bounds=(0, 15), sparsity=5e-3).problem("direct"),
    "mixed": lambda: stokes(3, 1e-3).problem("direct"),
    "scalars": lambda: variant("scalars", 4, 1e-3).problem("direct"),
    "periodic": lambda: bounded(periodic(), state_bounds=(None, 0.2)).problem("direct"),
    "Euler": lambda: heating(EULER),
    "state bounds in time": lambda: heating(sand.Midpoint(), state_bounds=(None, 0.4)),
    "parameter": lambda: with_parameter(sand.Midpoint()),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_record_of_an_optimum_is_optimal_and_can_be_saved(name, tmp_path):
    with PROBLEMS[name]() as first, PROBLEMS[name]() as second:
        model = model_of(second)
        record = record_of(first.solve(), model)
        assert_optimal(record, model)
        path, assembler = WORLD.bcast(tmp_path) / "iterate", model.assembler
        unknowns = *(layout.functions for layout in assembler.layouts), assembler.state.steps
        iterates.save(path, record, *unknowns)
        assert_optimal(iterates.load(path, *unknowns), model)


def test_the_state_has_its_boundary_values_and_absent_keys_are_left_out():
    case = variant("dirichlet", 4, 1e-3)
    with case.problem("direct") as problem:
        record = record_of(problem.solve(), model_of(problem))
    assert [list(part) for part in record] == [["state", "adjoint"], ["control"], [], []]
    assert np.array_equal(record.on_state["state"], owned(case.y))
    assert np.array_equal(record.on_control["control"], owned(case.u))


def test_a_leading_step_keeps_the_guess_of_the_model():
    with with_parameter(sand.GeneralizedAlpha(0.5)) as problem:
        result, model = problem.solve(), model_of(problem)
        record, (state, control) = record_of(result, model), model.assembler.guess()
        assert model.assembler.timeline.lead
        assert near(record.on_state["state"], state)
        assert np.array_equal(record.on_control["control"], control)


def test_a_finer_mesh_gets_nearly_its_own_optimum():
    with limited(8).problem("direct") as coarse, limited(13).problem("direct") as fine:
        exact, model = fine.solve(), model_of(fine)
        found, expected = (record_of(result, model) for result in (coarse.solve(), exact))
    assert near(found.on_state["state"], expected.on_state["state"], 0.15)
    for name in ("control", "active"):
        there, here = found.on_control[name], expected.on_control[name]
        assert WORLD.allreduce(abs(there - here).sum()) < 0.4 * WORLD.allreduce(abs(here).sum())
    assert set().union(*WORLD.allgather(set(found.on_control["active"]))) == {-1, 0, 1}


def test_other_steps_are_interpolated():
    with heating(EULER, 2) as coarse, heating(EULER, 4) as fine:
        result = coarse.solve()
        record = record_of(result, model_of(fine))
    y, (u, w) = [owned(f) for f in result.states], map(owned, result.controls)
    states = [(y[0] + y[1]) / 2, y[1], (y[1] + y[2]) / 2, y[2]]
    assert sums(record.on_state["state"], 4) == pytest.approx(sums(states, 4))
    assert sums(record.on_control["control"], 4) == pytest.approx(sums([u, u, (u + w) / 2, w], 4))
    (a, b), total = result.constraint_multipliers
    assert a > 0
    assert record.numbers["constraint_multipliers"] == pytest.approx(
        [0, a / 2, a / 2, (a + b) / 4, b / 2, total]
    )


def test_a_stationary_result_holds_in_every_step():
    case = limited(4)
    with heating(EULER, 3) as problem:
        record = record_of(case.solve("direct"), model_of(problem))
    assert sums(record.on_control["control"], 3) == pytest.approx(sums([owned(case.u)] * 3, 3))
    assert record.numbers == {}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("there", "here", "n"),
    [
        (("P", 1, (2,)), ("P", 2, (2,)), 5),
        (("P", 1, (2,)), ("N1curl", 2), 5),
        (("RT", 2), ("DG", 1, (2,)), 5),
        (("N1curl", 2), ("N1curl", 2), 2),
    ],
)
def test_a_linear_field_arrives_in_any_element(there, here, n):
    meshes = (
        build(WORLD, "triangle", *grid("triangle", k), "cells nodes corners", seed)[0]
        for seed, k in enumerate((2, n))
    )
    source, target = (
        interpolated(fem.functionspace(domain, element), lambda x: [x[0] - 2 * x[1], 1 + x[0]])
        for domain, element in zip(meshes, (there, here), strict=True)
    )
    assert near(Transfer(WORLD, "state", [target])([source]), owned(target), 1e-5)


@pytest.mark.parallel
def test_a_jump_stays_sharp_and_ranks_may_be_empty():
    coarse, fine, single = (fem.functionspace(unit_mesh(n), ("DG", 1)) for n in (2, 4, 1))
    source, target = (
        interpolated(V, interpolated(fem.functionspace(V.mesh, ("DG", 0)), lambda x: x[0] > 0.5))
        for V in (coarse, fine)
    )
    assert near(Transfer(WORLD, "state", [target])([source]), owned(target))
    whole, smooth = (interpolated(V, lambda x: 1 + x[0]) for V in (single, fine))
    edges = [
        interpolated(fem.functionspace(V.mesh, ("RTCE", 1)), lambda x: [1 + x[1], x[0]])
        for V in (fine, single)
    ]
    for source, target in ((whole, smooth), (smooth, whole), edges):
        assert near(Transfer(WORLD, "state", [target])([source]), owned(target), 1e-5)


@pytest.mark.parallel
def test_starts_that_do_not_fit_are_refused():
    case, last = bubble(4, 1e-4), WORLD.rank == WORLD.size - 1
    result, domain = case.solve("direct"), case.y.function_space.mesh
    half = mesh.create_rectangle(WORLD, [[0, 0], [0.5, 1]], [3, 3])
    spoilt = result.adjoint.copy()
    spoilt.x.array[: int(last)] = np.nan

    def control(*space):
        return replace(result, control=fem.Function(fem.functionspace(*space)))

    starts = [
        (case.y if last else result, r"must be a result.*got Function"),
        (replace(result, adjoint=spoilt), "NaN or infinity"),
        (replace(result, control=None), "its control is absent"),
        (replace(result, state=[case.y, case.y]), "other unknowns: its state"),
        (control(domain, ("P", 1, (2,))), r"shape \(2,\), and this problem's is a scalar"),
        (control(half, ("P", 1)), "does not cover.*lacks the point"),
        (control(domain, basix.ufl.quadrature_element("quadrilateral", degree=2)), "single points"),
        (pulse("heat", 4, 1e-4).solve(2, EULER, DIRECT), "this problem is stationary"),
    ]
    if WORLD.size > 1:
        starts.append((control(unit_mesh(2, comm=MPI.COMM_SELF), ("P", 1)), "other ranks"))
    with case.problem() as problem:
        for start, message in starts:
            with pytest.raises(sand.ProblemError, match=message):
                record_of(start, model_of(problem))
    with with_parameter(EULER) as problem, pytest.raises(sand.ProblemError, match="parameter is"):
        record_of(result, model_of(problem))
