"""Multigrid on state and adjoint together, for controls and observations of any extent."""

from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.errors import ProblemError
from dolfin_sand.kkt.nullspaces import pins
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.options import Options
from dolfin_sand.parallel import Array
from dolfin_sand.solvers.method import PairMethod, Viewable
from dolfin_sand.solvers.multigrid import ONE_ILU_SWEEP, galerkin_multigrid, interpolations

_PREFIX = "coupled_"


def obstacle(system: KKTSystem) -> str | None:
    """Why the method does not apply, if it does not."""
    if len(system.state.fields) > 1:
        return "a state with a single field"
    if not system.mass_regularization:
        return "a regularisation without derivatives"
    if system.C is not None:
        return "an objective without products of state and control, and no DirichletControl"
    return None


class CoupledMultigrid(PairMethod):
    """One cycle on [Ã −d²N; W Ãᵀ], with the state and the adjoint of each dof side by side.

    The coarse spaces are those that GAMG finds for A. The coarse operators are Galerkin products,
    so they know where the control acts and where the state is observed, and none of W, N and A
    has to be regular on its own.
    """

    name = "coupled_multigrid"

    def __init__(self, system: KKTSystem, options: Options) -> None:
        if condition := obstacle(system):
            raise ProblemError(f"{self.name} needs {condition}. Use biros_ghattas or auto.")
        super().__init__(system, options)
        self._d = system.balance.sign * system.balance.weight
        space, operator = system.state, system.shifted_operator(None)[0]
        levels = interpolations(
            operator, space, space.fields[0], system.free_state, system.flow, options, _PREFIX
        )
        levels = [_pair([[level, None], [None, level]]) for level in levels]
        defaults = {**ONE_ILU_SWEEP, "mg_levels_ksp_max_it": 2, "ksp_type": "preonly"}
        self._cycle = galerkin_multigrid(self._coupled_matrix(), levels, options, _PREFIX, defaults)

    def solve_pair(self, f: Array, g: Array) -> tuple[Array, Array]:
        unit = self.system.balance.unit
        x = self._cycle.solve(np.column_stack([unit * self._d * g, unit * f]).ravel())
        return unit * x[0::2], unit * self._d * x[1::2]

    def inner_solvers(self) -> list[Viewable]:
        return [self._cycle, *super().inner_solvers()]

    def _coupled_matrix(self) -> PETSc.Mat:
        system = self.system
        unit, fixed = system.balance.unit, (~system.free_state).astype(float)
        scale = unit * self._d
        A = system.A.scaled(scale, unit).assemble(fixed)
        W = system.W.scaled(unit, unit).assemble(1.0 * pins(system.comm, system.state_kernel))
        N = system.sparse_N().scaled(scale, scale, -1.0)
        return _pair(
            [
                [A, N.assemble(-1.0 * pins(system.comm, system.adjoint_kernel))],
                [W, linalg.transposed(A)],
            ]
        )


def _pair(blocks: list[list[PETSc.Mat | None]]) -> PETSc.Mat:
    first = blocks[0][0]
    assert first is not None
    rows, columns = first.getLocalSize()
    return linalg.stack(first.comm.tompi4py(), blocks, [rows] * 2, [columns] * 2, interleave=True)
