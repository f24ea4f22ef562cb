"""The discrepancy principle and the L-curve."""

import features
import numpy as np
import pytest
from inverse import flat, integral, permeability
from optional import need_renderer
from PIL import Image
from ufl import dx

import dolfin_sand as sand
from dolfin_sand.analysis import weights

parallel = pytest.mark.parallel


def noisy(count=60):
    case, points = features.sensors(10), features.sensor_points(count)
    data = np.prod(np.sin(np.pi * points), axis=1) + np.random.default_rng(0).normal(0, 0.02, count)
    case.J[0] = sand.PointMisfit(case.y, points, data)
    return case


@pytest.mark.parametrize("method", [pytest.param("iterative", marks=parallel), "direct"])
@pytest.mark.parametrize("start", [1e-8, 1.0])
def test_reference_weight(method, start):
    case = features.sensors()
    case.beta.value = start
    path = sand.choose_weight(case.problem(method), case.beta, case.J[0], level=0.01)
    assert float(case.beta.value) == path.weight == pytest.approx(4.371093909e-03, rel=1e-6)
    assert len(path) <= 8 and path[0].weight == pytest.approx(start)
    assert np.array_equal(flat(case.u), flat(path.result.control))
    whole = path[-1].misfit + path.weight * path[-1].regularization
    assert whole == pytest.approx(path.result.objective, rel=1e-6)


@pytest.mark.parametrize("keywords", [{}, {"control_bounds": (-0.2, 0.3)}], ids=["free", "bounded"])
def test_nonlinear(keywords):
    case = permeability()
    case.keywords |= keywords
    path = sand.choose_weight(case.problem(), case.beta, case.misfit, level=2.0)
    assert integral(case.misfit) == pytest.approx(2.0, rel=1e-6) and len(path) <= 8


def test_in_time_the_misfit_counts_as_in_the_objective():
    case = features.heat(3, 4)
    misfit = 0.5 * (case.y - case.target) ** 2 * dx
    case.J = misfit + 0.5 * case.beta * case.u**2 * dx
    states = sand.choose_weight(case.problem(), case.beta, misfit, level=0.05).result.states
    assert sum(integral((y - case.target) ** 2 * dx) for y in states[1:]) / 8 == pytest.approx(0.05)
    case = features.initial_condition(3, 4)
    misfit = 0.5 * (case.y - case.target) ** 2 * dx
    sand.choose_weight(case.problem(), case.beta, misfit, level=0.05)
    assert integral(misfit) == pytest.approx(0.05)


def test_the_corner_has_the_largest_curvature(tmp_path):
    case = noisy()
    problem = case.problem()
    path, curve = sand.choose_weight(problem, case.beta, case.J[0]), []
    places = np.log(path.weight) + np.linspace(-2, 2, 21)
    for case.beta.value in np.exp(places):
        problem.solve()
        curve.append(np.log([integral(case.J[0]), integral(case.J[1]) / float(case.beta.value)]))
    (dx1, dy1), (dx2, dy2) = (first := np.gradient(curve, axis=0)).T, np.gradient(first, axis=0).T
    curvature = (dx1 * dy2 - dy1 * dx2) / np.hypot(dx1, dy1) ** 3
    assert abs(np.argmax(curvature) - 10) <= 1
    need_renderer()
    sand.plot(path, filename=tmp_path / "path.png")
    with Image.open(tmp_path / "path.png") as picture:
        assert np.ptp(np.asarray(picture.convert("RGB")), axis=2).max() > 50


@parallel
def test_errors_leave_everything_as_it_was():
    case = features.sensors(4)
    problem, (misfit, _) = case.problem(), case.J
    control = flat(problem.solve().control)
    largest = (
        50
        * (
            (np.sin(3 * (p := features.sensor_points(20))[:, 0]) * p[:, 1] * (1 - p[:, 1])) ** 2
        ).sum()
    )
    for message, arguments in [
        (f"ranges from .* to {largest:.4g}", (case.beta, misfit, 1e3)),
        ("No weight gives", (case.beta, misfit, 1e-6)),
        ("level must be a positive", (case.beta, misfit, -1.0)),
        ("scalar fem.Constant", (1e-4, misfit, 1.0)),
    ]:
        with pytest.raises(sand.ProblemError, match=message):
            sand.choose_weight(problem, *arguments)
        assert case.beta.value == 1e-4 and np.array_equal(flat(case.u), control)
    assert problem.sensitivity(case.beta).objective > 0


def test_the_search_on_drawn_spectra():
    """Tikhonov's misfit in closed form, with the start and the level anywhere."""
    random, counts = np.random.default_rng(0), []
    for _ in range(300):
        squares = 10 ** random.uniform(-3, 3) * np.arange(1.0, 200) ** -random.uniform(2, 8)
        data = (
            squares * random.standard_normal(199) ** 2 + 10 ** random.uniform(-9, -3) * squares[0]
        )
        samples = []

        def sample(t, squares=squares, data=data):
            kept = np.exp(t) / (np.exp(t) + squares)
            misfit = data @ kept**2
            return weights.Sample(
                t, misfit, misfit, 2 * data @ (kept**2 * (1 - kept)) / misfit, 1.0
            )

        def solve(t, samples=samples, sample=sample):
            samples.append(sample(t))
            return samples[-1]

        goal = np.log(squares[random.integers(60)])
        weights.meet_level(solve, goal + random.uniform(-10, 10), sample(goal).misfit)
        assert samples[-1].misfit == pytest.approx(sample(goal).misfit, rel=1e-6)
        counts.append(len(samples))
    assert max(counts) <= 8, np.bincount(counts)


@pytest.mark.parametrize("start", [1e-9, 1e3])
@pytest.mark.parametrize("end", ["floor", "ceiling"])
def test_a_level_close_to_an_end_of_the_range(end, start):
    # Two sensors at one place disagree. No control does better than their mean.
    case = features.sensors(4)
    case.J[0] = misfit = sand.PointMisfit(case.y, [[0.3, 0.4]] * 2, [1.0, 3.0])
    level, case.beta.value = (1 + 1e-5 if end == "floor" else 5 - 1e-5), start
    sand.choose_weight(case.problem(), case.beta, misfit, level=level)
    left = ((level - 1) / 4) ** 0.5
    assert integral(misfit) == pytest.approx(level, rel=1e-6)
    assert misfit.values() == pytest.approx(2 * (1 - left), rel=0.05 if end == "ceiling" else 1e-5)
