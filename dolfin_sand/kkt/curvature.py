"""What the objective's Hessian [W C; Cᵀ R] shows without a solve."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.kkt.block import Block, inverse_root, jacobi_spectrum
from dolfin_sand.kkt.nullspaces import common_kernel
from dolfin_sand.kkt.space import Space
from dolfin_sand.runtime.parallel import Array, Mask, anywhere, everywhere

# Eigenvalues relative to the rows' sizes: below the first one is negative and no rounding, and
# above the second a mass matrix is safely definite.
_NEGATIVE, _DEFINITE = -1e-8, 1e-4
# A negative entry or row sum below this share of its row's diagonal is rounding.
_ROUNDING = 1e-12
# A convex stand-in is shifted by this multiple of what it lacks, as that is only an estimate.
_SAFETY = 1.5
_LEAST_SHIFT = 1e-6
# A row this small, as in the tail of a Gaussian, is zero: the square of its inverse would overflow.
_UNDERFLOW = 1e-150


class Curvature(Enum):
    """Only ``POSITIVE`` guarantees one optimal control; the others need the state equation."""

    POSITIVE = auto()
    NONNEGATIVE = auto()
    INDEFINITE = auto()


class Term(NamedTuple):
    """W or R, its space, whether its forms differentiate nothing, and whether it is a square."""

    block: Block
    space: Space
    mass_like: bool
    fourth_order: bool = False

    @property
    def scalar(self) -> bool:
        """Whether the unknown has one component."""
        return [field.block_size for field in self.space.fields] == [1]


def inspect_curvature(W: Term, R: Term, C: Block | None, free_control: Mask) -> Curvature:
    """Classify the Hessian. Collective."""
    comm = R.block.stored.comm.tompi4py()
    w, r = W.block.diagonal(), R.block.diagonal()
    if anywhere(comm, w < 0) or anywhere(comm, r < 0):
        return Curvature.INDEFINITE
    plain = C is None and all(term.scalar and term.mass_like for term in (W, R))
    plain = plain and _weights_are_positive(W, R)
    if not plain and smallest_eigenvalue(W.block, R.block, C) < _NEGATIVE:
        return Curvature.INDEFINITE
    if any([_may_be_negative_when_smooth(term) for term in (W, R)]):
        return Curvature.INDEFINITE
    if C is not None or not everywhere(comm, r[free_control] > 0):
        return Curvature.NONNEGATIVE
    if R.mass_like:
        definite = R.scalar or jacobi_spectrum(R.block, free_control)[0] > _DEFINITE
    else:
        definite = R.scalar and not len(common_kernel(comm, [R.block], R.space, free_control))
    return Curvature.POSITIVE if definite else Curvature.NONNEGATIVE


def _weights_are_positive(W: Term, R: Term) -> bool:
    """Whether two scalar mass matrices with positive diagonals have no small negative region.

    If they are multiples of one matrix, no term has a weight of its own. Else a negative weight
    shows off the diagonal, provided that the basis functions are nonnegative.
    """
    if len({id(part.stored) for term in (W, R) for part in term.block.parts()}) == 1:
        return True
    parts = {(id(p.stored), p.factor > 0): p for term in (W, R) for p in term.block.parts()}
    lowest = [(p.factor * p.stored.getValuesCSR()[2]).min(initial=0.0) for p in parts.values()]
    return everywhere(W.block.stored.comm.tompi4py(), np.equal(lowest, 0.0))


def _may_be_negative_when_smooth(term: Term) -> bool:
    """Whether a term with derivatives also has a negative weight on the function itself.

    Its negative eigenvalues are then smaller than the rest by the square of the mesh size, and no
    few Lanczos steps would find them. But derivatives drop out of the row sums,
    unless they are of fourth order.
    """
    if term.mass_like or term.fourth_order:
        return False
    comm, found = term.block.stored.comm.tompi4py(), False
    for field in (field for field in term.space.fields if field.nodal):
        ones = np.zeros(term.space.size)
        ones[field.indices] = 1.0
        sums = (term.block @ ones + _ROUNDING * term.block.diagonal())[field.indices]
        if field.degree > 1 and anywhere(comm, sums < 0):
            # Richer basis functions have negative parts, but the linear ones within them have none.
            if field.linear is None:
                continue
            sums = linalg.multiply(field.linear()[0], sums, transpose=True)
        found |= anywhere(comm, sums < 0)
    # A time scheme alternates in sign, so in a horizon the cause must lie in a step's own matrix.
    parts = {(id(part.stored), part.factor > 0): part for part in term.block.parts()}
    return found and (term.space.steps == 1 or any(map(_has_negative_sum, parts.values())))


def _has_negative_sum(part: Block) -> bool:
    rows, columns = part.sizes
    if rows[1] != columns[1]:
        return True
    sums = part @ np.ones(columns[0]) + _ROUNDING * part.diagonal()
    return anywhere(part.stored.comm.tompi4py(), sums < 0)


def convex_shifts(W: Block, R: Block, C: Block | None) -> tuple[Array, Array]:
    """Diagonals for W and R that make an indefinite Hessian convex. Collective."""
    share = max(-smallest_eigenvalue(W, R, C), _LEAST_SHIFT)
    w, r = (
        _SAFETY * np.maximum(share * size, -(block @ (1.0 * (size > 0))))
        for block, size in zip((W, R), magnitudes(W, R, C), strict=True)
    )
    return w, r


def magnitudes(W: Block, R: Block, C: Block | None) -> tuple[Array, Array]:
    """Positive diagonals of the size of the Hessian's rows, and zero where it has none."""
    w, r = np.sqrt(W.row_squares()), np.sqrt(R.row_squares())
    if C is not None:
        squares = C.squared()
        w = w + squares @ (inverse_root(r) ** 2 * (r > 0))
        w *= w > _UNDERFLOW
        r = r + (r == 0) * (squares.T @ inverse_root(w) ** 2)
        w = w + (w == 0) * (squares @ inverse_root(r) ** 2)
    return w * (w > _UNDERFLOW), r * (r > _UNDERFLOW)


def smallest_eigenvalue(W: Block, R: Block, C: Block | None) -> float:
    """An estimate for the Hessian, relative to its `magnitudes`. Collective."""
    state, control = map(inverse_root, magnitudes(W, R, C))

    def apply(x: Array) -> Array:
        y, u = state * x[: len(state)], control * x[len(state) :]
        by_state, by_control = W @ y, R @ u
        if C is not None:
            by_state, by_control = by_state + C @ u, by_control + C.T @ y
        return np.concatenate([state * by_state, control * by_control])

    return linalg.symmetric_range(W.stored.comm.tompi4py(), apply, len(state) + len(control))[0]
