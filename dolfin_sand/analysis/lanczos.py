"""The eigenpairs of D v = λ P v, where D is the data's Hessian and P the prior's.

This is the band Lanczos method with full reorthogonalisation. SLEPc is not always installed, and
wants the number of pairs beforehand, whereas here it follows from a tolerance, and may grow later.
"""

from collections.abc import Callable

import numpy as np

from dolfin_sand.analysis.prior import Prior
from dolfin_sand.errors import ProblemError
from dolfin_sand.runtime.memory import free_bytes
from dolfin_sand.runtime.parallel import Array, dot, random_vector
from dolfin_sand.solvers.stopping import EPSILON

# As many as the symmetries of a cube make an eigenvalue repeat.
_BAND = 6
# A vector that loses all but this share of its length to the basis is rounding.
_EXHAUSTED = 1e-10
# A vector is orthogonal to the basis once it keeps this share of its square in a projection.
_KEPT = 0.99
# An eigenvector is found when its residual is the first share of its eigenvalue. Eigenvalues below
# the second share of the largest are lost in the errors of the solves.
_RESIDUAL, _NOISE = 1e-6, 1e-10
# Where errors drown the small eigenvalues, those above this share of the largest are set aside.
_DOMINANT = 1e-3
# The basis is copied when it grows, and when it is turned into eigenvectors.
_SHARE_OF_FREE_MEMORY = 0.3


class Lanczos:
    """A basis that is orthonormal in P, and grows on demand. Everything is collective.

    The products err in proportion to the largest eigenvalue. If that hides the small ones, as
    beside a precise sensor, the dominant pairs are locked, and the rest is sought anew beside them.

    Args:
        prior: P.
        data: The product with D.
        held: Rows a, for the conditions a · v = 0.
        report: Called with the number of products so far, and the size of what is left of D.

    Attributes:
        held: An orthonormal basis of the directions that the conditions exclude.
    """

    def __init__(
        self,
        prior: Prior,
        data: Callable[[Array], Array],
        held: Array,
        report: Callable[[int, float], None],
    ) -> None:
        self._prior, self._data, self._report, self._comm = prior, data, report, prior.comm
        self._store, self._count, self._draws = np.zeros((4 * _BAND, prior.size)), 0, 0
        for row in prior.solve(held) if prior.global_size else ():
            self._add(row)
        self.held = self._basis.copy()
        self._locked: Array = np.zeros(0)
        self._begin()

    @property
    def dimension(self) -> int:
        """The number of all eigenpairs."""
        return self._prior.global_size - len(self.held)

    def above(self, tolerance: float) -> tuple[Array, Array]:
        """The eigenvalues whose size exceeds a tolerance, from the largest, and their vectors."""
        goal = tolerance
        while True:
            while not self._is_complete and not (
                len(self._tails) >= 2 * _BAND
                and max(self._tails[-2 * _BAND :]) <= max(goal, self._error)
            ):
                self._step()
            if self._error > tolerance and self._lock():
                continue
            values, vectors, _ = self._ritz()
            # Where the data nearly cancel the prior, the same error weighs more.
            earlier, goal = goal, tolerance * min(1.0, 1 + float(values.min(initial=0.0)))
            if goal >= 0.5 * earlier or goal <= 0:
                kept = np.abs(values) > min(goal, earlier)
                return values[kept], self._lifted(vectors[:, kept])

    def largest(self, count: int) -> tuple[Array, Array]:
        """That many of the largest eigenvalues, and their vectors."""
        while True:
            values, vectors, residuals = self._ritz()
            floor = _NOISE * np.abs(values[len(self._locked) :]).max(initial=1.0)
            found = (residuals <= _RESIDUAL * np.abs(values) + floor)[:count]
            if self._is_complete or (len(values) >= count + _BAND and found.all()):
                least = np.abs(values[:count]).min(initial=np.inf)
                if not (self._error > _RESIDUAL * (1 + least) and self._lock()):
                    return values[:count], self._lifted(vectors[:, :count])
            for _ in range(max(_BAND, len(values) // 10)):
                if not self._is_complete:
                    self._step()

    def all_so_far(self) -> tuple[Array, Array]:
        """The Ritz values and vectors, whether they have converged or not."""
        values, vectors, _ = self._ritz()
        return values, self._lifted(vectors)

    @property
    def _basis(self) -> Array:
        return self._store[: self._count]

    @property
    def _is_complete(self) -> bool:
        return self._first + len(self._columns) == self._count

    def _begin(self) -> None:
        self._first, self._error = self._count, 0.0
        self._columns: list[Array] = []
        self._tails: list[float] = []
        for _ in range(_BAND):
            self._add_random()

    def _lock(self) -> bool:
        """Keep the dominant pairs and drop the rest of the basis, if there are such pairs."""
        known = len(self._locked)
        while not self._is_complete and self._ritz()[2][known] > self._error:
            self._step()
        values, vectors, residuals = self._ritz()
        dominant = (values > max(_DOMINANT * values[known], self._error)) & (
            residuals <= self._error
        )
        if (count := int(np.cumprod(dominant).sum())) <= known:
            return False
        self._locked, self._count = values[:count], len(self.held) + count
        self._store[len(self.held) : self._count] = self._lifted(vectors[:, :count])
        self._begin()
        return True

    def _step(self) -> None:
        index = self._first + len(self._columns)
        image = self._data(self._store[index])
        column = self._comm.allreduce(self._basis @ image)
        if remainder := self._add(self._prior.solve(image[None])[0]):
            column = np.append(column, remainder)
        else:
            self._add_random()
        # The projected matrix is symmetric but for the errors.
        own, place = column[self._first :], len(self._columns)
        mirrored = [earlier[place] if place < len(earlier) else 0.0 for earlier in self._columns]
        errors = np.append(np.abs(own[:place] - mirrored), _BAND * EPSILON * np.abs(own))
        self._error = self._comm.bcast(float(errors.max(initial=self._error)))
        self._columns.append(own)
        self._tails.append(float(np.linalg.norm(column[index:])))
        self._report(len(self._tails), max(self._tails[-_BAND:]))

    def _ritz(self) -> tuple[Array, Array, Array]:
        """The eigenvalues of the projected matrix from the largest, its vectors, and residuals."""
        done = len(self._columns)
        matrix = np.zeros((done, self._count - self._first))
        for row, column in zip(matrix, self._columns, strict=True):
            row[: len(column)] = column
        # Later columns belong to the smaller eigenvalues, and have the smaller errors.
        values, vectors = np.linalg.eigh(matrix[:, :done], UPLO="L")
        values, vectors = self._comm.bcast((values[::-1], vectors[:, ::-1]))
        residuals, known = np.linalg.norm(vectors.T @ matrix[:, done:], axis=1), len(self._locked)
        whole = np.eye(known + done)
        whole[known:, known:] = vectors
        return np.append(self._locked, values), whole, np.pad(residuals, (known, 0))

    def _lifted(self, vectors: Array) -> Array:
        return np.asarray(vectors.T @ self._store[len(self.held) :][: len(vectors)])

    def _add_random(self) -> None:
        self._draws += 1
        self._add(random_vector(self._comm, self._prior.size, self._draws))

    def _add(self, x: Array) -> float:
        """Append the part of x that is new, and return its length."""
        prior, comm = self._prior, self._comm
        if self._count == prior.global_size:
            return 0.0
        whole = square = dot(comm, x, image := prior.times(x))
        # Two passes are not enough where P is ill-conditioned. Stop at one that removes little.
        while True:
            x = x - comm.allreduce(self._basis @ image) @ self._basis
            before, square = square, dot(comm, x, image := prior.times(x))
            if not square > _EXHAUSTED**2 * whole:
                return 0.0
            if square > _KEPT * before:
                break
        if self._count == len(self._store):
            if 16 * self._count * prior.global_size > _SHARE_OF_FREE_MEMORY * free_bytes(comm):
                raise ProblemError(
                    f"The data inform more than {self._count} directions, and memory is too short "
                    'for more. Raise the tolerance, try hessian="gauss_newton", or use variance_of.'
                )
            self._store = np.vstack([self._store, np.zeros_like(self._store)])
        self._store[self._count], self._count = x / square**0.5, self._count + 1
        return float(square**0.5)
