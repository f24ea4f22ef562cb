"""The Taylor test of the reduced gradient and Hessian."""

import numpy as np

from dolfin_sand.kkt.model import Model
from dolfin_sand.kkt.system import KKTVector
from dolfin_sand.result import TaylorTest
from dolfin_sand.runtime.parallel import Array, dot
from dolfin_sand.simulation.forward import Forward
from dolfin_sand.simulation.reduced_gradient import with_adjoint

# The error of the tangent must stay below the third-order remainder at the smallest step.
_TANGENT_RTOL = 1e-12
# The relative error of j after a forward solve. Smaller remainders give no rate.
_NOISE = 1e-11


def taylor_test(
    model: Model, forward: Forward, x: KKTVector, direction: Array, steps: Array
) -> TaylorTest:
    """Compare j(u + h d) with its expansions about x's control. Collective.

    Args:
        model: The problem.
        forward: The solver of its state equation.
        x: The control u, and a guess of its state.
        direction: d.
        steps: The values of h, from the largest to the smallest.
    """
    x = forward.solve(x)
    x, gradient = with_adjoint(forward, x, model.gradient(x))
    solver = forward.linearized(x)
    direction = direction * solver.system.free_control
    tangent = KKTVector(
        -solver.solve(solver.system.B @ direction, _TANGENT_RTOL), direction, 0 * x.adjoint
    )
    slope = dot(model.comm, gradient, direction)
    curvature = model.system(x, exact=model.nonlinear).energy(tangent)
    value = model.objective(x)
    changes = np.array([model.objective(forward.solve(x.plus(tangent, h))) for h in steps]) - value
    remainders = np.abs(
        [changes, changes - steps * slope, changes - steps * slope - 0.5 * steps**2 * curvature]
    )
    noise = _NOISE * (abs(value) + remainders[0])
    rates = []
    for remainder in remainders:
        # A remainder that is all rounding says that the expansion is exact.
        resolved = remainder > noise
        ratios = np.diff(np.log(remainder[resolved])) / np.diff(np.log(steps[resolved]))
        rates.append(float(ratios[-1]) if len(ratios) else np.inf)
    return TaylorTest(steps, remainders, (rates[0], rates[1], rates[2]), slope, curvature)
