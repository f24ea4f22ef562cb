"""Pictures and files, from results that are built by hand."""

import resource
import signal
import sys
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from launch import python
from matplotlib import colormaps, pyplot
from optional import need_renderer
from PIL import Image
from problems import WORLD, facets, interpolated, side, unit_mesh

import dolfin_sand as sand
from dolfin_sand.output import compositing, requirements
from dolfin_sand.output.panels import ACTIVE_COLOURS, read_panels
from dolfin_sand.output.trajectory import read_series
from dolfin_sand.result import Iterate, TransientResult


@pytest.fixture
def folder(tmp_path):
    """One folder for all ranks."""
    return Path(WORLD.bcast(str(tmp_path)))


def field(domain, element, values):
    return interpolated(fem.functionspace(domain, element), values)


def reals(domain, values):
    element = basix.ufl.real_element(domain.basix_cell(), value_shape=(len(values),))
    function = fem.Function(fem.functionspace(domain, element))
    function.x.array.reshape(-1, len(values))[:] = values
    return function


def result_of(state, control=None, kind=sand.Result, **entries):
    defaults = {
        "objective": 1.0,
        "converged": True,
        "adjoint": state,
        "linear_iterations": 3,
        "nonlinear_iterations": 1,
        "method": "by hand",
        "history": [Iterate(i, 10.0**-i) for i in range(4)],
        "timings": {"total": 0.0},
    }
    return kind(state=state, control=state if control is None else control, **defaults | entries)


def ramp(comm=WORLD, cell="triangle", n=6, factor=1.0):
    return field(unit_mesh(n, cell, comm), ("Lagrange", 1), lambda x: factor * x[0])


def rising(steps=3):
    """State t·x and control −t at the midpoints, as an all-at-once result."""
    domain, times = unit_mesh(4, "triangle"), np.linspace(0, 1, steps + 1)
    V, U = fem.functionspace(domain, ("Lagrange", 1)), fem.functionspace(domain, ("DG", 0))
    middle = (times[1:] + times[:-1]) / 2
    states = [interpolated(V, lambda x, t=t: t * x[0]) for t in times]
    controls = [interpolated(U, lambda x, t=t: 0 * x[0] - t) for t in middle]
    active = [interpolated(U, lambda x, t=t: -1.0 * (x[0] < t)) for t in middle]
    series = {"times": times, "states": states, "control_times": middle, "controls": controls}
    return result_of(
        states[-1],
        controls[-1],
        TransientResult,
        adjoints=states[1:],
        control_active=active,
        **series,
    )


def beam(comm):
    points = np.linspace([0.0, 0.0], [2.0, 0.0], 9)[: 9 * (comm.rank == 0)]
    cells = np.array([[i, i + 1] for i in range(8)])[: 8 * (comm.rank == 0)]
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(2,)))
    domain = mesh.create_mesh(comm, cells, geometry, points)
    return field(domain, ("Lagrange", 3, (2,)), lambda x: [0 * x[0], 0.1 * x[0] ** 3])


def taylor_hood(comm):
    domain = unit_mesh(6, "triangle", comm)
    parts = [basix.ufl.element("P", "triangle", d, shape=s) for d, s in ((2, (2,)), (1, ()))]
    state = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    state.sub(0).interpolate(lambda x: [0.5 - x[1], x[0] - 0.5])
    state.sub(1).interpolate(lambda x: 3 * x[1])
    state.x.scatter_forward()
    return state


def scenario(name, comm):
    """A result and the keywords for plot."""
    if name == "mixed":
        state = taylor_hood(comm)
        domain = state.function_space.mesh
        flux = field(domain, ("RT", 1), lambda x: x[:2])
        return result_of(state, [flux, reals(domain, [1.0, -2.0, 3.0])]), {}
    if name == "beam":
        state = beam(comm)
        return result_of(state), {"deformation": 1.0, "target": 0.5 * state}
    if name == "one_cell":
        return result_of(ramp(comm, "quadrilateral", 1)), {"target": 0.5}
    if name == "interval":
        domain = unit_mesh(5, "interval", comm)
        state = field(domain, ("Lagrange", 3), lambda x: np.sin(6 * x[0]))
        active = field(domain, ("DG", 0), lambda x: np.sign(np.round(2 * x[0] - 1)))
        return result_of(state, field(domain, ("DG", 0), lambda x: x[0]), control_active=active), {}
    cell = {"boundary": "quadrilateral", "slices": "tetrahedron", "solid": "hexahedron"}[name]
    domain = unit_mesh(4, cell, comm)
    if name == "solid":
        state = field(domain, ("Lagrange", 2, (3,)), lambda x: [0 * x[0], 0 * x[0], -(x[0] ** 2)])
        return result_of(state), {"deformation": "auto"}
    state = field(domain, ("Lagrange", 2), lambda x: np.sin(3 * x[0]) * x[1] + x[2])
    wall = mesh.create_submesh(domain, domain.topology.dim - 1, facets(domain, side(0, 0.0)))[0]
    control = field(wall, ("Lagrange", 1), lambda x: x[1])
    active = field(wall, ("Lagrange", 1), lambda x: np.floor(3.9 * x[1]) - 1)
    target = ufl.SpatialCoordinate(domain)[1]
    return result_of(state, control, control_active=active), {"target": target}


def pixels(path):
    return np.asarray(Image.open(path).convert("RGB"), int)


def coloured(image):
    return np.ptp(image, axis=2) > 30


def panels_of(result, target=None, fields=None, deformation=None):
    return read_panels(read_series(result), target, fields, deformation)


SCENARIOS = ["mixed", "beam", "one_cell", "interval", "boundary", "slices", "solid"]


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", SCENARIOS)
def test_picture_does_not_depend_on_the_ranks(name, folder):
    need_renderer()
    result, keywords = scenario(name, WORLD)
    sand.plot(result, filename=folder / "new" / "all.png", **keywords)
    image = pixels(folder / "new" / "all.png")
    assert coloured(image).mean() > 0.002
    if WORLD.size > 1 and WORLD.rank == 0:
        result, keywords = scenario(name, MPI.COMM_SELF)
        sand.plot(result, filename=folder / "one.png", **keywords)
        assert (abs(image - pixels(folder / "one.png")).max(axis=2) > 40).mean() < 0.002


@pytest.mark.parallel
def test_colours_are_the_values_in_a_range_shared_with_the_target(folder):
    need_renderer()
    sand.plot(result_of(ramp()), target=2.0, fields=["state", "target"], filename=folder / "a.png")
    row = pixels(folder / "a.png")[200, :310]
    inside = np.flatnonzero(np.ptp(row, axis=1) > 30)
    for x in (0.1, 0.5, 0.9):
        expected = 255 * np.array(colormaps["viridis"](x / 2)[:3])
        assert abs(row[inside[int(x * len(inside))]] - expected).max() < 6


def test_active_set_has_its_own_colours(folder):
    need_renderer()
    state = ramp()
    active = field(state.function_space.mesh, ("DG", 0), lambda x: 2.0 * (x[0] > 0.5))
    result = result_of(state, control_active=active)
    sand.plot(result, fields=["control_active"], filename=folder / "a.png")
    row = pixels(folder / "a.png")[200]
    assert abs(row[[80, 240]] - ACTIVE_COLOURS[[1, 3]]).max() < 3


def test_beam_is_drawn_at_true_scale(folder):
    need_renderer()
    sand.plot(result_of(beam(WORLD)), fields=["state"], deformation=1, filename=folder / "a.png")
    rows, columns = np.nonzero(coloured(pixels(folder / "a.png")[:, :510]))
    assert np.ptp(rows) / np.ptp(columns) == pytest.approx(0.8 / 2.0, abs=0.02)


@pytest.mark.parallel
@pytest.mark.quick
def test_curve_follows_a_cubic():
    state = field(unit_mesh(2, "interval"), ("Lagrange", 3), lambda x: x[0] ** 3)
    x, height = compositing.trace(panels_of(result_of(state))[0], 0)
    assert (x[0], x[-1]) == pytest.approx((0, 1))
    assert abs(height - x**3).max() < 0.01


@pytest.mark.parallel
def test_fields_choose_parts_and_components():
    result = scenario("mixed", WORLD)[0]
    titles = [panel.title for panel in panels_of(result)]
    assert titles == ["state[0]", "state[1]", "control[0]", "control[1]"]
    chosen = {"p": "state[1]", "v": "state[0][1]", "c": "control[1][1]", "own": 2 * result.state[2]}
    p, v, c, own = panels_of(result, fields=chosen)
    assert [panel.title for panel in (p, v, c, own)] == list(chosen)
    assert [*p.limits, *v.limits, *own.limits] == pytest.approx([0, 3, -0.5, 0.5, 0, 6])
    assert c.scalars(0).tolist() == [-2.0]


@pytest.mark.parallel
def test_symmetric_tensors_and_end_points_are_split_into_numbers():
    domain = unit_mesh(3, "triangle")
    element = basix.ufl.element("DG", "triangle", 0, shape=(2, 2), symmetry=True)
    stress = fem.Function(fem.functionspace(domain, element))
    stress.x.array.reshape(-1, 3)[:] = [1.0, 2.0, 3.0]
    panels = panels_of(result_of(stress), fields=["state"])
    assert [np.mean(panel.limits) for panel in panels] == pytest.approx([1, 2, 2, 3])

    state = ramp(cell="interval")
    ends = mesh.create_submesh(state.function_space.mesh, 0, facets(state.function_space.mesh))[0]
    control = fem.Function(fem.functionspace(ends, ("DG", 0)))
    control.x.array[:] = 5 + ends.geometry.x[ends.geometry.dofmaps[0][:, 0], 0]
    assert panels_of(result_of(state, control))[1].scalars(0).tolist() == [5, 6]


@pytest.mark.parallel(2)
def test_animation_has_a_frame_for_each_time(folder):
    need_renderer()
    result = rising()
    sand.animate(result, folder / "a.gif", target=lambda t: t, fps=5)
    with Image.open(folder / "a.gif") as gif:
        assert (gif.n_frames, gif.info["duration"]) == (4, 200)
        for frame, time in enumerate(result.times):
            gif.seek(frame)
            expected = 255 * np.array(colormaps["viridis"](time)[:3])
            assert abs(np.asarray(gif.convert("RGB"))[220, 160] - expected).max() < 15


def test_steps_are_animated_with_a_list_of_targets(folder):
    V = ramp(cell="interval").function_space
    states = [interpolated(V, lambda x, t=t: t * x[0]) for t in (1, 2, 3)]
    steps = [result_of(state, time=0.1 * i) for i, state in enumerate(states)]
    target = panels_of(steps, states[::-1])[0]
    assert [frame.max() for frame in target.frames] == pytest.approx([3, 2, 1])
    sand.animate(steps, folder / "a.gif", target=states[::-1])
    with Image.open(folder / "a.gif") as gif:
        assert gif.n_frames == 3


@pytest.mark.parallel
def test_history_draws_a_line_for_each_result(folder):
    state = ramp()
    exact = result_of(state, history=[Iterate(0, 1.0), Iterate(1, 0.5), Iterate(2, 0.0)])
    sand.plot_history({"slow": result_of(state), "exact": exact}, filename=folder / "two.png")
    sand.plot_history(exact, filename=folder / "one.png")
    orange = [(pixels(folder / f"{n}.png") == (255, 127, 14)).all(axis=2) for n in ("one", "two")]
    assert not orange[0].any() and orange[1].sum() > 100


def test_without_a_filename_a_viewer_opens(monkeypatch):
    need_renderer()
    shown = []
    monkeypatch.setattr(requirements, "require_viewer", lambda comm: None)
    monkeypatch.setattr(pyvista.Plotter, "show", lambda self: shown.append(len(self.renderers)))
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(len(pyplot.gcf().axes)))
    sand.plot(result_of(ramp()), target=1.0)
    sand.plot(result_of(ramp(cell="interval")))
    sand.plot_history(result_of(ramp()))
    pyplot.close("all")
    pyvista.close_all()
    assert shown == [3, 2, 1]


def read_back(path, step=0):
    reader = pyvista.get_reader(path)
    reader.set_active_time_point(step)
    return reader.time_values, reader.read()[0]


@pytest.mark.parallel
@pytest.mark.quick
def test_files_hold_every_part(folder):
    sand.write(scenario("mixed", WORLD)[0], folder / "new")
    names = {path.stem for path in (folder / "new").glob("*.pvd")}
    assert names == {f"{name}_{i}" for name in ("state", "control", "adjoint") for i in (0, 1)}
    for name, exact in {
        "state_0": lambda x: np.c_[0.5 - x[:, 1], x[:, 0] - 0.5, x[:, 2]],
        "adjoint_1": lambda x: 3 * x[:, 1],
        "control_0": lambda x: x,
        "control_1": lambda x: np.array([[1.0, -2.0, 3.0]]),
    }.items():
        grid = read_back(folder / "new" / f"{name}.pvd")[1]
        assert np.count_nonzero(grid.cell_data["vtkGhostType"] == 0) == 72
        assert abs(grid[name] - exact(grid.points)).max() < 1e-12


@pytest.mark.parallel
def test_files_of_a_boundary_control_that_some_ranks_lack(folder):
    sand.write(scenario("boundary", WORLD)[0], folder)
    grid = read_back(folder / "control.pvd")[1]
    assert abs(grid.points[:, 0]).max() < 1e-12
    assert grid["control"] == pytest.approx(grid.points[:, 1])
    assert set(read_back(folder / "control_active.pvd")[1]["control_active"]) == {-1, 0, 1, 2}


@pytest.mark.parallel
def test_time_series_have_their_own_times(folder):
    result = rising()
    sand.write(result, folder)
    times, grid = read_back(folder / "state.pvd", 2)
    assert times == pytest.approx(result.times)
    assert grid["state"] == pytest.approx(result.times[2] * grid.points[:, 0])
    times, grid = read_back(folder / "control.pvd", 1)
    assert times == pytest.approx(result.control_times)
    assert abs(grid["control"] + 0.5).max() < 1e-12
    sand.write(
        [result_of(state, time=7.0 + i) for i, state in enumerate(result.states)], folder / "s"
    )
    assert read_back(folder / "s" / "state.pvd")[0] == [7, 8, 9, 10]


@pytest.mark.parallel
def test_bad_arguments_are_named_on_every_rank(folder, monkeypatch):
    result, png, gif = result_of(ramp(cell="interval")), folder / "a.png", folder / "a.gif"
    (folder / "file").touch()
    (folder / "taken.png").mkdir(exist_ok=True)
    test = ufl.TestFunction(result.state.function_space)
    monkeypatch.setattr(requirements, "is_headless", lambda: True)
    for message, call in {
        "needs the Result": lambda: sand.plot(result.state),
        "no display": lambda: sand.plot(result),
        "must end in": lambda: sand.plot(result, filename="a.gif"),
        "Choose another path": lambda: sand.plot(result, filename=folder / "file" / "a.png"),
        "Cannot write": lambda: sand.plot(result, filename=folder / "taken.png"),
        "Choose from state": lambda: sand.plot(result, fields=["target"], filename=png),
        "without an index": lambda: sand.plot(result, fields=["state[1]"], filename=png),
        "list of names": lambda: sand.plot(result, fields=[], filename=png),
        "positive factor": lambda: sand.plot(result, deformation=True, filename=png),
        "Python callable": lambda: sand.plot(result, target=np.sin, filename=png),
        "Cannot show a str": lambda: sand.plot(result, target="x", filename=png),
        "test or trial": lambda: sand.plot(result, target=test, filename=png),
        "no trajectory": lambda: sand.animate(result, gif),
        "non-empty list": lambda: sand.animate([], gif),
        "fps": lambda: sand.animate([result], gif, fps=0),
        "but has 3": lambda: sand.animate([result], gif, target=[0, 1, 2]),
        "changes its space": lambda: sand.animate([result] * 2, gif, target=[0, [0, 1]]),
        "dictionary from labels": lambda: sand.plot_history([result]),
        "name a folder": lambda: sand.write(result, folder / "a.xdmf"),
        "Choose another folder": lambda: sand.write(result, folder / "file"),
    }.items():
        with pytest.raises(sand.ProblemError, match=message):
            call()


@pytest.mark.parallel
def test_what_one_rank_lacks_is_reported_on_all(folder, monkeypatch):
    result = result_of(ramp())
    if WORLD.rank == WORLD.size - 1:
        monkeypatch.setattr(requirements, "is_headless", lambda: True)
        monkeypatch.setattr(requirements, "off_screen_window", lambda: None)
    with pytest.raises(ImportError, match="apt-get install libegl1"):
        sand.plot(result, filename=folder / "a.png")
    if WORLD.rank == WORLD.size - 1:
        monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(ImportError, match="pip install pyvista"):
        sand.plot(result, filename=folder / "a.png")


def test_import_loads_no_plotting_package():
    code = "import sys, dolfin_sand; print({'pyvista', 'matplotlib', 'PIL'} & set(sys.modules))"
    assert python("-c", code).stdout.strip() == "set()"


@pytest.mark.parallel
def test_sensors_and_parameters_are_shown_and_stored(folder):
    need_renderer()
    moving = rising()
    points = np.array([[0.25, 0.25, 0.0], [0.75, 0.5, 0.0]])
    result = replace(moving, parameters=moving.state, sensors=[points], control=None, controls=[])
    panels = read_panels(read_series(result), None, None, None)
    assert [panel.title for panel in panels][:2] == ["state", "parameters"]
    sand.plot(result, fields=["state"], filename=folder / "sensors.png")
    sand.write(result, folder)
    assert (folder / "parameters.pvd").exists() and not (folder / "control.pvd").exists()
    with Image.open(folder / "sensors.png") as picture:
        red, green, _ = np.moveaxis(np.asarray(picture.convert("RGB"), int), 2, 0)
    assert (red - green > 120).sum() > 10


@contextmanager
def room_for(size):
    """No file of this rank may grow beyond this size, as on a disk that is nearly full."""
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size or limits[0], limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["fields", "curves.png", "curves.jpg", "curves.pdf", "film.gif"])
def test_a_full_disk_is_reported_and_spoils_no_file(name, folder):
    result = result_of(field(unit_mesh(40, "interval"), ("Lagrange", 1), lambda x: x[0]))
    write, short = {
        "fields": (partial(sand.write, [result] * 2, folder / name), WORLD.size - 1),
        "film.gif": (partial(sand.animate, [result] * 2, folder / name), 0),
    }.get(name, (partial(sand.plot_history, result, filename=folder / name), 0))

    def contents():
        WORLD.barrier()
        found = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
        WORLD.barrier()
        return found

    write()
    before = contents()
    with (
        pytest.raises(sand.ProblemError, match="Cannot write"),
        room_for(500 * (WORLD.rank == short)),
    ):
        write()
    assert contents() == before
