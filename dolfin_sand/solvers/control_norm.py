"""The size of a gradient in the control's own norm, which is that of its regularisation."""

from dataclasses import dataclass

import numpy as np

from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.options.database import Options
from dolfin_sand.preconditioners.parts.mass import RegularizationSolver
from dolfin_sand.runtime.parallel import Array, dot, norm


@dataclass
class _Inverse:
    """The last R that was inverted, with its solver."""

    R: Block | None = None
    solver: RegularizationSolver | None = None


def dual_norm(system: KKTSystem, options: Options, gradient: Array) -> float:
    """About √(gᵀ R⁻¹ g). Collective.

    For a mass matrix the diagonal gives an equivalent norm. For a stiffness matrix it does not:
    it would overlook a smooth gradient, which moves all dofs together.
    """
    by_diagonal = norm(system.comm, system.control_scale * gradient)
    if system.mass_regularization or not by_diagonal:
        return by_diagonal
    kept, R = system.cache.entry(_Inverse), system.for_preconditioner.R
    if kept.solver is None or kept.R is None or not _are_equal(kept.R, R):
        kept.solver = None
        kept.R, kept.solver = R, RegularizationSolver(system, options)
    # A singular R has no inverse to measure by.
    response = np.nan_to_num(kept.solver.solve(gradient), posinf=0.0, neginf=0.0)
    return float(np.fmax(dot(system.comm, gradient, response), by_diagonal**2) ** 0.5)


def _are_equal(first: Block, second: Block) -> bool:
    return first.stored is second.stored and first.factor == second.factor
