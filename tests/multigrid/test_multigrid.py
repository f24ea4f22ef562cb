"""Multigrid on lattices, and where algebraic multigrid takes over."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from evolutions import pulse
from problems import WORLD, assert_matches_direct, corner, unit_mesh
from ufl import dx, grad, inner

from dolfin_sand import BackwardEuler, linalg
from dolfin_sand.fem.layout import Layout
from dolfin_sand.linalg.factorization import has_package
from dolfin_sand.multigrid.lattice import lattice_interpolations
from dolfin_sand.multigrid.numbering import distinct, number
from dolfin_sand.runtime.parallel import largest, norm

parallel = pytest.mark.parallel


def warped(n, cell, seed=0):
    """A smoothly bent, turned and shifted unit square or cube, far from any lattice."""
    domain, random = unit_mesh(n, cell), np.random.default_rng(seed)
    dim, x = domain.topology.dim, domain.geometry.x
    x[:, :dim] += 0.06 * np.sin(4 * x[:, :dim][:, ::-1] + random.uniform(0, 6, dim))
    x[:, :dim] = x[:, :dim] @ np.linalg.qr(random.normal(size=(dim, dim)))[0] + 100
    return domain


def field_of(domain, shape=()):
    V = fem.functionspace(domain, ("Lagrange", 1, shape))
    return Layout(WORLD, [fem.Function(V)]).space.fields[0]


def distance_from_range(levels, x):
    """By dense least squares with the columns of the product of all interpolations."""
    start, end = levels[-1].getOwnershipRangeColumn()
    columns = np.eye(levels[-1].getSize()[1])[:, start:end]
    for level in reversed(levels):
        columns = np.array([linalg.multiply(level, column) for column in columns])
    table = np.vstack(WORLD.allgather(np.column_stack([*columns, x])))
    fit = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    return np.linalg.norm(table[:, :-1] @ fit - table[:, -1]) / norm(WORLD, x)


@parallel
@pytest.mark.parametrize("seed", range(3))
def test_numbers_are_a_bijection_that_all_ranks_agree_on(seed):
    random, limit = np.random.default_rng([seed, WORLD.rank]), (50, 1000, 2**40)[seed]
    drawn = random.integers(0, limit, 0 if WORLD.rank == seed > 0 else 200)
    keys, places = distinct(np.concatenate([drawn, drawn[:9], [7] * (len(drawn) > 0)]).astype(int))
    assert np.array_equal(keys[places][: len(drawn)], drawn) and (np.diff(keys) > 0).all()
    claims = random.random(len(keys))
    numbers, owned = number(WORLD, keys, claims, limit)
    in_order = np.concatenate(WORLD.allgather(owned))
    assert np.array_equal(in_order[numbers], keys) and len(set(in_order)) == len(in_order)
    strength = WORLD.allgather(dict(zip(keys, claims, strict=True)))
    assert all(strength[WORLD.rank][k] == max(s.get(k, 0) for s in strength) for k in owned)


@parallel
@pytest.mark.parametrize("cell, n", [("triangle", 40), ("hexahedron", 10), ("interval", 900)])
@pytest.mark.quick
def test_coarsest_lattice_holds_linear_functions(cell, n):
    field = field_of(warped(n, cell))
    x = field.points()
    levels = lattice_interpolations(WORLD, field, np.ones(len(x), bool))
    assert levels[-1].getSize()[1] <= 200
    assert distance_from_range(levels, 1 + (x - 100) @ np.arange(1, 1 + x.shape[1])) < 1e-6
    assert distance_from_range(levels, np.sin(300 * x[:, 0])) > 1e-2


@parallel
def test_lattices_hold_rotations_and_leave_fixed_components_zero():
    field = field_of(warped(20, "triangle"), (2,))
    x = field.points() - 100
    levels = lattice_interpolations(WORLD, field, np.ones(x.size, bool))
    assert distance_from_range(levels, (x[:, ::-1] * [-1, 1]).ravel()) < 1e-6
    free = np.random.default_rng(WORLD.rank).random(x.size) > 0.05
    finest = lattice_interpolations(WORLD, field, free)[0]
    image = linalg.multiply(finest, np.ones(finest.getLocalSize()[1]))
    assert largest(WORLD, abs(image - free)) < 1e-12


@parallel
def test_lattices_on_a_structured_mesh_are_its_coarsenings_on_any_ranks():
    field = field_of(unit_mesh(64))
    levels = lattice_interpolations(WORLD, field, np.ones(len(field.indices), bool))
    assert [level.getSize()[1] for level in levels] == [33**2, 17**2, 9**2]


@parallel
@pytest.mark.parametrize("cell, sizes", [("triangle", (24, 96)), ("tetrahedron", (8, 16))])
def test_counts_are_flat_on_warped_meshes(cell, sizes):
    for seed, n in enumerate(sizes):
        case = corner(n, 1.0, domain=warped(n, cell, seed))
        case.target.interpolate(lambda x: np.sin(5 * x[0]) + x[1] - 100)
        for case.beta.value in (1e-2, 1e-8):
            result = assert_matches_direct(case) if seed == 0 else case.solve("iterative")
            assert result.linear_iterations <= 14 and "lattice mg" in result.method


@parallel
@pytest.mark.parametrize("cells", [(256, 16), (8, 300), (2000, 3)])
def test_evenly_stretched_cells_are_coarsened_along_one_axis(cells):
    result = assert_matches_direct(corner(0, 1e-4, domain=mesh.create_unit_square(WORLD, *cells)))
    assert result.linear_iterations <= 13 + (WORLD.size > 1)


@parallel
@pytest.mark.parametrize("trouble", ["jumps", "anisotropy", "grading"])
def test_algebraic_multigrid_takes_over_where_geometry_misleads(trouble):
    domain = unit_mesh(48, "triangle")
    if trouble == "grading":
        domain.geometry.x[:] **= 3
    case, x = corner(0, 1e-2, domain=domain), ufl.SpatialCoordinate(domain)
    v, conductivity = ufl.TestFunction(case.y.function_space), 1.0
    if trouble == "jumps":
        conductivity = ufl.conditional(ufl.sin(37 * x[0]) * ufl.sin(29 * x[1]) > 0.3, 1e5, 1.0)
    if trouble == "anisotropy":
        conductivity = ufl.as_matrix([[1.0, 0.0], [0.0, 1e-3]])
    case.F = inner(conductivity * grad(case.y), grad(v)) * dx - case.u * v * dx
    result = assert_matches_direct(case)
    assert "lattice" not in result.method
    if has_package("hypre"):
        assert result.method.endswith("presb (hypre)") and result.linear_iterations <= 15
        assert "gamg" in assert_matches_direct(case, elliptic_pc_gamg_threshold=0.1).method


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.quick
def test_options_for_gamg_choose_it(degree):
    case, prefix = corner(24, 1e-4, degree=degree), "elliptic_" + "coarsening_" * (degree > 1)
    for key, value in [("pc_type", "gamg"), ("pc_gamg_threshold", 0.01)]:
        result = assert_matches_direct(case, "presb", **{prefix + key: value})
        assert degree > 1 or result.method.endswith("gamg)")
    smoother = assert_matches_direct(case, "presb", elliptic_mg_levels_ksp_max_it=2)
    assert degree > 1 or smoother.method.endswith("lattice mg)")


@pytest.mark.parallel(2)
def test_a_large_problem_keeps_a_short_basis_without_more_iterations():
    case = corner(450, 1e-6)
    short, full = case.solve(), case.solve(ksp_type="fgmres", ksp_gmres_restart=30)
    assert short.method.startswith("gcr") and full.method.startswith("fgmres")
    assert short.linear_iterations <= min(12, full.linear_iterations + 1)
    assert short.objective == pytest.approx(full.objective, rel=1e-6)


def test_a_long_horizon_is_no_convection_and_keeps_a_short_basis():
    result = pulse("heat", 20, 1e-4).solve(500, BackwardEuler(), {"preconditioner": "iterative"})
    assert result.method.startswith("gcr") and result.linear_iterations <= 10
