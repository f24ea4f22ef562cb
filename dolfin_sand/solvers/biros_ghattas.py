"""The null-space preconditioner, which asks nothing of W or B."""

from collections.abc import Sequence

from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.options import Options
from dolfin_sand.parallel import Array
from dolfin_sand.solvers.elliptic import EllipticSolver
from dolfin_sand.solvers.formulation import FullSpace
from dolfin_sand.solvers.mass import RegularizationSolver
from dolfin_sand.solvers.method import ShellMethod, Viewable
from dolfin_sand.solvers.trace import TraceFilter


class BirosGhattas(ShellMethod):
    """The factorisation of Biros and Ghattas, with R for the reduced Hessian.

    With exact solves the eigenvalues are one and those of R⁻¹H, where H is the reduced Hessian.
    H − R is compact, so iteration counts do not depend on the mesh, but grow as R shrinks.
    """

    name = "biros_ghattas"
    patience = 100

    def __init__(self, system: KKTSystem, options: Options) -> None:
        super().__init__(system, options)
        self.formulation = FullSpace(system)
        self._d = system.balance.sign * system.balance.weight
        self._elliptic = EllipticSolver(system, None, options, cycles=2, tolerance=1e-4)
        self._hessian = RegularizationSolver(system, options)
        smooths = system.mass_observation and system.mass_regularization
        self._filter = TraceFilter(system) if system.boundary_observation and smooths else None

    @property
    def description(self) -> str:
        return f"{self.name} ({self._elliptic.description})"

    def precondition(self, *residuals: Array) -> Sequence[Array]:
        f, h, g = residuals
        W, B, C = self.system.W, self.system.B, self.system.C
        state = self._solve_state(g)
        gradient = h - B.T @ self._solve_adjoint(f - W @ state)
        control = self._solve_hessian(gradient if C is None else gradient - C.T @ state)
        state = self._solve_state(g - B @ control)
        f = f - W @ state
        return state, control, self._solve_adjoint(f if C is None else f - C @ control)

    def strengthen(self) -> bool:
        return self._elliptic.strengthen()

    def inner_solvers(self) -> list[Viewable]:
        return [self._elliptic, self._hessian]

    def _solve_hessian(self, b: Array) -> Array:
        return self._hessian.solve(b if self._filter is None else self._filter.apply(b))

    def _solve_state(self, b: Array) -> Array:
        return self._elliptic.solve(self._d * b)

    def _solve_adjoint(self, b: Array) -> Array:
        return self._d * self._elliptic.solve(b, transpose=True)
