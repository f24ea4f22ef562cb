"""An ordinary PETSc solver, with a sub-prefix, inside a preconditioner."""

from collections.abc import Callable, Mapping

from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.linalg.factorization import (
    COMPLETE_FACTORIZATIONS,
    is_replicated,
    replicate_if_asked,
    set_solver_defaults,
)
from dolfin_sand.linalg.setup import abandon, set_up
from dolfin_sand.options.database import Options
from dolfin_sand.runtime.lifetime import tracked_context
from dolfin_sand.runtime.parallel import Array, largest, norm, random_vector

# What is added to the diagonal of a singular matrix, relative to its rows. It is √ε, which
# balances the change of the matrix against the rounding errors that the null space amplifies.
SINGULAR_SHIFT = 1e-8
# Factors that miss a known solution by this share of its size count as those of a singular matrix.
_LOST_SOLUTION = 1e-3
# Iterative refinement ends at a step that keeps this share of the residual, or after so many.
_STAGNATION, _MOST_REFINEMENTS = 0.98, 1000
# Rounding may keep a tighter relative residual than this out of reach.
ALWAYS_ENOUGH = 1e-9


class InnerSolver:
    """A KSP that works on owned entries. Every method is collective.

    Args:
        matrix: The operator.
        options: The problem's options, which must be active during any use.
        prefix: The sub-prefix.
        defaults: Options that hold unless the user sets them.
        context: The Python preconditioner for ``pc_type python``, unless the user names a class.

    Attributes:
        name: What to call the preconditioner, where PETSc's type says too little.
        shifted: Whether the matrix is singular, so that the factors are those of a nearby one.
        iterations: Of the KSP, in all solves so far.
        factorises: Whether the preconditioner is a complete factorisation.
    """

    name = ""
    shifted = False
    iterations = 0

    def __init__(
        self,
        matrix: PETSc.Mat,
        options: Options,
        prefix: str,
        defaults: Mapping[str, object],
        context: object = None,
    ) -> None:
        self._options, self._is_set_up = options, False
        set_solver_defaults(options, prefix, defaults)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(options.prefix + prefix)
        self.ksp.setOperators(matrix)
        self.ksp.incrementTabLevel(1)
        self.ksp.setFromOptions()
        pc = self.ksp.getPC()
        self.factorises = pc.getType() in COMPLETE_FACTORIZATIONS or is_replicated(pc, options)
        replicate_if_asked(pc, options)
        own_class = options.given(prefix + "pc_python_type")
        if context is not None and pc.getType() == "python" and not own_class:
            pc.setPythonContext(tracked_context(context))
        self._b, self._x = (linalg.wrapper(sizes, matrix.comm) for sizes in matrix.getSizes())

    def set_up(self, *, may_be_singular: bool = False) -> "InnerSolver":
        """Do now what the first solve would do, and return this solver.

        Factors that meet a zero pivot are replaced by those of the matrix with a small shift,
        which solve a consistent system as well.

        Args:
            may_be_singular: Also look for pivots that only rounding keeps from being zero. This
                costs a solve.
        """
        self._is_set_up = True
        regular = set_up(self.ksp, self._options, self)
        if self.factorises and (not regular or (may_be_singular and self._loses_solutions())):
            self._shift()
        return self

    def refactorise(self, matrix: PETSc.Mat) -> bool:
        """Take the entries of a matrix with the same sparsity, if it is one, and say so.

        The next set-up then keeps the analysis, which is most of the work on a planar mesh.
        """
        own = self.ksp.getOperators()[1]
        if self.shifted or not linalg.have_same_sparsity(own, matrix):
            return False
        matrix.copy(own, PETSc.Mat.Structure.SAME_NZ)
        return True

    def solve(self, b: Array, *, transpose: bool = False) -> Array:
        """A new array with the approximate solution for the matrix, or for its transpose."""
        if not self._is_set_up:
            self.set_up()
        x = np.zeros(len(b)) if self.ksp.getInitialGuessNonzero() else np.empty(len(b))
        self._call(self.ksp.solveTranspose if transpose else self.ksp.solve, b, x)
        self.iterations += self.ksp.getIterationNumber()
        return x

    def solve_many(self, rows: Array) -> Array:
        """The solution for each row, in one pass over any factors. Each rank must own entries."""
        matrix, x = self.ksp.getOperators()[0], np.zeros(rows.shape)
        size = matrix.getSizes()[0], (PETSc.DECIDE, len(rows))
        dense = [
            PETSc.Mat().createDense(size, array=array.ravel(), comm=matrix.comm)
            for array in (np.require(rows, float, ["C", "W"]), x)
        ]
        self.ksp.matSolve(*dense)
        for part in dense:
            part.destroy()
        return x

    def precondition(self, b: Array) -> Array:
        """A new array with one application of the PC, which must have been set up."""
        x = np.zeros(len(b))
        self._call(self.ksp.getPC().apply, b, x)
        return x

    def solve_checked(self, b: Array, rtol: float) -> Array | None:
        """Repeat `solve` on the true residual until that has fallen by ``rtol``; None if it stalls.

        This is for answers that no outer method corrects. A solver of the user's may report
        success after one inexact step, as ``preonly`` does, or judge by another norm.
        """
        matrix, comm = self.ksp.getOperators()[0], self.ksp.comm.tompi4py()
        x, residual = np.zeros(len(b)), b
        first = size = norm(comm, b)
        for _ in range(_MOST_REFINEMENTS):
            if size <= rtol * first:
                return x
            better = x + self.solve(residual)
            residual = b - linalg.multiply(matrix, better)
            if not (smaller := norm(comm, residual)) < _STAGNATION * size:
                break
            x, size = better, smaller
        return x if size <= ALWAYS_ENOUGH * first else None

    def view(self, viewer: PETSc.Viewer) -> None:
        """Show the solver, indented."""
        viewer.pushASCIITab()
        self.ksp.view(viewer)
        viewer.popASCIITab()

    def _call(self, operation: Callable[[PETSc.Vec, PETSc.Vec], None], b: Array, x: Array) -> None:
        # PETSc's own operators pass NaN on without a warning, and so must those in Python.
        with linalg.placed(self._b, b), linalg.placed(self._x, x), np.errstate(all="ignore"):
            try:
                operation(self._b, self._x)
            except PETSc.Error:
                abandon(self.ksp)
                raise

    def _loses_solutions(self) -> bool:
        matrix, comm = self.ksp.getOperators()[1], self.ksp.comm.tompi4py()
        known = random_vector(comm, matrix.getLocalSize()[0])
        found = self.precondition(linalg.multiply(matrix, known))
        return largest(comm, np.nan_to_num(abs(found - known), nan=np.inf)) > _LOST_SOLUTION

    def _shift(self) -> None:
        operator, matrix = self.ksp.getOperators()
        magnitudes = linalg.map_entries(matrix, np.abs)
        rows = linalg.multiply(magnitudes, np.ones(matrix.getLocalSize()[1]))
        signs = np.where(linalg.diagonal_of(matrix) < 0, -1.0, 1.0)
        matrix = matrix.copy()
        linalg.add_diagonal(matrix, np.where(rows > 0, SINGULAR_SHIFT * signs * rows, 1.0))
        pc = PETSc.PC().create(self.ksp.comm)
        pc.setOptionsPrefix(self.ksp.getOptionsPrefix())
        self.ksp.reset()
        self.ksp.setPC(pc)
        self.ksp.setOperators(operator, matrix)
        pc.setFromOptions()
        replicate_if_asked(pc, self._options)
        set_up(self.ksp, self._options, self)
        self.shifted = True
