"""A forecast of the reduced Hessian's spectrum from the blocks' diagonals. All is collective."""

import math

import numpy as np

from dolfin_sand.block_solvers import horizon
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.runtime.parallel import Array, random_vector, total

# A coupling whose columns add up to less than this share of a random sum holds a derivative.
_CANCELLING = 0.5
# Few boundaries are clamped all round, so the smoothest mode is softer than `Space.smoothness`.
_SMOOTHEST = 0.2


def spectrum(system: KKTSystem) -> tuple[float, float, float]:
    """Estimates for R⁻¹H: how many eigenvalues lie well above one, the largest, and W's rank.

    The diagonals give the gain W N / A² of the roughest mode at each dof. It rises with a power of
    the wavelength, and Weyl's law counts the modes that are smooth enough to reach one.
    """
    comm, steps, space = system.comm, system.steps, (system.evolution or system).state
    diagonals = np.abs(system.W.diagonal()), np.abs(system.N_diagonal)
    observed, driven = (diagonal.reshape(steps, space.size) for diagonal in diagonals)
    stiffness, inertia = _operator_sizes(system)
    gain = np.divide(observed * driven, stiffness**2, out=0 * driven, where=stiffness > 0)
    support = max(total(comm, driven.any(axis=0)), 1.0)
    dimension = space.dimension * math.log(support) / math.log(max(space.global_size, 2))
    order = 4 - (space.dimension - dimension) - 2 * _coupling_differentiates(system)
    order = max(order + (4 if system.fourth_order else 2 * (not system.mass_regularization)), 1)
    if horizon.parameters_alone(system) is not None:
        gain = gain.sum(axis=0, keepdims=True)
    shares = np.minimum(gain, 1.0) ** (dimension / order) * (gain > 0)
    if system.evolution is not None and len(gain) > 1:
        # Only the frequencies at which the inertia does not outweigh the stiffness count.
        slow = np.divide(
            gain ** (2 / order) * stiffness, inertia, out=1 + 0 * gain, where=inertia > 0
        )
        shares *= np.clip(slow ** (1 / system.evolution.order), 1 / steps, 1.0)
    fields = total(comm, system.free_control & ~system.global_controls) / len(gain)
    others = total(comm, system.global_controls | system.unregularized)
    modes = total(comm, shares) * min(fields / support, 1.0) + others
    # The smoothest mode meets a share of the stiffness, and the inertia of the whole horizon.
    smooth, rate = _SMOOTHEST * space.smoothness, system.evolution.order if system.evolution else 0
    share = smooth + np.divide(
        inertia / steps**rate, stiffness, out=0 * inertia, where=stiffness > 0
    )
    largest = total(comm, gain / share**2) / (support * len(gain)) * smooth ** (2 - order / 2)
    return modes, math.inf if others else largest, _rank(system, diagonals[0])


def _rank(system: KKTSystem, diagonal: Array) -> float:
    """About that of W. A row that a sensor shares with its neighbours counts in part."""
    if total(system.comm, diagonal > 0) > system.state.global_size / 2:
        return system.state.global_size
    squares = system.W.row_squares()
    return total(system.comm, np.divide(diagonal**2, squares, out=0 * squares, where=squares > 0))


def _operator_sizes(system: KKTSystem) -> tuple[Array, Array]:
    """The diagonals of one step's terms without a time derivative, and with the highest."""
    if (evolution := system.evolution) is None:
        return np.abs(system.A.diagonal()), np.zeros(system.state.size)
    stiffness, inertia = (
        np.abs(evolution.jacobians[a][-1].diagonal()) for a in (0, evolution.order)
    )
    inertia *= np.abs(evolution.recurrence.at(system.steps - 1).coefficient(evolution.order))
    return np.maximum(stiffness, inertia * evolution.state.smoothness / system.steps), inertia


def _coupling_differentiates(system: KKTSystem) -> bool:
    """Whether B holds a derivative of the test function, as for a coefficient of diffusion."""
    comm, size = system.comm, system.state.size
    even, rough = (np.abs(system.B.T @ x) for x in (np.ones(size), random_vector(comm, size)))
    return total(comm, even) < _CANCELLING * total(comm, rough)
