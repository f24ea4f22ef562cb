"""The reduced gradient, which the reduced-space methods need."""

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.errors import ProblemError
from dolfin_sand.kkt.system import KKTVector
from dolfin_sand.runtime.parallel import Array, dot, norm, total
from dolfin_sand.simulation.forward import Forward

# The adjoint's residual is brought to the first share of its source, by a solve whose own relative
# tolerance stays between the other two.
_RESIDUAL, _TIGHTEST, _LOOSEST = 1e-11, 1e-12, 1e-2
_MOST_DIRECT_CONTROLS = 100


def with_adjoint(
    forward: Forward, x: KKTVector, gradient: tuple[Array, ...]
) -> tuple[KKTVector, Array]:
    """The iterate with p = −A⁻ᵀ J_y, and J_u + Bᵀ p, given J_y and J_u. Collective."""
    solver = forward.linearized(x)
    system, (state, control) = solver.system, gradient[:2]
    defect = -state - system.A.T @ x.adjoint
    scaled = norm(system.comm, system.scaling.state * defect)
    goal = _RESIDUAL * norm(system.comm, system.scaling.state * state)
    rtol = min(goal / scaled, _LOOSEST) if scaled else _LOOSEST
    x = x._replace(adjoint=x.adjoint + solver.solve(defect, max(rtol, _TIGHTEST), transpose=True))
    return x, (control + system.B.T @ x.adjoint) * system.free_control


def with_sensitivities(
    forward: Forward, x: KKTVector, gradient: tuple[Array, ...]
) -> tuple[KKTVector, Array]:
    """The iterate as it is, and J_u − J_y A⁻¹ B by a solve for each control. Collective."""
    (state, control), solver = gradient[:2], forward.linearized(x)
    free, comm = solver.system.free_control, solver.system.comm
    numbers = np.where(free, linalg.offset(comm, int(free.sum())) + np.cumsum(free) - 1, -1)
    if (count := int(total(comm, free))) > _MOST_DIRECT_CONTROLS:
        raise ProblemError(
            f"Direct sensitivities take a solve for each of the {count} control dofs, and suit "
            f"{_MOST_DIRECT_CONTROLS} at most. Use the reduced_gradient adjoint."
        )
    for unit in (1.0 * (numbers == number) for number in range(count)):
        control = control - unit * dot(comm, state, solver.solve(solver.system.B @ unit, _TIGHTEST))
    return x, control * free
