"""The eigenvalues of a preconditioned KKT matrix, for small problems."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

from dolfin_sand import linalg
from dolfin_sand.errors import ProblemError, warn
from dolfin_sand.preconditioners.formulation import Formulation
from dolfin_sand.problems.base import ProblemBase
from dolfin_sand.runtime.files import replacing
from dolfin_sand.runtime.parallel import Array, norm, random_vector, shared_failure, total

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type Canvas = str | os.PathLike[str] | Axes
type Eigenvalues = npt.NDArray[np.complexfloating]

# An operator that is additive up to this error moves no eigenvalue visibly in a plot.
_LINEAR = 1e-6
# A defective real eigenvalue splits by a root of the rounding error, into the complex plane.
_REAL = 1e-4
# A linear axis hides the small eigenvalues of a spectrum that is wider than this ratio.
_LOGARITHMIC = 100


def spectrum(
    problem: ProblemBase, *, plot: Canvas | None = None, max_size: int = 3000
) -> Eigenvalues:
    """The eigenvalues of P⁻¹K, for the preconditioner that the problem's options select.

    K is the system on which the Krylov method works, without the dofs that are fixed. P⁻¹K is
    formed as a dense matrix, on rank 0. The problem's Functions are left alone. Collective.

    Args:
        problem: A problem, stationary or in time. A nonlinear one is linearised at its Functions'
            values; bounds are ignored.
        plot: A file name, or Matplotlib axes, on which rank 0 draws the eigenvalues.
        max_size: The most unknowns to accept; memory grows with the square and time with the cube.

    Returns:
        The eigenvalues by increasing real part, on every rank.

    Raises:
        ProblemError: The problem is too large, or the method has no single preconditioner.
    """
    if not isinstance(problem, ProblemBase):
        raise ProblemError(f"spectrum needs a control problem, got {type(problem).__name__}.")
    system, options, solver = problem._linear_parts()
    comm = system.comm
    # Every formulation has at least the state and the adjoint; refuse before any set-up.
    _require_small(int(2 * total(comm, system.free_state)), max_size)
    with options.active():
        method = solver.prepare(system)
        if method.name == "mpgmres":
            raise ProblemError(
                "mpgmres has no single preconditioned matrix. Ask for the spectrum of each of its "
                "preconditioners."
            )
        operator = _Preconditioned(method.formulation, solver.ksp.getPC())
        _require_small(int(total(comm, operator.size)), max_size)
        if not operator.is_linear():
            warn(
                f"{method.description} is not a linear operator, so these eigenvalues are only "
                f"indicative. Use -{options.prefix}exact_inner_solves, or "
                f"-{options.prefix}elliptic_ksp_type preonly."
            )
        rows = comm.gather(operator.rows())
    values = None
    with shared_failure(comm, f"No spectrum of {method.description}"):
        if rows is not None:
            values = np.sort_complex(np.linalg.eigvals(np.vstack(rows)))
            if plot is not None:
                _draw(values, method.description, plot)
    return np.asarray(comm.bcast(values))


class _Preconditioned:
    """P⁻¹K on the free entries. Collective."""

    def __init__(self, formulation: Formulation, pc: PETSc.PC) -> None:
        self._comm: MPI.Comm = formulation.system.comm
        self._operator, self._pc = formulation.operator, pc
        self._x, self._y = formulation.create_vector(), formulation.create_vector()
        self._free = np.flatnonzero(formulation.scale)
        self.size = len(self._free)

    def __call__(self, x: Array) -> Array:
        self._x.zeroEntries()
        self._x.array[self._free] = x
        self._operator.mult(self._x, self._y)
        self._pc.apply(self._y, self._x)
        return self._x.array_r[self._free]

    def is_linear(self) -> bool:
        x, y = (random_vector(self._comm, self.size, seed) for seed in (1, 2))
        image = self(x + y)
        return norm(self._comm, image - self(x) - self(y)) <= _LINEAR * norm(self._comm, image)

    def rows(self) -> Array:
        numbers = linalg.offset(self._comm, self.size) + np.arange(self.size)
        columns = range(int(total(self._comm, self.size)))
        return np.column_stack([self(1.0 * (numbers == column)) for column in columns])


def _require_small(size: int, max_size: int) -> None:
    if size > max_size:
        raise ProblemError(
            f"The spectrum needs a dense matrix, and this system has at least {size} unknowns. "
            f"Use a coarser mesh, or raise max_size from {max_size}."
        )


def _draw(values: Eigenvalues, title: str, target: Canvas) -> None:
    """A real spectrum in order, and any other in the complex plane."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("a plot needs Matplotlib; run `pip install matplotlib`.") from error

    to_file = isinstance(target, str | os.PathLike)
    axes: Axes = Figure(layout="constrained").subplots() if to_file else target
    if np.all(abs(values.imag) <= _REAL * abs(values)):
        axes.plot(values.real, ".", label=title)
        axes.set(xlabel="index", ylabel="eigenvalue")
        if values.real.min() > 0 and values.real.max() > _LOGARITHMIC * values.real.min():
            axes.set_yscale("log")
    else:
        axes.plot(values.real, values.imag, ".", label=title)
        axes.set(xlabel="real part", ylabel="imaginary part")
    axes.legend()
    if to_file:
        path = Path(target) if Path(target).suffix else Path(target).with_suffix(".png")
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            axes.figure.savefig(file, format=path.suffix[1:])
