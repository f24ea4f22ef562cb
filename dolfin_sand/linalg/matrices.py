"""Operations on distributed PETSc matrices that petsc4py lacks. All are collective."""

import mmap
from collections.abc import Callable, Sequence
from typing import cast

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfin_sand.linalg.indices import require_countable_entries
from dolfin_sand.runtime.lifetime import tracked_context
from dolfin_sand.runtime.parallel import Array, Indices

type CSR = tuple[Indices, Indices, Array]

_ENTRIES_IN_A_MEGABYTE = 2**17


def multiply(matrix: PETSc.Mat, x: Array, *, transpose: bool = False) -> Array:
    """A new array with the product; vectors are given by their owned entries."""
    target, source = _layout(matrix, transpose), _layout(matrix, not transpose)
    product = np.empty(target.getLocalSize())
    with placed(source, x), placed(target, product):
        (matrix.multTranspose if transpose else matrix.mult)(source, target)
    return product


def solve_with_factors(factors: PETSc.Mat, b: Array) -> Array:
    """A new array with the solution, given a factorised matrix."""
    x, source, target = np.empty(len(b)), _layout(factors, 0), _layout(factors, 1)
    with placed(source, b), placed(target, x):
        factors.solve(source, target)
    return x


def _layout(matrix: PETSc.Mat, side: int) -> PETSc.Vec:
    """A `wrapper` for the rows (0) or the columns (1), which lives as long as the matrix."""
    # Not a Python attribute: PETSc loses the objects that Python frees in a garbage cleanup.
    name = ("sand_rows", "sand_columns")[side]
    if (vector := matrix.query(name)) is None:
        vector = wrapper(matrix.getSizes()[side], matrix.comm)
        matrix.compose(name, vector)
    return cast(PETSc.Vec, vector)


def wrapper(sizes: tuple[int, int], comm: PETSc.Comm) -> PETSc.Vec:
    """A vector for `placed`. Its own array is never touched, and so takes no memory."""
    # NumPy would hand out pages that earlier arrays have touched.
    large = sizes[0] > _ENTRIES_IN_A_MEGABYTE
    array = np.frombuffer(mmap.mmap(-1, 8 * sizes[0])) if large else np.empty(sizes[0])
    return _vector(array, sizes, comm)


def vector_on(comm: MPI.Comm, array: Array) -> PETSc.Vec:
    """A vector whose owned entries are this very array."""
    return PETSc.Vec().createWithArray(array, (len(array), PETSc.DECIDE), 1, comm)


def _vector(array: Array, sizes: tuple[int, int], comm: PETSc.Comm) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(np.require(array, float, ["C", "W"]), sizes, 1, comm)


class placed:
    """Lets a vector work on an array, without a copy."""

    def __init__(self, vector: PETSc.Vec, array: Array) -> None:
        usable = array.flags.carray and array.dtype == float
        self._vector, self._array = vector, array if usable else np.array(array, float)

    def __enter__(self) -> None:
        self._vector.placeArray(self._array)

    def __exit__(self, *_: object) -> None:
        self._vector.resetArray()


def diagonal_of(matrix: PETSc.Mat) -> Array:
    """The owned part of the diagonal."""
    diagonal = np.empty(matrix.getLocalSize()[0])
    vector = _layout(matrix, 0)
    with placed(vector, diagonal):
        matrix.getDiagonal(vector)
    return diagonal


def csr(matrix: PETSc.Mat) -> CSR:
    """This rank's rows, with global columns. The arrays may be the matrix's own."""
    arrays = matrix.getAttr("arrays") if matrix.comm.size == 1 else None
    return cast(CSR, matrix.getValuesCSR() if arrays is None else arrays[0])


def have_same_sparsity(first: PETSc.Mat, second: PETSc.Mat) -> bool:
    """Whether two AIJ matrices store the same places."""
    # petsc4py keeps the arrays that a matrix works on, until PETSc replaces them.
    arrays = [matrix.getAttr("__csr__") for matrix in (first, second) if matrix.comm.size == 1]
    if arrays and all(arrays) and arrays[0][1] is arrays[1][1]:
        return True
    same = all(map(np.array_equal, csr(first)[:2], csr(second)[:2]))
    return bool(first.comm.tompi4py().allreduce(same, MPI.LAND))


def row_numbers(pointers: Indices) -> Indices:
    """The row of each entry, given the pointers of a `CSR`."""
    return np.repeat(np.arange(len(pointers) - 1, dtype=pointers.dtype), np.diff(pointers))


def from_csr(
    comm: MPI.Comm, num_columns: int, pointers: Indices, columns: Indices, values: Array
) -> PETSc.Mat:
    """An AIJ matrix from this rank's rows; ``num_columns`` is local, ``columns`` are global."""
    require_countable_entries(comm, len(values))
    csr = (*(np.asarray(indices, PETSc.IntType) for indices in (pointers, columns)), values)
    size = ((len(pointers) - 1, PETSc.DECIDE), (num_columns, PETSc.DECIDE))
    matrix = PETSc.Mat().createAIJ(size, csr=csr, comm=comm)
    matrix.assemble()
    return matrix


def on_arrays(
    comm: MPI.Comm, sizes: Sequence[tuple[int, int]], own: CSR, remote: CSR, *, shared: bool = True
) -> PETSc.Mat:
    """An AIJ matrix that works on the given arrays.

    Args:
        comm: The communicator.
        sizes: Local and global numbers of rows, and of columns.
        own: The entries in this rank's columns, numbered from its first.
        remote: The others, by global column.
        shared: Nobody changes it, so that `copy` and `csr` may use its arrays. Else the caller may
            write new values into both parts, and then calls its ``assemble``.
    """
    if not shared:
        return _on_arrays(comm, sizes, own, remote)
    matrix = _on_arrays(comm, sizes, own, remote)
    matrix.setAttr("arrays", (own, remote))
    return matrix


def copy(matrix: PETSc.Mat) -> PETSc.Mat:
    """A new matrix with the same entries. It shares the indices of one made by `on_arrays`."""
    if (arrays := matrix.getAttr("arrays")) is None:
        return matrix.copy()
    (pointers, columns, values), remote = arrays
    return _on_arrays(
        matrix.comm,
        matrix.getSizes(),
        (pointers, columns, values.copy()),
        (*remote[:2], remote[2].copy()),
    )


def _on_arrays(
    comm: MPI.Comm | PETSc.Comm, sizes: Sequence[tuple[int, int]], own: CSR, remote: CSR
) -> PETSc.Mat:
    # PETSc renumbers the remote columns in place.
    arrays = own if comm.size == 1 else (own, (remote[0].copy(), remote[1].copy(), remote[2]))
    return PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)


def shell(comm: MPI.Comm | PETSc.Comm, shape: Sequence[int], context: object) -> PETSc.Mat:
    """A matrix of the given local shape whose products are the methods of ``context``."""
    matrix = PETSc.Mat().createPython(
        [(n, PETSc.DECIDE) for n in shape], tracked_context(context), comm
    )
    matrix.setUp()
    return matrix


def zero_matrix(comm: MPI.Comm, num_rows: int, num_columns: int) -> PETSc.Mat:
    """An AIJ matrix of the given local size without entries."""
    return from_csr(comm, num_columns, np.zeros(num_rows + 1, int), np.zeros(0, int), np.zeros(0))


def offset(comm: MPI.Comm, size: int) -> int:
    """The global index of this rank's first entry."""
    return int(cast(MPI.Intracomm, comm).scan(size)) - size


def diagonal_matrix(comm: MPI.Comm, diagonal: Array) -> PETSc.Mat:
    """An AIJ matrix with the given owned diagonal entries."""
    size = len(diagonal)
    columns = offset(comm, size) + np.arange(size)
    return from_csr(comm, size, np.arange(size + 1), columns, diagonal)


def add(matrix: PETSc.Mat, other: PETSc.Mat, factor: float = 1.0, *, alike: bool = False) -> None:
    """Add ``factor * other`` to ``matrix`` and destroy ``other``; ``alike`` in sparsity or not."""
    structure = PETSc.Mat.Structure
    attributes = matrix.getDict() if matrix.getAttr("__csr__") else {}
    matrix.axpy(factor, other, structure.SAME_NZ if alike else structure.DIFFERENT_NZ)
    if attributes and matrix.getAttr(next(iter(attributes))) is None:
        # When PETSc replaces a matrix's storage, it drops its attributes without freeing them.
        attributes.clear()
    other.destroy()


def add_diagonal(matrix: PETSc.Mat, diagonal: Array, *, present: bool = False) -> None:
    """Add to the diagonal; much faster if it is known to be ``present`` in the sparsity."""
    if present:
        vector = _vector(diagonal, matrix.getSizes()[0], matrix.comm)
        matrix.setDiagonal(vector, PETSc.InsertMode.ADD)
        vector.destroy()
    else:
        add(matrix, diagonal_matrix(matrix.comm.tompi4py(), diagonal))


def scale(matrix: PETSc.Mat, left: Array | None = None, right: Array | None = None) -> None:
    """Replace ``matrix`` by diag(left) · matrix · diag(right)."""
    rows, columns = (
        _vector(np.ones(sizes[0]) if side is None else side, sizes, matrix.comm)
        for side, sizes in zip((left, right), matrix.getSizes(), strict=True)
    )
    matrix.diagonalScale(rows, columns)
    rows.destroy()
    columns.destroy()


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    """A new matrix that holds the transpose."""
    return matrix.transpose(PETSc.Mat())


def map_entries(matrix: PETSc.Mat, function: Callable[[Array], Array]) -> PETSc.Mat:
    """A copy with ``function`` applied to the stored entries."""
    pointers, columns, values = csr(matrix)
    comm, values = matrix.comm.tompi4py(), function(values)
    return from_csr(comm, matrix.getLocalSize()[1], pointers, columns, values)


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy that stores the nonzero entries only; ``matrix`` is destroyed."""
    pointers, columns, values = matrix.getValuesCSR()
    comm, num_columns = matrix.comm.tompi4py(), matrix.getLocalSize()[1]
    kept = values != 0
    pointers = np.concatenate([[0], np.cumsum(kept)])[pointers]
    copy = from_csr(comm, num_columns, pointers, columns[kept], values[kept])
    # Not before: its communicator may end with it.
    matrix.destroy()
    return copy


def submatrix(matrix: PETSc.Mat, rows: Indices, columns: Indices, block_size: int = 1) -> PETSc.Mat:
    """The given rows and columns, each numbered from this rank's first."""
    sets = []
    for local, (start, _) in (
        (rows, matrix.getOwnershipRange()),
        (columns, matrix.getOwnershipRangeColumn()),
    ):
        sets.append(PETSc.IS().createGeneral((start + local).astype(PETSc.IntType), matrix.comm))
        sets[-1].setBlockSize(block_size)
    return matrix.createSubMatrix(*sets)
