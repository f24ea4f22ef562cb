"""What each family of methods would cost on a KKT system, in the unit of `block_solvers.costs`.

Every function is collective.
"""

import math

from dolfin_sand.block_solvers.costs import (
    CALL,
    Cost,
    MatrixShape,
    factors_cost,
    package_cost,
    sweep_cost,
)
from dolfin_sand.block_solvers.factored import FactoredOperator
from dolfin_sand.block_solvers.reduction.learning import can_be_reduced, expected_size, model_cost
from dolfin_sand.block_solvers.spectrum import spectrum
from dolfin_sand.kkt.directions import FEW_CONTROLS, MOST_DIRECTIONS, Directions
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.linalg.factors import Package
from dolfin_sand.options.database import Options
from dolfin_sand.preconditioners.biros_ghattas import expected_solves
from dolfin_sand.preconditioners.direct import kkt_copies
from dolfin_sand.runtime.parallel import total

# Conjugate gradients take about this many iterations for each dominant eigenvalue, or for the root
# of the largest, and this many for the rest. These are low, as an `Allowance` limits the loss.
_ITERATIONS_FOR_A_MODE, _ITERATIONS_FOR_THE_ROOT, _FURTHER_ITERATIONS = 1.5, 3, 8
# A reduced model is learnt in this many iterations for the root of the number of those eigenvalues.
# Its own work is kept in proportion to theirs, which it raises by the second factor.
_LEARNING_FOR_THE_ROOT, _WITH_A_MODEL = 0.6, 1.5
# The calls alone that the null-space method takes for one matrix.
LEAST_NULL_SPACE_PRICE = 600 * CALL
# Those of a multigrid method for all solves with one matrix, with its set-up counted as five.
_MULTIGRID_ITERATIONS = 15


def direct_price(system: KKTSystem, related: int) -> float:
    """Factors of this KKT matrix and of so many related ones. Delayed pivots double the cost."""
    shape = MatrixShape.of_kkt(system, kkt_copies(system))
    factors = package_cost(system.comm, shape, Package.PIVOTING_LU).of(2)
    return (1 + related) * (2 * factors + 100 * shape.entries + 60 * sweep_cost(system).calls)


def multigrid_price(system: KKTSystem, related: int, *, coupled: bool) -> float:
    """The same for PRESB, or for the plain coupled cycle."""
    (entries, calls), step = sweep_cost(system), MatrixShape.of_operator(system).entries
    weight = 1 if [field.block_size for field in system.state.fields] == [1] else 2
    if not coupled:
        hierarchy, iteration = 200 * step, 25 * weight * entries + 15 * calls
    elif system.matrix_free:
        hierarchy, iteration = 5000 * CALL, 90 * entries + 200 * CALL
    else:
        hierarchy, iteration = 700 * step, 60 * weight * entries + 50 * CALL
    if coupled and any(system.scaling.constraints):
        iteration *= 5 if system.matrix_free else 2
        # Each matrix needs its own factors of the patches, which in time span all steps.
        hierarchy += (1 + related) * 3000 * entries * system.matrix_free
    if system.matrix_free and system.W is not system.without_bounds.W:
        # A barrier on the state needs the stronger cycles.
        iteration *= 4
    # Each scalar control borders the cycle, which takes one more in the set-up.
    iterations = _MULTIGRID_ITERATIONS + total(system.comm, system.global_controls)
    return hierarchy + 1000 * CALL + (1 + related) * iterations * iteration


def null_space_price(
    system: KKTSystem, options: Options, related: int
) -> tuple[float, float, float]:
    """The same for CG with the factors of A; the price of one iteration; and their number."""
    near, kept = system.for_preconditioner, system.cache.entry(Directions)
    controls = total(system.comm, system.free_control)
    if not has_regular_operator(system):
        return math.inf, math.inf, math.inf
    modes, largest, rank = spectrum(near)
    learnt = min(modes, rank, controls)
    iterations = min(_ITERATIONS_FOR_A_MODE * modes, _ITERATIONS_FOR_THE_ROOT * largest**0.5, rank)
    iterations = min(iterations + _FURTHER_ITERATIONS, controls + 1)
    modes = min(modes, iterations)
    if not rank and near.C is None:
        # The reduced Hessian is R itself.
        iterations = 1.0
    if controls <= FEW_CONTROLS:
        # Their states are found in one pass over the factors, and need no adjoints.
        iterations = 3 + controls / 8
    if has_model := has_reduced_model(system, options):
        iterations = min(iterations, _FURTHER_ITERATIONS + _LEARNING_FOR_THE_ROOT * learnt**0.5)
    factors = factors_cost(system, options, expected_solves(iterations))
    if system.cache.entry(FactoredOperator).belongs_to(system):
        factors = Cost(0.0, factors.solve)
    products = 3 * sweep_cost(system).entries + 10 * CALL
    directions = min(iterations, MOST_DIRECTIONS)
    # A pass over one stored direction streams memory, at about a third of the price of an entry.
    stream = (system.state.global_size + controls) / 3
    iteration = 2 * factors.solve + 2 * products + directions * stream
    iteration *= _WITH_A_MODEL if can_be_reduced(system, options) else 1
    if has_model:
        later = (
            factors.set_up * (not kept.have_states_for(system)) + _FURTHER_ITERATIONS * iteration
        )
        model = model_cost(system, expected_size(system, options, learnt))
        whole = factors.set_up + iterations * iteration + model + related * (later + model)
        return whole + LEAST_NULL_SPACE_PRICE, iteration, iterations
    first = max(iterations - kept.count * (kept.count < MOST_DIRECTIONS / 2), _FURTHER_ITERATIONS)
    if kept.have_states_for(system):
        renewal = directions * (products + 0.1 * directions * stream)
    else:
        renewal = factors.set_up + min(modes, MOST_DIRECTIONS) * (factors.solve + 2 * products)
    # What the kept directions cannot hold is found anew for each matrix.
    later = renewal + (max(iterations - MOST_DIRECTIONS, 0) + _FURTHER_ITERATIONS) * iteration
    return (
        factors.set_up + first * iteration + related * later + LEAST_NULL_SPACE_PRICE,
        iteration,
        iterations,
    )


def has_reduced_model(system: KKTSystem, options: Options) -> bool:
    """Whether CG gets a model of this whole matrix. That never holds a barrier on the state."""
    return system.W is system.without_bounds.W and can_be_reduced(system, options)


def has_regular_operator(system: KKTSystem) -> bool:
    """Whether A has no null vectors but those that the whole system leaves undetermined."""
    right, left = map(len, system.kernels.of_A)
    return not (right or left) or (right, left) == (
        len(system.kernels.state),
        len(system.kernels.adjoint),
    )
