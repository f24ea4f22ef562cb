"""Factors of a sparse matrix, by the package that is fastest for the number of solves.

MUMPS factorises fastest, but on a small or planar mesh its solves take ten times as long as those
of PETSc's own LU or of CHOLMOD. These two exchange no rows, so their factors are tried on a known
solution before they are trusted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.linalg.factorization import PACKAGE, Defaults, has_package, lu_defaults
from dolfin_sand.linalg.inner_solver import InnerSolver
from dolfin_sand.linalg.setup import set_up
from dolfin_sand.options.database import Options
from dolfin_sand.runtime.parallel import Array, Indices, everywhere, random_vector

type VectorSolve = Callable[[PETSc.Vec, PETSc.Vec], None]

# Elimination without exchanges is trusted if it leaves this residual, relative to its terms, and
# this error. A singular matrix passes the first test alone.
_BACKWARD_ERROR, _FORWARD_ERROR = 1e-11, 1e-5
_PLAIN_LU: Defaults = {
    "pc_type": "lu",
    PACKAGE: "petsc",
    "pc_factor_mat_ordering_type": "natural",
    "pc_factor_zeropivot": 1e-300,
}
# Minimum fill, without a matching: in the plane, dissection takes longer than it saves.
_PLANAR_MUMPS: Defaults = {"mat_mumps_icntl_7": 2, "mat_mumps_icntl_6": 0}
_CHOLMOD: Defaults = {"pc_type": "cholesky", PACKAGE: "cholmod", "mat_cholmod_print": 0}


class Package(Enum):
    """The ways to factorise. All but the last run on one rank only."""

    SIMPLICIAL_CHOLESKY = auto()
    SUPERNODAL_CHOLESKY = auto()
    PLAIN_LU = auto()
    PIVOTING_LU = auto()

    @property
    def is_available(self) -> bool:
        """Whether this PETSc has it."""
        return self in (Package.PLAIN_LU, Package.PIVOTING_LU) or has_package("cholmod")


@dataclass
class Ordering:
    """An order of elimination, which matrices with the same sparsity share.

    Attributes:
        is_planar: Whether their mesh has at most two dimensions.
    """

    is_planar: bool = False
    entries: tuple[int, float] = (0, 0.0)
    order: Indices | None = None

    def of(self, matrix: PETSc.Mat) -> Indices:
        """The order for a matrix on one rank."""
        entries = matrix.getSize()[0], matrix.getInfo()["nz_used"]
        if self.order is None or entries != self.entries:
            self.entries, self.order = entries, _elimination_order(matrix)
        return self.order


class Factors:
    """Solves with a matrix and with its transpose. Everything is collective.

    Args:
        package: The one to try first. Pivoting LU takes over if it fails.
        options: The problem's options.
        prefix: The sub-prefix.
        ordering: That of other matrices of this kind.

    Attributes:
        is_exact: False if the matrix is singular, so that these are the factors of a nearby one.
    """

    _apply: tuple[VectorSolve, VectorSolve]
    is_exact = True

    def __init__(
        self, package: Package, options: Options, prefix: str, ordering: Ordering | None = None
    ) -> None:
        self._package, self._options, self._prefix = package, options, prefix
        self._ordering = ordering or Ordering()
        self._solver: InnerSolver | None = None
        self._orders: tuple[Indices, Indices] | None = None

    @property
    def name(self) -> str:
        """PETSc's for the kind of factors."""
        return "lu" if self._package.name.endswith("LU") else "cholesky"

    def of(self, matrix: PETSc.Mat) -> "Factors":
        """Factorise a scaled matrix, which these factors may keep and overwrite."""
        comm, self._arrays = matrix.comm.tompi4py(), np.zeros((2, matrix.getLocalSize()[0]))
        self._vectors = [linalg.vector_on(comm, array) for array in self._arrays]
        if self._package is not Package.PIVOTING_LU:
            solver = self._solver_for(self._permuted(matrix))
            if set_up(solver.ksp, self._options, solver) and self._solves(matrix):
                return self
            self._package, self._solver, self._orders = Package.PIVOTING_LU, None, None
        # Rounding can hide a null space, which a matrix has from the first or not at all.
        earlier, solver = self._solver, self._solver_for(matrix)
        solver.set_up(may_be_singular=solver is not earlier)
        self.is_exact, pc = not solver.shifted, solver.ksp.getPC()
        self._apply = pc.apply, pc.applyTranspose
        return self

    def solve(self, b: Array, *, transpose: bool = False) -> Array:
        """A new array with the solution."""
        load, solution = self._arrays
        load[:] = b if self._orders is None else b.take(self._orders[0])
        self._apply[transpose](*self._vectors)
        return solution.copy() if self._orders is None else solution.take(self._orders[1])

    def solve_many(self, rows: Array) -> Array:
        """The solution for each row. All packages but PETSc's own read the factors less often."""
        assert self._solver is not None
        is_blocked = self._package is not Package.PLAIN_LU
        if is_blocked and everywhere(self._solver.ksp.comm.tompi4py(), rows.size > 0):
            return self._solver.solve_many(rows)
        return np.reshape([self.solve(row) for row in rows], rows.shape)

    def view(self, viewer: PETSc.Viewer) -> None:
        """Show the solver."""
        assert self._solver is not None
        self._solver.view(viewer)

    def _permuted(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """PETSc's LU crashes on an order that parts equal rows, so it gets the permuted matrix."""
        if self._package is not Package.PLAIN_LU:
            return matrix
        order = self._ordering.of(matrix)
        self._orders = order.astype(np.intp), np.argsort(order)
        indices = PETSc.IS().createGeneral(order, PETSc.COMM_SELF)
        return matrix.permute(indices, indices)

    def _solver_for(self, matrix: PETSc.Mat) -> InnerSolver:
        """The last one if the sparsity is the same, as it has done the analysis."""
        if self._solver is None or not self._solver.refactorise(matrix):
            self._options.clear_defaults(self._prefix)
            defaults = {**self._defaults(matrix), "ksp_type": "preonly"}
            self._solver = InnerSolver(matrix, self._options, self._prefix, defaults)
        pc = self._solver.ksp.getPC()
        self._apply = pc.apply, pc.applyTranspose if self.name == "lu" else pc.apply
        return self._solver

    def _defaults(self, matrix: PETSc.Mat) -> Defaults:
        if self._package is Package.PIVOTING_LU:
            comm, rows = matrix.comm.tompi4py(), matrix.getSize()[0]
            extra = _PLANAR_MUMPS if self._ordering.is_planar else None
            return lu_defaults(comm, rows, self._options, self._prefix, extra)
        if self._package is Package.PLAIN_LU:
            return _PLAIN_LU
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        kind = "simplicial" if self._package is Package.SIMPLICIAL_CHOLESKY else "supernodal"
        return {**_CHOLMOD, "mat_cholmod_factor": kind}

    def _solves(self, matrix: PETSc.Mat) -> bool:
        known = random_vector(matrix.comm.tompi4py(), matrix.getSize()[0])
        load = linalg.multiply(matrix, known)
        with np.errstate(all="ignore"):
            error = self.solve(load) - known
            residual = np.linalg.norm(linalg.multiply(matrix, error))
            is_stable = residual <= _BACKWARD_ERROR * np.linalg.norm(load)
            return bool(is_stable and np.abs(error).max(initial=0.0) <= _FORWARD_ERROR)


def _elimination_order(matrix: PETSc.Mat) -> Indices:
    """Minimum degree, in which an unknown without a diagonal waits for half of its neighbours.

    Their elimination gives it a pivot, as the velocities round a pressure do.
    """
    # A build may list only the parts of SuiteSparse. The time of qmd grows quadratically.
    has_amd = has_package("suitesparse") or has_package("cholmod")
    order = matrix.getOrdering("amd" if has_amd else "qmd")[0].getIndices()
    if not len(empty := np.flatnonzero(linalg.diagonal_of(matrix) == 0)):
        return order
    places = np.argsort(order).astype(float)
    pointers, columns, values = linalg.csr(matrix)
    rows = linalg.row_numbers(pointers)
    kept = np.isin(rows, empty) & (values != 0)
    rows, neighbours = rows[kept], places[columns[kept]]
    neighbours = neighbours[np.lexsort((neighbours, rows))]
    waiting, firsts, counts = np.unique(rows, return_index=True, return_counts=True)
    places[waiting] = np.maximum(places[waiting], neighbours[firsts + counts // 2] + 0.5)
    return np.argsort(places, kind="stable").astype(PETSc.IntType)
