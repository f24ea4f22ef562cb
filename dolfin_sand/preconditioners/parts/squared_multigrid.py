"""Multigrid for a regularisation of fourth order, through its root of second order."""

from collections.abc import Mapping

from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.kkt.convection import Convection
from dolfin_sand.kkt.root import Root
from dolfin_sand.kkt.space import Field, Space
from dolfin_sand.multigrid.cycles import multigrid
from dolfin_sand.multigrid.field_sweep import FieldSweep
from dolfin_sand.options.database import Options
from dolfin_sand.runtime.parallel import Array, Mask, smallest

# A square magnifies the error of its root, so one cycle is not enough.
_CYCLES = {"ksp_type": "richardson", "ksp_max_it": 3, "ksp_norm_type": "none"}


class SquaredMultigrid:
    """Python PC: two multigrid solves on each field that has a root, and one cycle on any other.

    Such a field's block is S D² S + E, where E holds any further terms, lumped. That is close to
    (S + D⁻¹√E) D² (S + D⁻¹√E), as in Pearson and Wathen's matching. Everything is collective.

    Args:
        matrix: R, scaled by one number on each field, with a unit diagonal where it is not free.
        space: That of the controls.
        roots: By the number of their field.
        free: The rows that count.
        options: The problem's options.
        prefix: The sub-prefix of every field's solver.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        space: Space,
        roots: Mapping[int, Root],
        free: Mask,
        options: Options,
        prefix: str,
    ) -> None:
        others = [field for number, field in enumerate(space.fields) if number not in roots]
        self._others = FieldSweep(matrix, space, others, free, options, prefix, Convection.NONE)
        self._squares = []
        for number, root in roots.items():
            field = space.fields[number]
            kept = free[field.indices]
            block, middle = _matching_root(matrix, field, root, kept)
            options.clear_defaults(prefix)
            solver = multigrid(block, space, field, kept, Convection.NONE, options, prefix, _CYCLES)
            self._squares.append((field.indices, solver, kept / middle))

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._others.solve(x.array_r)
        for indices, solver, middle in self._squares:
            y.array[indices] = solver.solve(middle * solver.solve(x.array_r[indices]))

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._others.view(pc, viewer)
        for _, solver, _ in self._squares:
            solver.view(viewer)


def _matching_root(
    matrix: PETSc.Mat, field: Field, root: Root, kept: Mask
) -> tuple[PETSc.Mat, Array]:
    """S + D⁻¹√E and the diagonal of D², where D includes the objective's factor on the term."""
    (operator, weights), ones, indicator = root, 1.0 * kept, np.zeros(matrix.getLocalSize()[0])
    half, indicator[field.indices] = operator.scaled(weights, ones), ones
    # The factor shows where other terms add the least to the diagonal.
    ratios = linalg.diagonal_of(matrix)[field.indices][kept] / half.T.row_squares()[kept]
    factor = smallest(matrix.comm.tompi4py(), ratios)
    factor = factor if 0 < factor < np.inf else 1.0
    rest = linalg.multiply(matrix, indicator)[field.indices] / factor - half.T @ (half @ ones)
    shift = np.where(kept, np.sqrt(np.maximum(rest, 0.0)) / weights, operator.diagonal())
    rows = np.arange(len(kept))
    block = linalg.submatrix(
        operator.scaled(ones, ones).assemble(shift), rows, rows, field.block_size
    )
    block.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return block, factor * weights**2
