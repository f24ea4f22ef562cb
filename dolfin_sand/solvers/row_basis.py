"""An orthonormal basis of a system's dense rows, whose units and angles then play no part."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.runtime.parallel import Array

# What is left of a row below this share of it is rounding.
_DEPENDENT = 1e-11
# Gram–Schmidt is repeated where a vector keeps less than this share of its length.
_CANCELLED, _MOST_PASSES = 0.1, 4


@dataclass(frozen=True)
class RowBasis:
    """Combinations w of the columns of U, orthonormal in ‖U w‖² + Σ |sign| w².

    The norm is that of the system's scales. Every rank has both matrices.

    Attributes:
        independent: One combination in each column. None holds an equation that others imply.
        redundant: For each such equation, the combination with U w = 0 that shows it.
    """

    independent: Array
    redundant: Array

    @classmethod
    def of(cls, system: KKTSystem) -> Self:
        """By Gram–Schmidt, with the equations first. Collective."""
        assert system.low_rank is not None
        own = np.abs(system.low_rank.signs)
        basis, redundant = np.zeros((len(own), 0)), np.zeros((len(own), 0))
        for j in np.argsort(own, kind="stable"):
            w, whole = 1.0 * (np.arange(len(own)) == j), 0.0
            for _ in range(_MOST_PASSES):
                image = overlaps(system, force(system, w)) + own * w
                square, shares = w @ image, basis.T @ image
                w, left, whole = w - basis @ shares, square - shares @ shares, whole or square
                if left >= _CANCELLED**2 * square or square <= _DEPENDENT**2 * whole * (not own[j]):
                    break
            if own[j] or left > _DEPENDENT**2 * whole:
                basis = np.column_stack([basis, w / max(left, own[j]) ** 0.5])
            else:
                redundant = np.column_stack([redundant, w])
        return cls(basis, redundant)


def absorbed(system: KKTSystem, basis: Array, residual: KKTVector) -> Array:
    """The w whose force is closest to a residual, as a stiff term's is. Collective."""
    assert system.low_rank is not None
    own = np.abs(system.low_rank.signs)
    squares, vectors = np.linalg.eigh(np.eye(basis.shape[1]) - (basis.T * own) @ basis)
    columns = basis @ vectors[:, squares > _DEPENDENT]
    shares = columns.T @ overlaps(system, residual)
    return np.asarray(columns @ (shares / squares[squares > _DEPENDENT]))


def force(system: KKTSystem, amounts: Array) -> KKTVector:
    """U w, on the free entries. Collective."""
    assert system.low_rank is not None
    state, control = system.low_rank.force(amounts)
    return KKTVector(state, control * system.free_control, np.zeros_like(state))


def overlaps(system: KKTSystem, load: KKTVector) -> Array:
    """The inner products of a load with the columns of U, in the system's scales. Collective."""
    assert system.low_rank is not None
    sparse = system.sparse
    control = sparse.control_scale**2 * system.free_control * load.control
    return system.low_rank.measure(sparse.scaling.state**2 * load.state, control)
