"""The file of an iterate: every bit arrives on any ranks, and what does not fit is refused."""

import os
import tracemalloc
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from problems import WORLD, facets, owned, side, unit_mesh
from renumbered import build, grid, randomize, record, samples
from test_matching import ELEMENTS, EVERYTHING

import dolfin_sand as sand
from dolfin_sand.checkpoint import file
from dolfin_sand.checkpoint.iterates import load, save
from dolfin_sand.kkt.record import Record
from dolfin_sand.runtime.compatibility import collapse_by_cell

pytestmark = pytest.mark.parallel

NUMBERS = {"limits": [-np.inf, np.inf, 0.1 + 0.2, 5e-324, -0.0], "none": []}
WORDS = {"method": 'β "filter"\n', "": ""}
SPECIAL = np.array([np.inf, -np.inf, -0.0, 5e-324, np.nan])


@pytest.fixture
def path(tmp_path):
    return Path(WORLD.bcast(str(tmp_path))) / "iterate"


def unknowns(comm, seed):
    """Functions that hold integers which tell their dofs apart, whatever the numbering."""
    domain = build(comm, "triangle", *grid("triangle", 4), EVERYTHING, seed)[0]
    edge = mesh.create_submesh(domain, 1, facets(domain, side(0, 0.0)))[0]
    corner = mesh.locate_entities(domain, 2, lambda x: (x[0] < 0.3) & (x[1] < 0.3))
    mixed = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((3, (2,)), (1, ()))]
    spaces = [
        (domain, basix.ufl.mixed_element(mixed)),
        (domain, basix.ufl.quadrature_element("triangle", degree=2)),
        (edge, ("P", 2)),
        (domain, basix.ufl.real_element("triangle", value_shape=(2,))),
        (mesh.create_submesh(domain, 2, corner)[0], ("DG", 0)),
    ]
    functions = [fem.Function(fem.functionspace(*space)) for space in spaces]
    for function in functions:
        W = function.function_space
        if function is functions[3]:
            function.x.array[:] = np.resize([7, 8], len(function.x.array))
            continue
        parts = [(W, slice(None))]
        if function is functions[0]:
            parts = [collapse_by_cell(W.sub(i)) for i in (0, 1)]
        for V, places in parts:
            labels = np.round(V.tabulate_dof_coordinates() @ [720, 720_000, 0])
            labels = (3 * labels[:, None] + np.arange(V.dofmap.bs)).ravel()
            function.x.array[places] = labels
    return functions[:2], functions[2:]


def synthetic(states, controls, steps, count=2):
    def vectors(functions):
        labels = np.concatenate([owned(f) for f in functions])
        lines = np.add.outer(np.arange(steps), labels).ravel()
        found = {f"vector {k}": lines / (3 + 4 * k) for k in range(count)}
        return found | {"special": SPECIAL[lines.astype(int) % 7 % 5]}

    return Record(vectors(states), vectors(controls), NUMBERS, WORDS)


def assert_identical(found, expected):
    for there, here in zip(found[:2], expected[:2], strict=True):
        assert [(k, v.tobytes()) for k, v in there.items()] == [
            (k, v.tobytes()) for k, v in here.items()
        ]
    assert repr(found[2:]) == repr(expected[2:])


def plain(n=3, element=("P", 1), cell="triangle"):
    V = fem.functionspace(unit_mesh(n, cell), element)
    y, u = fem.Function(V), fem.Function(V)
    randomize(y)
    return [y], [u]


@pytest.mark.quick
@pytest.mark.parallel(2, 3)
def test_every_bit_arrives_on_other_ranks_and_numberings(path):
    problems = [unknowns(comm, seed) for seed, comm in enumerate((WORLD, MPI.COMM_SELF, WORLD))]
    before = [f.x.array.copy() for functions in problems[2] for f in functions]
    save(path, synthetic(*problems[0], 3), *problems[0], 3)
    alone = load(path, *problems[1], 3)
    assert_identical(alone, synthetic(*problems[1], 3))
    if WORLD.rank == 0:
        save(path.with_name("again"), alone, *problems[1], 3)
    WORLD.barrier()
    assert_identical(load(path.with_name("again"), *problems[2], 3), synthetic(*problems[2], 3))
    after = [f.x.array for functions in problems[2] for f in functions]
    assert all(map(np.array_equal, before, after))


@pytest.mark.parametrize("name", sorted(ELEMENTS, key=lambda name: name != "Nédélec"))
def test_any_element_under_any_numbering(name, path):
    cell = ELEMENTS[name].cell_type.name
    points, cells = grid(cell, 2)
    meshes = [build(WORLD, cell, points, cells, EVERYTHING, seed) for seed in (0, 1)]
    written, read = (fem.Function(fem.functionspace(m, ELEMENTS[name])) for m, _ in meshes)
    randomize(written)
    iterate = Record({"y": np.outer([0, 1], owned(written)).ravel()}, {}, {}, {})
    save(path, iterate, [written], [], 2)
    assert_identical(load(path, [written], [], 2), iterate)
    owned(read)[:] = load(path, [read], [], 2).on_state["y"][len(owned(read)) :]
    read.x.scatter_forward()
    there, here = (
        samples(f, rows, points[cells])
        for f, (_, rows) in zip((written, read), meshes, strict=True)
    )
    assert np.abs(there).max() > 0.1 and np.allclose(here, there, rtol=0, atol=1e-10)


def test_ranks_without_cells(path):
    problem = plain(1, cell="quadrilateral")
    save(path, synthetic(*problem, 2), *problem, 2)
    assert_identical(load(path, *problem, 2), synthetic(*problem, 2))


def test_a_long_horizon_takes_little_more_room_than_its_vectors(path):
    problem, steps = plain(5, cell="tetrahedron"), 300
    iterate = synthetic(*problem, steps, count=5)
    size = sum(v.nbytes for vectors in iterate[:2] for v in vectors.values())
    tracemalloc.start()
    save(path, iterate, *problem, steps)
    saving = tracemalloc.get_traced_memory()[1]
    loaded = load(path, *problem, steps)
    loading = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_identical(loaded, iterate)
    assert saving < 0.5 * size and loading < 2 * size
    assert path.stat().st_size < 1.05 * WORLD.allreduce(size)


@pytest.mark.quick
def test_any_damage_is_refused(path):
    problem = plain()
    save(path, synthetic(*problem, 2), *problem, 2)
    whole = path.read_bytes()
    copies = [whole + b"\0", whole.replace(b"\n", b"\r\n"), whole.decode("latin-1").encode()]
    for i in [24, 28, 32, *np.linspace(0, len(whole) - 1, 24).astype(int)]:
        copies += [whole[:i], whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :]]
    for k, data in enumerate(copies):
        copy = path.with_name(str(k))
        if WORLD.rank == 0:
            copy.write_bytes(data)
        WORLD.barrier()
        with pytest.raises(sand.ProblemError, match=r"damaged|no dolfin_sand checkpoint"):
            load(copy, *problem, 2)


def test_another_problem_is_refused(path):
    (states, controls), moved = plain(), plain()
    save(path, synthetic(states, controls, 2), states, controls, 2)
    moved[0][0].function_space.mesh.geometry.x[:] **= 2
    for arguments, message in [
        ((states, controls, 3), "time steps is 2 there and 3 here"),
        ((states, 2 * controls, 2), "fields is 2 there and 3 here"),
        ((states + controls, [], 2), "field is control there and state here"),
        ((*plain(4), 2), "mesh cells is 18 there and 32 here"),
        ((*plain(element=("DG", 1)), 2), "state's element"),
        ((*moved, 2), "another mesh"),
    ]:
        with pytest.raises(sand.ProblemError, match=f"Cannot load.*{message}.*Build the problem"):
            load(path, *arguments)


def test_cells_that_are_connected_otherwise_are_refused(path):
    def cracked(at):
        points = np.array([0.0, 1, 2, 3, at])[:, None]
        cells = np.array([[0, 1], [1, 2], [2, 3]])
        cells[at, 0] = 4
        domain = build(MPI.COMM_SELF, "interval", points, cells)[0]
        return [fem.Function(fem.functionspace(domain, ("P", 1)))], [], 1

    own = path.with_name(str(WORLD.rank))
    save(own, Record({}, {}, {}, {}), *cracked(1))
    with pytest.raises(sand.ProblemError, match="connected or oriented in another way"):
        load(own, *cracked(2))


def test_steppers_and_solves_refuse_each_other(path):
    states, controls = plain()
    save(path, synthetic(states, controls, 1), states, controls, 1)
    with pytest.raises(sand.ProblemError, match="holds an iterate of a solve"):
        file.load(path, record(*states))
    for version in (1, 2):
        released = Path(__file__).parents[1] / "data" / f"version_{version}.checkpoint"
        with pytest.raises(sand.ProblemError, match="holds the state of a stepper"):
            load(released, states, controls, 1)


def test_a_save_that_fails_on_one_rank_leaves_the_older_file(path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    problem, last = plain(), WORLD.rank == WORLD.size - 1
    older = synthetic(*problem, 1)
    save(path, older, *problem, 1)
    with pytest.raises(sand.ProblemError, match="does not fit the state"):
        save(path, synthetic(*problem, 1 + last), *problem, 1)
    if last:
        monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(sand.ProblemError, match=r"Cannot write.*No space"):
        save(path, synthetic(*problem, 2), *problem, 2)
    assert_identical(load(path, *problem, 1), older)
    assert list(path.parent.iterdir()) == [path]
