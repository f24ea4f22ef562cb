"""The size of a gradient in the control's own norm, which is that of its regularisation."""

import numpy as np

from dolfin_sand.kkt.cache import LastResult
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.options.database import Options
from dolfin_sand.preconditioners.parts.mass import RegularizationSolver, shared_solver
from dolfin_sand.runtime.parallel import Array, dot, norm


class _Inverse(LastResult[RegularizationSolver]):
    """The solver of the last R that has no shared one."""


def dual_norm(system: KKTSystem, options: Options, gradient: Array) -> float:
    """About √(gᵀ R⁻¹ g). Collective.

    For a mass matrix the diagonal gives an equivalent norm. For a stiffness matrix it does not:
    it would overlook a smooth gradient, which moves all dofs together.
    """
    by_diagonal = norm(system.comm, system.control_scale * gradient)
    if system.mass_regularization or not by_diagonal:
        return by_diagonal
    solver = system.cache.entry(_Inverse).of(
        [system.for_preconditioner.R],
        system.free_control,
        lambda: shared_solver(system, options, least=0.0),
    )
    # A singular R has no inverse to measure by.
    response = np.nan_to_num(solver.solve(gradient), posinf=0.0, neginf=0.0)
    return float(np.fmax(dot(system.comm, gradient, response), by_diagonal**2) ** 0.5)
