"""The reduced problem under TAO and SciPy."""

import features
import numpy as np
import pytest
import scipy.optimize
from dense import Reduced
from inverse import dense_hessian, flat, permeability, reset

import dolfin_sand as sand

parallel = pytest.mark.parallel


def test_derivatives_are_those_of_a_dense_solver():
    case = features.poisson(4)
    dense, reduced = Reduced(case), case.problem().reduced()
    u, direction = np.random.default_rng(0).standard_normal((2, reduced.size))
    assert reduced.objective(u) == pytest.approx(dense.objective(u))
    assert np.array_equal(flat(case.u), u) and flat(case.y) == pytest.approx(dense.response @ u)
    assert reduced.gradient(u) == pytest.approx(dense.gradient + dense.hessian @ u)
    assert reduced.hessian(u, direction) == pytest.approx(dense.hessian @ direction)
    case.beta.value = 1.0
    assert reduced.hessian(u, direction) == pytest.approx(Reduced(case).hessian @ direction)


@parallel
@pytest.mark.parametrize("optimizer", ["tao", "trust-ncg", "L-BFGS-B"])
def test_other_optimizers_reach_our_optimum(optimizer):
    case = permeability()
    if optimizer != "trust-ncg":
        case.keywords["control_bounds"] = (-0.2, 0.3)
    result = case.solve()
    reset(case)
    reduced = case.problem().reduced()
    if optimizer == "tao":
        tao = reduced.tao()
        tao.solve()
        found = tao.getSolution()
    else:
        more = (
            {"hessp": reduced.hessian} if optimizer == "trust-ncg" else {"bounds": reduced.bounds}
        )
        found = scipy.optimize.minimize(
            reduced.objective_and_gradient,
            reduced.array(),
            jac=True,
            method=optimizer,
            tol=1e-11 if "bounds" in more else 1e-6,
            **more,
        ).x
    assert reduced.objective(found) == pytest.approx(result.objective, rel=1e-6)
    assert flat(case.u) == pytest.approx(flat(result.control), abs=1e-4)


@parallel
def test_only_free_dofs_count_and_what_is_left_out_is_said():
    case = features.clamped_control()
    reduced = case.problem().reduced()
    assert reduced.size == 11**2 == reduced.vector().getSize()
    for wrong in (np.zeros(13**2), np.full(11**2, np.nan)):
        with pytest.raises(sand.ProblemError, match="121 finite numbers"):
            reduced.objective(wrong)
    with pytest.warns(sand.SandWarning, match="leaves out the constraints"):
        features.budget(4).problem().reduced()


@parallel
@pytest.mark.parametrize("kind", ["bnls", "nls"])
def test_tao_passes_negative_curvature(kind):
    case = permeability()
    case.beta.value = 1e-2
    expected = case.solve().objective
    case.u.x.array[:] = 0.0
    case.u.interpolate(lambda x: 2 * np.sin(5 * x[1]))
    problem = case.problem()
    assert np.linalg.eigvalsh(dense_hessian(problem))[0] < 0
    tao = problem.reduced().tao()
    tao.setType(kind)
    tao.solve()
    assert tao.getFunctionValue() == pytest.approx(expected, rel=1e-6)
