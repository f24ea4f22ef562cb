"""Checkpoints: restarts on any ranks, kills, damage, and the files of released versions."""

import os
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from evolutions import Evolving, pulse
from launch import python
from problems import WORLD, facets, l2_norm, measure, relative_error, side, unit_mesh
from ufl import dx, grad, inner

import dolfin_sand as sand
from dolfin_sand import Dt
from dolfin_sand.checkpoint.storage import STEPPER_VERSION

ALPHA = sand.GeneralizedAlpha(0.8)
# Written by each released format version. They must never be regenerated.
RELEASED = sorted((Path(__file__).parents[1] / "data").glob("version_*.checkpoint"))


@pytest.fixture
def path(tmp_path):
    return Path(WORLD.bcast(str(tmp_path))) / "run: 1" / "état.checkpoint"


def assorted(comm):
    """Cubic and edge elements in one mixed state, with a boundary and a scalar control."""
    domain = unit_mesh(2, "triangle", comm)
    domain.topology.create_entities(1)
    domain = mesh.refine(domain)[0]
    elements = [
        basix.ufl.element(*kind) for kind in (("P", "triangle", 3), ("N1curl", "triangle", 2))
    ]
    W, left = (
        fem.functionspace(domain, basix.ufl.mixed_element(elements)),
        facets(domain, side(0, 0.0)),
    )
    edge, entity_map = mesh.create_submesh(domain, 1, left)[:2]
    state, flux = fem.Function(W), fem.Function(fem.functionspace(edge, ("Lagrange", 3)))
    push = fem.Function(
        fem.functionspace(domain, basix.ufl.real_element("triangle", value_shape=(2,)))
    )
    (y, e), (v, f), t = ufl.split(state), ufl.TestFunctions(W), fem.Constant(domain, 0.0)
    x, ds, whole = ufl.SpatialCoordinate(domain), measure(domain, "ds", left), dx(domain)
    F = (
        Dt(y, 2) * v + inner(grad(y), grad(v)) + inner(Dt(e, 2) + e - grad(y) - x[1] * push, f)
    ) * whole
    J = ((y - t * x[1] ** 2) ** 2 + inner(e - t * x, e - t * x) + 1e-4 * inner(push, push)) * whole
    keywords = {"time": t, "entity_maps": [entity_map], "dt": 0.1, "scheme": ALPHA}
    return sand.SequentialStepper(
        J + 1e-4 * flux**2 * ds, F - flux * v * ds, state, [flux, push], **keywords
    )


def fingerprint(result):
    domain = result.state.function_space.mesh
    return [result.time, result.objective, l2_norm(result.state, domain)]


@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("writes_alone", [True, False])
def test_restart_on_another_number_of_ranks(writes_alone, path):
    writer, reader = map(assorted, (MPI.COMM_SELF, WORLD)[:: 1 if writes_alone else -1])
    for _ in range(2):
        writer.step()
    if WORLD.rank == 0 or not writes_alone:
        writer.save(path)
    WORLD.barrier()
    reader.load(path)
    assert reader.steps == 2 and [p.name for p in path.parent.iterdir()] == [path.name]
    for _ in range(2):
        assert fingerprint(reader.step()) == pytest.approx(fingerprint(writer.step()), rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("released", RELEASED, ids=lambda path: path.stem)
def test_released_formats_stay_readable(released):
    fresh, loaded = assorted(WORLD), assorted(WORLD)
    loaded.load(released)
    for _ in range(2):
        fresh.step()
    there, here = loaded._record(), fresh._record()
    assert (there.time, there.steps, there.epoch) == (here.time, here.steps, here.epoch)
    for role, functions in here.functions.items():
        for stored, computed in zip(there.functions[role], functions, strict=True):
            assert relative_error(stored, computed) < 1e-6, role
    assert fingerprint(loaded.step()) == pytest.approx(fingerprint(fresh.step()), rel=1e-6)


def test_each_format_of_a_stepper_has_its_file():
    assert [path.read_bytes()[24] for path in RELEASED] == [*range(1, STEPPER_VERSION + 1)]


def test_an_internal_variable_at_quadrature_points(path):
    V = fem.functionspace(unit_mesh(3, "triangle"), ("Lagrange", 1))
    Q = fem.functionspace(V.mesh, basix.ufl.quadrature_element("triangle", degree=2))
    y, u, s, dq = fem.Function(V), fem.Function(V), fem.Function(Q), dx(degree=2)
    F = [(Dt(y) + s - u) * ufl.TestFunction(V) * dq, (Dt(s) + s - y) * ufl.TestFunction(Q) * dq]
    keywords = {"time": fem.Constant(V.mesh, 0.0), "dt": 0.1, "scheme": sand.BackwardEuler()}
    stepper = sand.SequentialStepper(((y - 1) ** 2 + u**2) * dq, F, [y, s], u, **keywords)
    s.x.array[:] = kept = np.arange(len(s.x.array))
    stepper.save(path)
    stepper.step()
    stepper.load(path)
    assert np.array_equal(s.x.array, kept)


def test_folders_are_synced_after_the_rename(path, monkeypatch):
    stepper, synced = pulse("wave", 3, 1e-3).stepper(10, ALPHA), []
    monkeypatch.setattr(os, "fsync", lambda d: synced.append((os.fstat(d).st_ino, path.exists())))
    stepper.save(path)
    inodes = [entry.stat().st_ino for entry in (path, path.parent, path.parents[1])]
    assert synced == list(zip(inodes, [False, True, True], strict=True))


@pytest.mark.parallel
def test_two_jobs_that_save_at_once_leave_one_whole_file(path, monkeypatch):
    first, second = (pulse("wave", n, 1e-3).stepper(10, ALPHA) for n in (3, 4))

    def let_the_other_save(_):
        monkeypatch.undo()
        second.save(path)

    monkeypatch.setattr(os, "fsync", let_the_other_save)
    first.save(path)
    first.load(path)
    assert list(path.parent.iterdir()) == [path]


def test_coinciding_cells_are_told_apart(path):
    def stepper():
        points, cells = np.array([[0.0], [1.0], [0.0], [1.0]]), np.array([[0, 1], [2, 3]])
        domain = mesh.create_mesh(
            WORLD, cells, ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,))), points
        )
        V = fem.functionspace(domain, ("Lagrange", 1))
        y, u = fem.Function(V), fem.Function(V)
        F = (Dt(y) - u) * ufl.TestFunction(V) * dx
        return y, Evolving(u**2 * dx, F, y, u, {"time": fem.Constant(domain, 0.0)}).stepper(
            5, ALPHA
        )

    (first, writer), (second, reader) = stepper(), stepper()
    first.x.array[:] = [1, 2, 3, 4]
    writer.save(path)
    reader.load(path)
    assert list(second.x.array) == [1, 2, 3, 4]


KILLED = """
import os, sys
from evolutions import pulse, sand
stepper = pulse("duffing", 8, 1e-6).stepper(20, sand.GeneralizedAlpha(0.8))
for i in range(4):
    stepper.step()
    if i == 3:
        os.fsync = lambda _: os.kill(os.getpid(), 9)
    stepper.save(sys.argv[1])
"""


def test_a_run_that_is_killed_while_it_saves_resumes(path):
    done = python("-c", KILLED, path, ranks=2, check=False)
    assert done.returncode != 0 and not done.stderr
    straight, resumed = (pulse("duffing", 8, 1e-6).stepper(20, ALPHA) for _ in range(2))
    resumed.load(path)
    assert resumed.steps == 3
    ends = [[s.step() for _ in range(6 - s.steps)][-1] for s in (straight, resumed)]
    assert ends[0].time == ends[1].time and relative_error(ends[0].state, ends[1].state) < 1e-8


@pytest.mark.parallel
@pytest.mark.quick
def test_any_damage_is_refused_and_changes_nothing(path):
    case = pulse("wave", 3, 1e-3)
    stepper = case.stepper(10, ALPHA)
    stepper.step()
    stepper.save(path)
    stepper.step()
    whole, state, rng = path.read_bytes(), case.y.x.array.copy(), np.random.default_rng(0)
    damaged = [whole + b"\0", whole.replace(b"\n", b"\r\n"), b"", b"some text"]
    damaged += [whole.decode("latin-1").encode(code) for code in ("utf-8", "utf-8-sig", "utf-16")]
    for position in [*range(20, 40), *rng.integers(len(whole), size=25), len(whole) - 1]:
        flipped = bytes([whole[position] ^ 1 << int(rng.integers(8))])
        damaged += [whole[:position], whole[:position] + flipped + whole[position + 1 :]]
    for data in damaged:
        WORLD.barrier()
        if WORLD.rank == 0:
            path.write_bytes(data)
        WORLD.barrier()
        with pytest.raises(sand.ProblemError, match=r"damaged|no dolfin_sand checkpoint"):
            stepper.load(path)
    assert np.array_equal(case.y.x.array, state) and stepper.steps == 2


@pytest.mark.parallel
def test_mismatches_and_bad_paths(path):
    pulse("wave", 4, 1e-3).stepper(10, ALPHA).save(path)
    moved = pulse("wave", 4, 1e-3)
    moved.y.function_space.mesh.geometry.x[:] **= 2
    for stepper, message in [
        (pulse("wave", 4, 1e-3).stepper(20, ALPHA), "dt is 0.1 there and 0.05 here"),
        (pulse("wave", 4, 1e-3).stepper(10, sand.Midpoint()), "scheme"),
        (pulse("wave", 5, 1e-3).stepper(10, ALPHA), "mesh cells is 16 there and 25 here"),
        (pulse("wave", 4, 1e-3, degree=2).stepper(10, ALPHA), "element"),
        (moved.stepper(10, ALPHA), "another mesh"),
    ]:
        with pytest.raises(sand.ProblemError, match=message):
            stepper.load(path)
    with pytest.raises(sand.ProblemError, match="No such file"):
        stepper.load(path.with_name("absent"))
    for unusable in (path / "below a file", path.parent):
        with pytest.raises(sand.ProblemError, match="Cannot write"):
            stepper.save(unusable)
