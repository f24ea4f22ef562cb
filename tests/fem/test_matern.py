"""The Matérn prior has the deviation and the correlation length that it was given."""

import features
import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem
from inverse import flat, integral, permeability
from problems import WORLD, Case, interpolated, unit_mesh
from ufl import dx

import dolfin_sand as sand
from dolfin_sand.fem.layout import owned_size
from dolfin_sand.kkt.directions import Directions
from dolfin_sand.preconditioners.parts import mass


def prior_alone(V, *arguments):
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    problem = Case(sand.Matern(u, *arguments), ufl.inner(y - u, v) * dx, y, u).problem()
    return problem.solve().control, problem.posterior()


@pytest.mark.parametrize(
    "cell, n, degree, length",
    [
        ("interval", 60, 1, 0.2),
        pytest.param("triangle", 32, 1, 0.3, marks=pytest.mark.parallel),
        ("quadrilateral", 12, 2, 0.4),
        ("hexahedron", 10, 1, 0.5),
    ],
)
def test_samples_have_the_deviation_and_the_length(cell, n, degree, length):
    V = fem.functionspace(unit_mesh(n, cell), ("Lagrange", degree))
    mean, posterior = prior_alone(V, length, 2.0, 5.0)
    assert flat(mean) == pytest.approx(5.0) and posterior.rank == 0
    draws = np.array([flat(draw) for draw in posterior.sample(600, seed=0)]) - 5.0
    x = np.vstack(WORLD.allgather(V.tabulate_dof_coordinates()[: owned_size(V)]))[
        :, : V.mesh.topology.dim
    ]
    rim, variances = np.abs(x - 0.5).max(axis=1) > 0.499, (draws**2).mean(axis=0)
    for where in (rim, ~rim):
        assert variances[where].mean() ** 0.5 == pytest.approx(2.0, rel=0.06)
    assert flat(posterior.variance()) ** 0.5 == pytest.approx(2.0, rel=0.15)
    distances, smoothness = np.linalg.norm(x[:, None] - x, axis=2), 2 - x.shape[1] / 2
    correlations = np.corrcoef(draws.T)
    for share in (0.5, 1.0):
        r = np.sqrt(8 * smoothness) * share
        expected = (
            2
            * (r / 2) ** smoothness
            * scipy.special.kv(smoothness, r)
            / scipy.special.gamma(smoothness)
        )
        apart = np.abs(distances / (share * length) - 1) < 0.1
        assert correlations[apart].mean() == pytest.approx(expected, abs=0.06)


def test_a_vector_with_a_mean():
    V = fem.functionspace(unit_mesh(10, "triangle"), ("Lagrange", 1, (2,)))
    mean = interpolated(V, lambda x: x[:2])
    control, posterior = prior_alone(V, 0.6, 0.1, mean)
    assert flat(control) == pytest.approx(flat(mean), abs=1e-6)
    assert flat(posterior.variance()) ** 0.5 == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("method", ["auto", "iterative"])
def test_counts_do_not_grow_with_the_mesh(method):
    for n in (24, 64):
        result = permeability(n, 30, lambda u: sand.Matern(u, 0.4, 1.0)).solve(method)
        assert result.nonlinear_iterations <= 10 and result.linear_iterations <= 100, result


@pytest.mark.parallel
def test_bad_priors():
    u = features.poisson(8).u
    cells = fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 0)))
    for message, arguments in [
        ("continuous Lagrange", (cells, 0.5, 1)),
        ("length of a Matern prior must be", (u, 0, 1)),
        ("deviation of a Matern prior must be", (u, 0.5, np.nan)),
        ("mean of a Matern prior", (u, 0.5, 1, cells)),
    ]:
        with pytest.raises(sand.ProblemError, match=message):
            sand.Matern(*arguments)
    with pytest.warns(sand.SandWarning, match="Refine the mesh"):
        assert integral(sand.Matern(u, 0.1, 1)) == 0


@pytest.mark.parallel
@pytest.mark.parametrize("bounds", [None, (-1.0, 3.0)])
def test_two_multigrid_solves_do_as_well_as_factors(bounds, monkeypatch):
    products, multiply = [], Directions.add
    monkeypatch.setattr(Directions, "add", lambda *a: products.append(1) or multiply(*a))
    case = features.sensors(32)
    case.J[1] = 1e-4 * (sand.Matern(case.u, 0.4, 1.0) + 30 * case.u**2 * dx)
    case.keywords["control_bounds"] = bounds
    expected = flat(case.solve("iterative", regularization_pc_type="lu").control)
    with_factors, products[:] = len(products), []
    monkeypatch.setattr(mass, "definite_defaults", None)
    found = flat(case.solve("iterative").control)
    assert np.linalg.norm(found - expected) <= 1e-6 * np.linalg.norm(expected)
    assert 0 < len(products) <= 2 * with_factors


def test_prisms_are_refused():
    u = fem.Function(fem.functionspace(unit_mesh(2, "prism"), ("Lagrange", 1)))
    with pytest.raises(sand.ProblemError, match="prisms and pyramids"):
        sand.Matern(u, 2.0, 1.0)
