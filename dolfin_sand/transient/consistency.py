"""Initial values that satisfy the state equation."""

from functools import reduce

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.errors import ProblemError
from dolfin_sand.kkt.block import Block, inverse_root
from dolfin_sand.linalg.factorization import factorization_defaults
from dolfin_sand.linalg.inner_solver import InnerSolver
from dolfin_sand.options.database import Options
from dolfin_sand.runtime.parallel import Array, everywhere, norm, random_vector
from dolfin_sand.transient.dynamics import Dynamics, operand_values

# Most equations are linear in their highest derivatives, and take one step.
_NEWTON_STEPS = 20
# The start must be more accurate than the optimum, and each linear solve more so than the start.
_RTOL, _LINEAR_RTOL = 1e-10, 1e-12
# What is left when the terms of a row cancel, relative to their size.
_ROUNDING = 1e-13


def consistent_history(
    dynamics: Dynamics, history: Array, control: Array, t: float, options: Options
) -> Array:
    """A copy in which each entry's highest derivative in F solves F = 0 at time t. Collective.

    For an entry without one, such as a pressure, that is its value. An equation that holds none of
    these unknowns, such as incompressibility, is imposed on the derivatives instead.
    """
    if not dynamics.needs_start:
        return history
    comm, running, free = dynamics.comm, dynamics.running, dynamics.boundary.free
    dynamics.clock.set_time(t)
    running.restart()
    running.load(operand_values(history, control, 0 * control))
    orders = np.zeros(len(free), dtype=int)
    for a, block in _jacobians(dynamics).items():
        orders[block.T.row_squares() > 0] = a
    found, first = dynamics.with_boundary_rates(history, t, orders), 0.0
    for _ in range(_NEWTON_STEPS):
        running.load(operand_values(found, control, 0 * control))
        jacobians = _jacobians(dynamics)
        parts = [block.scaled(1.0 * free, 1.0 * (orders == a)) for a, block in jacobians.items()]
        silent = free & (sum(part.row_squares() for part in parts) == 0)
        parts.append(jacobians[0].scaled(1.0 * silent, 1.0 * (orders > 0)))
        matrix = reduce(Block.plus, parts).scaled(right=1.0 * free)
        squares = matrix.row_squares()
        rows = (squares > 0) * inverse_root(squares)
        highest = np.choose(orders, found)
        residual = rows * np.where(silent, parts[-1] @ highest, running.residual())
        # At an equilibrium the residual is the rounding of its terms.
        noise = random_vector(comm, len(free))
        terms = rows * ~silent * sum(block @ (noise * found[a]) for a, block in jacobians.items())
        size = norm(comm, residual)
        first = first or size
        if not np.isfinite(size):
            break
        if size <= _RTOL * first + _ROUNDING * norm(comm, terms):
            return found
        step = _solve(matrix.scaled(rows), residual, everywhere(comm, orders[free] > 0), options)
        found -= step * (orders == np.arange(3)[:, None])
        if not everywhere(comm, np.isfinite(found)):
            break
    if dynamics.clock.lag == 0.5:
        return history  # The midpoint rule's trajectory does not depend on them.
    raise ProblemError(
        "The state equation does not determine the initial acceleration or rate. Check the initial "
        "values and the terms with Dt, or use BackwardEuler(), which needs none."
    )


def _jacobians(dynamics: Dynamics) -> dict[int, Block]:
    blocks = dynamics.running.blocks()
    return {a: blocks[f"A{a}"] for a in range(3) if f"A{a}" in blocks}


def _solve(block: Block, b: Array, differential: bool, options: Options) -> Array:
    """A mass matrix needs only Jacobi; with constraints, it is factorised."""
    comm, empty = block.stored.comm.tompi4py(), block.row_squares() == 0
    columns = inverse_root(block.T.row_squares())
    matrix = block.scaled(right=columns).assemble()
    linalg.add_diagonal(matrix, 1.0 * empty)
    # Null pivots step over a pressure's constant.
    defaults = {**factorization_defaults(), "mat_mumps_icntl_24": 1, "pc_type": "lu"}
    if differential and everywhere(comm, linalg.diagonal_of(matrix) != 0):
        defaults["pc_type"] = "jacobi"
    defaults |= {"ksp_type": "gmres", "ksp_rtol": _LINEAR_RTOL, "ksp_max_it": 500}
    return columns * InnerSolver(matrix, options, "initial_", defaults).solve(b)
