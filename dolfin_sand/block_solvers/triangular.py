"""Factors of a state operator whose fields depend on each other in one direction only.

A filter feeds an elastic body, and a flow carries a temperature. Factors of each group of fields
cost far less than those of the whole, may be symmetric, and often outlast a Newton step.
Everything is collective.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.block_solvers.costs import MatrixShape, cheapest_package
from dolfin_sand.kkt.space import Space
from dolfin_sand.linalg.factors import Factors, Ordering, Package
from dolfin_sand.options.database import Options
from dolfin_sand.runtime.parallel import Array, Indices, anywhere, dot, everywhere, random_vector

# Two products that differ by less than this share of a row are the same but for rounding.
_SAME = 1e-11


def field_groups(matrix: PETSc.Mat, space: Space) -> list[list[int]]:
    """The fields that must be solved for together, each group after those that it needs."""
    comm, count = matrix.comm.tompi4py(), len(space.fields)
    if count == 1:
        return [[0]]
    noise, needs = 2 + random_vector(comm, space.size), np.eye(count, dtype=bool)
    for j, unit in enumerate(np.eye(count)):
        image = linalg.multiply(matrix, noise * space.spread(list(unit)))
        needs[:, j] |= [anywhere(comm, image[field.part]) for field in space.fields]
    has_diagonal = [anywhere(comm, linalg.diagonal_of(matrix)[f.part]) for f in space.fields]
    if not np.all(np.logical_or(has_diagonal, (needs & needs.T).sum(axis=1) > 1)):
        # The equations do not stand in the order of their unknowns.
        return [list(range(count))]
    needs = np.linalg.matrix_power(needs, count)
    order = np.argsort(needs.sum(axis=1), kind="stable")
    groups = dict.fromkeys(tuple(np.flatnonzero(needs[i] & needs[:, i])) for i in order)
    return [list(map(int, group)) for group in groups]


class _Group:
    """The factors of one diagonal block."""

    def __init__(self, comm: MPI.Comm, indices: Indices, dimension: int) -> None:
        self._comm, self.indices, self._dimension = comm, indices, dimension
        self._noise = 2 + random_vector(comm, len(indices))
        self.factors: Factors | None = None
        self._package: Package | None = None
        self._image: Array = np.zeros(len(indices))
        self.multiple = 1.0

    def follow(self, whole: PETSc.Mat, solves: float, options: Options, prefix: str) -> None:
        """Factorise the block, unless it is a multiple of the last one."""
        comm, x = self._comm, np.zeros(whole.getLocalSize()[0])
        x[self.indices] = self._noise
        image = linalg.multiply(whole, x)[self.indices]
        allowed = _SAME * (np.abs(linalg.diagonal_of(whole)[self.indices]) + np.abs(image))
        # The rows of fixed entries keep their ones, whatever the scale of the others.
        scaled = image != self._noise
        self.multiple = dot(comm, image * scaled, self._image) / (
            dot(comm, self._image * scaled, self._image) or 1.0
        )
        if self.multiple and everywhere(
            comm, scaled * np.abs(image - self.multiple * self._image) <= allowed
        ):
            return
        self._image, self.multiple = image, 1.0
        matrix = linalg.submatrix(whole, self.indices, self.indices)
        mirrored = linalg.multiply(matrix, self._noise, transpose=True)
        symmetric = everywhere(comm, np.abs(image - mirrored) <= allowed)
        symmetric = symmetric and everywhere(comm, linalg.diagonal_of(matrix) > 0)
        shape = MatrixShape(matrix.getSize()[0], matrix.getInfo()["nz_used"], self._dimension)
        package = cheapest_package(comm, shape, solves, symmetric=symmetric)
        if self.factors is None or package is not self._package:
            self.factors = Factors(package, options, prefix, Ordering(self._dimension <= 2))
        self.factors, self._package = self.factors.of(matrix), package


class TriangularFactors:
    """Block substitution over the `field_groups`, with the methods of `Factors`."""

    def __init__(
        self, space: Space, groups: list[list[int]], solves: float, options: Options, prefix: str
    ) -> None:
        self._space, self.fields, self._settings = space, groups, (solves, options, prefix)
        self._groups: list[_Group] = []

    @property
    def name(self) -> str:
        """What a solve consists of."""
        return " and ".join(dict.fromkeys(factors.name for factors in self._factors))

    @property
    def is_exact(self) -> bool:
        """Whether every block is regular."""
        return all(factors.is_exact for factors in self._factors)

    def of(self, matrix: PETSc.Mat) -> "TriangularFactors":
        """Factorise the blocks that have changed."""
        comm, space, self._matrix = matrix.comm.tompi4py(), self._space, matrix
        self._groups = self._groups or [
            _Group(
                comm,
                np.sort(np.concatenate([space.fields[i].indices for i in fields])),
                space.dimension,
            )
            for fields in self.fields
        ]
        for group in self._groups:
            group.follow(matrix, *self._settings)
        return self

    def solve(self, b: Array, *, transpose: bool = False) -> Array:
        """A new array with the solution."""
        x, pairs = np.zeros(len(b)), list(zip(self._groups, self._factors, strict=True))
        for i, (group, factors) in enumerate(pairs[:: -1 if transpose else 1]):
            left = b - linalg.multiply(self._matrix, x, transpose=transpose) if i else b
            x[group.indices] = (
                factors.solve(left[group.indices], transpose=transpose) / group.multiple
            )
        return x

    def solve_many(self, rows: Array) -> Array:
        """The solution for each row."""
        x = np.zeros(rows.shape)
        for i, (group, factors) in enumerate(zip(self._groups, self._factors, strict=True)):
            left = rows - [linalg.multiply(self._matrix, line) for line in x] if i else rows
            x[:, group.indices] = factors.solve_many(left[:, group.indices]) / group.multiple
        return x

    def view(self, viewer: PETSc.Viewer) -> None:
        """Show the solver of each group."""
        for factors in self._factors:
            factors.view(viewer)

    @property
    def _factors(self) -> list[Factors]:
        return [group.factors for group in self._groups if group.factors is not None]
