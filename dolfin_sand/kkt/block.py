"""A block of the KKT matrix as a view of a stored matrix, so that multiples share storage."""

from dataclasses import dataclass, replace
from typing import Self

from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.runtime.parallel import Array, Mask, everywhere, largest, random_vector

# An asymmetry below this share of a row is rounding.
_SYMMETRIC = 1e-10


@dataclass(frozen=True, eq=False)
class Block:
    """The operator factor · diag(left) · stored · diag(right), or the same with storedᵀ.

    Attributes:
        stored: An AIJ matrix, which nobody changes.
        pattern: Blocks with equal patterns, other than None, have the same sparsity.
    """

    stored: PETSc.Mat
    factor: float = 1.0
    left: Array | None = None
    right: Array | None = None
    transposed: bool = False
    pattern: object = None

    @property
    def T(self) -> Self:
        """The transpose."""
        return type(self)(
            self.stored, self.factor, self.right, self.left, not self.transposed, self.pattern
        )

    @property
    def sizes(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """Local and global numbers of rows, and of columns."""
        rows, columns = self.stored.getSizes()
        return (columns, rows) if self.transposed else (rows, columns)

    def scaled(
        self, left: Array | None = None, right: Array | None = None, factor: float = 1.0
    ) -> Self:
        """The block scaled further. A zero weight removes a row or column."""
        return replace(
            self,
            factor=self.factor * factor,
            left=_times(self.left, left),
            right=_times(self.right, right),
        )

    def __matmul__(self, x: Array) -> Array:
        x = x if self.right is None else self.right * x
        product = self._product(x)
        if self.left is not None:
            product *= self.left
        if self.factor != 1.0:
            product *= self.factor
        return product

    def equals(self, other: "Block") -> bool:
        """Whether both are the same multiple of one matrix, as far as this rank can tell."""
        weights = (self.left, other.left), (self.right, other.right)
        return (
            self.stored is other.stored
            and (self.factor, self.transposed) == (other.factor, other.transposed)
            and all(a is b or np.array_equal(np.asarray(a), np.asarray(b)) for a, b in weights)
        )

    def diagonal(self) -> Array:
        """The owned part of the diagonal of a square block."""
        diagonal = linalg.diagonal_of(self.stored)
        for weights in (self.left, self.right, self.factor):
            if weights is not None:
                diagonal *= weights
        return diagonal

    def couplings(self, x: Array) -> Array:
        """The product with those stored entries of a square block that are off its diagonal."""
        return self @ x - self.diagonal() * x

    def bound(self) -> float:
        """An upper bound of the operator's maximum norm. Collective."""
        comm, kind = self.stored.comm.tompi4py(), PETSc.NormType
        bound = abs(self.factor) * self.stored.norm(kind.N1 if self.transposed else kind.INFINITY)
        for weights in (self.left, self.right):
            bound *= 1.0 if weights is None else largest(comm, np.abs(weights))
        return float(bound)

    def parts(self) -> list["Block"]:
        """The blocks with entries of which this one is made."""
        return [self]

    def squared(self) -> "Block":
        """A new block with every entry squared."""
        return self.squared_from(linalg.map_entries(self.stored, np.square))

    def row_squares(self) -> Array:
        """The sum of the squares in each owned row."""
        return self.squared() @ np.ones(self.sizes[1][0])

    def squared_from(self, squares: PETSc.Mat) -> "Block":
        """The same, given the squares of the stored entries."""
        return Block(
            squares,
            self.factor**2,
            _times(self.left, self.left),
            _times(self.right, self.right),
            self.transposed,
        )

    def assemble(self, diagonal: Array | None = None) -> PETSc.Mat:
        """A new AIJ matrix that holds the block, plus ``diagonal``."""
        matrix = linalg.transposed(self.stored) if self.transposed else linalg.copy(self.stored)
        linalg.scale(matrix, self.left, self.right)
        matrix.scale(self.factor)
        if diagonal is not None:
            linalg.add_diagonal(matrix, diagonal, present=self.pattern is not None)
        return matrix

    def plus(self, other: "Block") -> "Block":
        """A new block that holds the sum."""
        pattern = self.pattern if self.pattern == other.pattern else None
        pattern = None if self.transposed or other.transposed else pattern
        matrix = self.assemble()
        linalg.add(matrix, other.assemble(), alike=pattern is not None)
        return Block(matrix, pattern=pattern)

    def times(self, other: "Block") -> "Block":
        """A new block that holds the product."""
        first = self.assemble()
        # A dense column with the weight zero must not fill the product.
        first = first if self.right is None else linalg.without_zeros(first)
        return Block(first.matMult(other.assemble()))

    def plus_diagonal(self, diagonal: Array) -> "Block":
        """A new block with ``diagonal`` added."""
        return Block(self.assemble(diagonal), pattern=self.pattern)

    def view(self, diagonal: Array | None = None) -> PETSc.Mat:
        """A PETSc matrix that applies the block, plus ``diagonal``, without copying it."""
        shape = [local for local, _ in self.sizes]
        return linalg.shell(self.stored.comm, shape, BlockView(self, diagonal))

    def _product(self, x: Array) -> Array:
        return linalg.multiply(self.stored, x, transpose=self.transposed)


class Multiplier:
    """Multiplies by blocks of one shape, with fewer calls than ``@`` takes. It is collective."""

    def __init__(self, like: Block) -> None:
        comm, sizes = like.stored.comm, like.sizes
        self._arrays = [np.zeros(local) for local, _ in sizes]
        self._vectors = [
            PETSc.Vec().createWithArray(array, size, 1, comm)
            for array, size in zip(self._arrays, sizes, strict=True)
        ]

    def __call__(self, block: Block, x: Array, *, transpose: bool = False) -> Array:
        """The product, which the next one may overwrite."""
        before, after = (block.left, block.right) if transpose else (block.right, block.left)
        target, source, stored = int(transpose), int(not transpose), block.stored
        weights = block.factor if before is None else block.factor * before
        np.multiply(x, weights, out=self._arrays[source])
        multiply = stored.mult if transpose == block.transposed else stored.multTranspose
        multiply(self._vectors[source], self._vectors[target])
        return self._arrays[target] if after is None else after * self._arrays[target]


class BlockView:
    """Python context of the matrix that `Block.view` returns."""

    def __init__(self, block: Block, diagonal: Array | None) -> None:
        self._block = block
        self._where = np.zeros(0, int) if diagonal is None else np.flatnonzero(diagonal)
        self._added = np.zeros(0) if diagonal is None else diagonal[self._where]
        self._work = block.stored.createVecs()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(self._block, x, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(self._block.T, x, y)

    def multAdd(self, _: PETSc.Mat, x: PETSc.Vec, v: PETSc.Vec, y: PETSc.Vec) -> None:
        product = self._work[not self._block.transposed]
        self._apply(self._block, x, product)
        np.add(v.array_r, product.array_r, out=y.array)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array[:] = self._block.diagonal()
        diagonal.array[self._where] += self._added

    def view(self, _: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"scaled view of the stored matrix {self._block.stored.getName()}\n")

    def _apply(self, block: Block, x: PETSc.Vec, y: PETSc.Vec) -> None:
        source = x
        if block.right is not None:
            source = self._work[block.transposed]
            np.multiply(block.right, x.array_r, out=source.array)
        (block.stored.multTranspose if block.transposed else block.stored.mult)(source, y)
        product = y.array
        if block.left is not None:
            product *= block.left
        if block.factor != 1.0:
            product *= block.factor
        product[self._where] += self._added * x.array_r[self._where]


def is_symmetric(block: Block, kept: Mask) -> bool:
    """Whether it is so on the kept entries, but for rounding. Collective."""
    comm = block.stored.comm.tompi4py()
    x = kept * random_vector(comm, len(kept))
    image = block @ x
    row_scale = np.abs(block.diagonal()) + np.abs(image)
    return everywhere(comm, (np.abs(image - block.T @ x) <= _SYMMETRIC * row_scale) | ~kept)


def jacobi_spectrum(block: Block, kept: Mask) -> tuple[float, float]:
    """Estimates of the extreme eigenvalues of |diag(block)|⁻¹ block on the kept entries."""
    weights = kept * inverse_root(np.abs(block.diagonal()))
    scaled = block.scaled(weights, weights)
    comm = block.stored.comm.tompi4py()
    return linalg.symmetric_range(comm, lambda x: scaled @ x + ~kept * x, len(kept))


def inverse_root(values: Array) -> Array:
    """1/√values, and one where there is nothing to scale by."""
    roots = np.where(values > 0, values, 1.0)
    return np.divide(1.0, np.sqrt(roots, out=roots), out=roots)


def _times(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return first * second
