"""An ordinary PETSc solver, with a sub-prefix, inside a preconditioner."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from dolfin_sand.options import Options
from dolfin_sand.parallel import Array


class InnerSolver:
    """A KSP that works on owned entries. Every method is collective.

    Args:
        matrix: The operator.
        options: The problem's options, which must be active during any use.
        prefix: The sub-prefix.
        defaults: Options that hold unless the user sets them.
        context: A Python preconditioner, for ``pc_type python``.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        options: Options,
        prefix: str,
        defaults: Mapping[str, Any],
        context: Any = None,
    ) -> None:
        options.set_defaults(prefix, defaults)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(options.prefix + prefix)
        self.ksp.setOperators(matrix)
        self.ksp.incrementTabLevel(1)
        self.ksp.setFromOptions()
        if context is not None and self.ksp.getPC().getType() == "python":
            self.ksp.getPC().setPythonContext(context)
        self._x, self._b = matrix.createVecs()

    def solve(self, b: Array, *, transpose: bool = False) -> Array:
        """A new array with the approximate solution."""
        self._b.array[:] = b
        (self.ksp.solveTranspose if transpose else self.ksp.solve)(self._b, self._x)
        return self._x.array_r.copy()

    def view(self, viewer: PETSc.Viewer) -> None:
        """Show the solver, indented."""
        viewer.pushASCIITab()
        self.ksp.view(viewer)
        viewer.popASCIITab()
