"""Tracking of a constraint field, such as the pressure of an incompressible flow."""

from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.kkt.block import Block, inverse_root, jacobi_spectrum
from dolfin_sand.kkt.nullspaces import pins
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.linalg.inner_solver import InnerSolver
from dolfin_sand.multigrid.algebraic import laplacian_defaults
from dolfin_sand.options.database import Options
from dolfin_sand.preconditioners.parts.mass import mass_defaults
from dolfin_sand.preconditioners.parts.matching import unconstrained
from dolfin_sand.runtime.parallel import Array, Mask, total

# The solution is multiplied by L afterwards, which amplifies its error, so one cycle will not do.
_KRYLOV = {"ksp_type": "cg", "ksp_rtol": 1e-6, "ksp_max_it": 50}
# A null vector with less than this share of the largest weight in Wₒ is not observed.
_UNOBSERVED = 1e-12


def observed_constraints(system: KKTSystem) -> Mask:
    """The entries of constraint fields that the objective sees, if it couples them to no others."""
    observed = system.free_state & ~unconstrained(system)
    if not any(system.scaling.constraints) or system.C is not None or system.matrix_free:
        return np.zeros_like(observed)
    coupled = total(system.comm, system.W.scaled(1.0 - observed).squared() @ observed.astype(float))
    return observed & (system.W.diagonal() > 0) & (not coupled)


class MultiplierSchur:
    """Approximates (Wₒ + Wₒ Q Wₒ)⁻¹, the Schur complement of `ObservationSplit` on the misfit.

    Q is the pressure that a unit of control cost can buy. The cheapest force for a pressure is its
    gradient, so Q⁻¹ ≈ L = Gᵀ diag(N)⁻¹ G, with G the pressure's columns of A. That gives
    Wₒ⁻¹ L (L + Wₒ)⁻¹. Collective.
    """

    def __init__(self, system: KKTSystem, observation: Block, options: Options) -> None:
        self.observation = observation
        comm, n = system.comm, system.N_diagonal
        entries = self.entries = np.flatnonzero(system.free_state & ~unconstrained(system))
        self._observed = observation.diagonal()[entries] > 0
        gradient = system.A.scaled((n > 0) * inverse_root(n)).assemble()
        gradient = linalg.submatrix(gradient, np.arange(system.state.size), entries)
        laplacian = linalg.without_zeros(gradient.transposeMatMult(gradient))
        mass = linalg.submatrix(observation.assemble(), entries, entries)
        pinned = pins(comm, system.kernels.adjoint)[entries]
        linalg.add_diagonal(laplacian, pinned * linalg.diagonal_of(laplacian))
        both = laplacian.copy()
        linalg.add(both, mass.copy())
        self._laplacian = Block(laplacian)
        self._comm, self._modes = comm, system.kernels.of_A[0]
        self._images = np.array([observation @ mode for mode in self._modes])

        self._scale = total(comm, len(entries)) / total(comm, linalg.diagonal_of(both))
        both.scale(self._scale)
        defaults = {**laplacian_defaults(both, system.state, options, "tracked_"), **_KRYLOV}
        self._both = InnerSolver(both, options, "tracked_", defaults)
        spectrum = jacobi_spectrum(Block(mass), self._observed)
        linalg.add_diagonal(mass, (~self._observed).astype(float))
        prefix = "tracked_mass_"
        self._mass = InnerSolver(mass, options, prefix, mass_defaults(options, prefix, spectrum))

    def solve(self, b: Array) -> Array:
        """A new array with the approximate solution."""
        smoothed = self._scale * self._both.solve(b[self.entries])
        x = np.zeros_like(b)
        x[self.entries] = self._mass.solve(self._observed * (self._laplacian @ smoothed))
        return x

    def level(self, x: Array, b: Array) -> Array:
        """x plus the null vector of A, such as a constant, that Wₒ x = b asks for on average."""
        if not len(self._modes):
            return x
        gram = self._comm.allreduce(self._images @ self._modes.T)
        defect = self._comm.allreduce(self._modes @ b - self._images @ x)
        return x + np.linalg.lstsq(gram, defect, rcond=_UNOBSERVED)[0] @ self._modes

    def view(self, viewer: PETSc.Viewer) -> None:
        """Show the solvers."""
        self._both.view(viewer)
        self._mass.view(viewer)
