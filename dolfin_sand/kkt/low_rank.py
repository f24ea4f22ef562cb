"""Dense terms of the Hessian, which are kept as the few vectors that they are made of."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfin_sand.runtime.parallel import Array


@dataclass(frozen=True, eq=False)
class DenseRows:
    """A matrix G with a few rows, such as the gradients of integrals. Both products are collective.

    Attributes:
        times: G (state, control), which every rank gets whole.
        transposed: Gᵀ w, as a state and a control.
    """

    times: Callable[[Array, Array], Array]
    transposed: Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class LowRank:
    """The term U diag(signs) Uᵀ of the Hessian, where U = Gᵀ T.

    Attributes:
        rows: G.
        mixture: T, which every rank has whole.
        signs: 1 or −1. A 0 stands for the equation Uᵀ x = offset instead, which only solves see.
        offsets: Zero where the sign is not.
    """

    rows: DenseRows
    mixture: Array
    signs: Array
    offsets: Array | float = 0.0

    def has_matrix_of(self, other: "LowRank | None") -> bool:
        """Whether the two differ in their offsets at most."""
        return (
            other is not None
            and self.rows is other.rows
            and np.array_equal(self.mixture, other.mixture)
            and np.array_equal(self.signs, other.signs)
        )

    def measure(self, state: Array, control: Array) -> Array:
        """Uᵀ x. Collective."""
        return self.mixture.T @ self.rows.times(state, control)

    def force(self, amounts: Array) -> tuple[Array, Array]:
        """U w. Collective."""
        return self.rows.transposed(self.mixture @ amounts)
