"""Approximations of the Schur complement S = A W⁻¹ Aᵀ + B R⁻¹ Bᵀ."""

from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.kkt.block import Block, inverse_root
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.options import Options
from dolfin_sand.solvers.elliptic import EllipticSolver
from dolfin_sand.solvers.matching import matching_shift


class SchurApproximation:
    """Python PC: Ŝ⁻¹ = H⁻ᵀ W H⁻¹ on the scaled adjoint. It is symmetric and positive definite.

    For ``state``, H = A. For ``matching`` (Pearson and Wathen), H = A + G/d, which is A + M/√β in
    the model problem; the eigenvalues of Ŝ⁻¹S then lie in [½, 1].

    Args:
        system: The KKT system.
        W: The system's W, made regular.
        options: The problem's options.
        sign: A factor; triangular preconditioners need −Ŝ.
    """

    def __init__(self, system: KKTSystem, W: Block, options: Options, sign: float) -> None:
        self.name = options.choice("schur")
        shift = matching_shift(system) if self.name == "matching" else None
        self.elliptic = EllipticSolver(system, shift, options, cycles=2, linear=True)
        self._W = W.scaled(factor=sign)
        self._scale = system.balance.sign * system.balance.weight / system.balance.adjoint
        self._fixed = ~system.free_state

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        first = self.elliptic.solve(self._scale * x.array_r)
        second = self.elliptic.solve(self._W @ first, transpose=True)
        y.array[:] = np.where(self._fixed, x.array_r, self._scale * second)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  Schur approximation: {self.name}\n")
        self.elliptic.view(viewer)


def sparse_schur(system: KKTSystem, W: Block) -> PETSc.Mat:
    """S on the scaled adjoint, with diagonals for W and R, for PETSc's own preconditioners."""
    scale = system.balance.adjoint
    root = system.A.T.scaled(inverse_root(W.diagonal()), scale).assemble()
    matrix = root.transposeMatMult(root)
    linalg.add(matrix, system.sparse_N().scaled(scale, scale).assemble())
    return matrix
