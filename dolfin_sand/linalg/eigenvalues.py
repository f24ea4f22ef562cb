"""Estimates of extreme eigenvalues from a few products with an operator. All are collective."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfin_sand.linalg.matrices import shell
from dolfin_sand.runtime.parallel import Array, norm, random_vector

# Enough for two digits of the extreme eigenvalues of a mass matrix.
_STEPS = 30
# A relative residual this small shows GMRES an invariant subspace. CG's recurrence can go on for as
# long as the residual has a square.
_SOLVED, _UNDERFLOW = 1e-9, 1e-140
# A shift of this many times the typical eigenvalue makes all positive, and costs three digits.
_SHIFT = 1e3


class _Action:
    def __init__(self, apply: Callable[[Array], Array]) -> None:
        self._apply = apply

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._apply(x.array_r)


def ritz_range(
    comm: MPI.Comm, apply: Callable[[Array], Array], size: int, steps: int = _STEPS
) -> tuple[float, float]:
    """Estimates, from inside, of the extreme eigenvalues of an operator with a real spectrum.

    They are the Ritz values of PETSc's GMRES. ``apply`` maps the ``size`` entries that this rank
    owns to those of the product.
    """
    return _range(comm, apply, size, steps, "gmres")


def symmetric_range(
    comm: MPI.Comm, apply: Callable[[Array], Array], size: int, steps: int = _STEPS
) -> tuple[float, float]:
    """As `ritz_range`, by PETSc's CG, which keeps no basis and stays in the spectrum.

    CG stops on an operator that is singular or indefinite, so it gets a shifted one.
    """
    x = random_vector(comm, size)
    shift = _SHIFT * norm(comm, apply(x)) / (norm(comm, x) or 1.0)
    if not 0 < shift < np.inf:
        return shift, shift
    low, high = _range(comm, lambda x: x + apply(x) / shift, size, steps, "cg")
    return (low - 1) * shift, (high - 1) * shift


def _range(
    comm: MPI.Comm, apply: Callable[[Array], Array], size: int, steps: int, method: str
) -> tuple[float, float]:
    operator = shell(comm, (size, size), _Action(apply))
    x, b = operator.createVecs()
    b.array[:] = random_vector(comm, size)
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(operator)
    ksp.setType(method)
    ksp.getPC().setType("none")
    ksp.setGMRESRestart(steps)
    rtol = _SOLVED if method == "gmres" else _UNDERFLOW
    ksp.setTolerances(rtol=rtol, atol=0.0, max_it=min(steps, b.getSize()))
    ksp.setComputeEigenvalues(True)
    ksp.solve(b, x)
    values = ksp.computeEigenvalues().real
    for item in (ksp, operator, x, b):
        item.destroy()
    # GMRES takes no step on the zero operator.
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
