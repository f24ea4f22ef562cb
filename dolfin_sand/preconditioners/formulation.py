"""The scaled linear systems on which the outer Krylov method works."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.errors import ConvergenceError, ProblemError
from dolfin_sand.kkt.block import Block, inverse_root
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.linalg.indices import require_countable
from dolfin_sand.linalg.inner_solver import InnerSolver
from dolfin_sand.options.database import Options
from dolfin_sand.preconditioners.parts.mass import scaled_matrix
from dolfin_sand.preconditioners.parts.scaled_operator import ScaledOperator
from dolfin_sand.runtime.parallel import Array, Mask, anywhere, total

# The error of the solve with R passes into the control unchecked, so it goes down to rounding.
# The true residual ends a little above the one that CG reports.
_MASS_RTOL, _MASS_RESIDUAL = 1e-14, 1e-12


class Formulation(ABC):
    """A symmetric system D K D v = D b with x = D v, whose entries are of order one.

    Its vectors are plain arrays, with the state first and the adjoint last. Entries that are not
    free stay zero. Everything is collective.

    Attributes:
        scale: The diagonal of D, and zero where entries are not free.
        action: D K D as a PETSc matrix that can be multiplied with.
    """

    def __init__(
        self,
        system: KKTSystem,
        lower: Sequence[Sequence[Block | None]],
        scales: Sequence[Array],
        free: Sequence[Mask],
    ) -> None:
        require_countable(int(total(system.comm, [len(scale) for scale in scales])))
        self.system = system
        self.scale = np.concatenate(scales) * np.concatenate(free)
        self._sizes = [len(scale) for scale in scales]
        self._starts = np.cumsum(self._sizes)[:-1]
        self.scales = self.split(self.scale)
        self._unscaled: list[list[Block | None]] = [[None] * len(scales) for _ in scales]
        for i, row in enumerate(lower):
            for j, block in enumerate(row):
                self._unscaled[j][i] = block and block.T
                self._unscaled[i][j] = block
        context = ScaledOperator(system.comm, self._unscaled, self.scale, self._sizes)
        self.action = linalg.shell(system.comm, [len(self.scale)] * 2, context)

    @cached_property
    def operator(self) -> PETSc.Mat:
        """The same as a MatNest of views, which copy no matrix."""
        views = [[block and block.view() for block in row] for row in self._blocks()]
        return PETSc.Mat().createNest(views, comm=self.system.comm)

    @cached_property
    def inverse_scale(self) -> Array:
        """The diagonal of D⁻¹, and zero where entries are not free."""
        return np.divide(1.0, self.scale, out=np.zeros_like(self.scale), where=self.scale != 0)

    @abstractmethod
    def load(self, rhs: KKTVector) -> Array:
        """The right-hand side; `expand` refers to the one that was loaded last."""

    @abstractmethod
    def restrict(self, x: KKTVector) -> Array:
        """The vector that stands for an iterate."""

    @abstractmethod
    def expand(self, v: Array) -> KKTVector:
        """The iterate that a vector stands for."""

    def split(self, v: Array) -> list[Array]:
        """Views of the parts."""
        return np.split(v, self._starts)

    def create_vector(self) -> PETSc.Vec:
        """An ordinary, contiguous vector."""
        return PETSc.Vec().createMPI((len(self.scale), PETSc.DECIDE), comm=self.system.comm)

    def assemble(self, adjoint_block: PETSc.Mat | None = None) -> PETSc.Mat:
        """The operator as one regular AIJ matrix, optionally with another last diagonal block."""
        system = self.system
        parts = [[block and block.assemble() for block in row] for row in self._blocks()]
        parts[-1][-1] = adjoint_block or parts[-1][-1]
        matrix = linalg.stack(system.comm, parts, self._sizes, self._sizes)
        diagonal = (self.scale == 0).astype(float)
        state, *_, adjoint = self.split(diagonal)
        state_pins, adjoint_pins = system.kernels.pins()
        state += state_pins
        adjoint -= adjoint_pins
        linalg.add_diagonal(matrix, diagonal)
        return matrix

    def _blocks(self) -> list[list[Block | None]]:
        return [
            [
                block and block.scaled(left, right)
                for block, right in zip(row, self.scales, strict=True)
            ]
            for row, left in zip(self._unscaled, self.scales, strict=True)
        ]

    def _unscale(self, parts: Sequence[Array]) -> Array:
        x = np.concatenate(parts)
        if x.any():
            x *= self.inverse_scale
        return x

    def _parts(self, v: Array) -> list[Array]:
        """The unscaled parts, without the modes that the system leaves undetermined."""
        system, parts = self.system, self.split(self.scale * v)
        parts[0], parts[-1] = system.kernels.removed(parts[0], parts[-1])
        return parts


class FullSpace(Formulation):
    """All of state, control and adjoint."""

    def __init__(self, system: KKTSystem) -> None:
        super().__init__(
            system,
            [[system.W], [system.C and system.C.T, system.R], [system.A, system.B, None]],
            [system.scaling.state, system.control_scale, system.scaling.adjoint],
            [system.free_state, system.free_control, system.free_state],
        )

    def load(self, rhs: KKTVector) -> Array:
        return self.scale * np.concatenate(rhs)

    def restrict(self, x: KKTVector) -> Array:
        return self._unscale(x)

    def expand(self, v: Array) -> KKTVector:
        return KKTVector(*self._parts(v))


class ObservationSplit(Formulation):
    """The full space, with the misfit of some observed entries of the state as a further unknown.

    With Wₒ and fₒ the parts of W and of its right-hand side on these entries, the misfit c obeys
    Wₒ (y − c) = fₒ, and Wₒ c replaces Wₒ y − fₒ. The order is state, control, misfit, adjoint.
    """

    def __init__(self, system: KKTSystem, observed: Mask) -> None:
        self._observed = observed
        self.observation = system.W.scaled(1.0 * observed, 1.0 * observed)
        rest = system.W.scaled(1.0 - observed, 1.0 - observed)
        scales, w = system.scaling, self.observation.diagonal()
        # These rows have lost their diagonal, so A alone sets their scale.
        bare = inverse_root(system.A.T.squared() @ scales.adjoint**2)
        super().__init__(
            system,
            [
                [rest],
                [None, system.R],
                [self.observation, None, self.observation.scaled(factor=-1.0)],
                [system.A, system.B, None, None],
            ],
            [
                np.where(observed, bare, scales.state),
                system.control_scale,
                inverse_root(w + (w * bare) ** 2),
                scales.adjoint,
            ],
            [system.free_state, system.free_control, observed, system.free_state],
        )

    def load(self, rhs: KKTVector) -> Array:
        moved = self._observed * rhs.state
        return self.scale * np.concatenate([rhs.state - moved, rhs.control, moved, rhs.adjoint])

    def restrict(self, x: KKTVector) -> Array:
        return self._unscale([x.state, x.control, np.zeros_like(x.state), x.adjoint])

    def expand(self, v: Array) -> KKTVector:
        state, control, _, adjoint = self._parts(v)
        return KKTVector(state, control, adjoint)


class ControlEliminated(Formulation):
    """[W Aᵀ; A −N], for B = cR on the free rows. Then u = R⁻¹f − cp, exactly."""

    def __init__(self, system: KKTSystem, options: Options) -> None:
        assert system.N is not None
        super().__init__(
            system,
            [[system.W], [system.A, system.N.scaled(factor=-1.0)]],
            [system.scaling.state, system.scaling.adjoint],
            [system.free_state, system.free_state],
        )
        self._options = options
        self._ratio = system.B.factor / system.R.factor
        # R⁻¹ times the control's load, which a predictor and its corrector have in common.
        self._offset: Array | float = 0.0
        self._load: Array | float = 0.0
        self.mass_solver: InnerSolver | None = None

    def load(self, rhs: KKTVector) -> Array:
        comm = self.system.comm
        if anywhere(comm, rhs.control != self._load):
            self._offset = self._solve_R(rhs.control) if anywhere(comm, rhs.control) else 0.0
            self._load = rhs.control.copy()
        return self.scale * np.concatenate([rhs.state, rhs.adjoint - self._ratio * rhs.control])

    def restrict(self, x: KKTVector) -> Array:
        adjoint = x.adjoint
        if not anywhere(self.system.comm, adjoint):
            adjoint = (self._offset - x.control) / self._ratio
        return self._unscale([x.state, adjoint])

    def expand(self, v: Array) -> KKTVector:
        state, adjoint = self._parts(v)
        control = adjoint * -self._ratio
        if isinstance(self._offset, np.ndarray):
            control += self._offset
        control *= self.system.free_control
        return KKTVector(state, control, adjoint)

    def _solve_R(self, b: Array) -> Array:
        scale = self.system.control_scale
        if self.mass_solver is None:
            matrix = scaled_matrix(self.system.R, scale, self._options, "mass_")
            defaults = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": _MASS_RTOL}
            self.mass_solver = InnerSolver(matrix, self._options, "mass_", defaults)
        x = self.mass_solver.solve_checked(scale * b, _MASS_RESIDUAL)
        if x is None and self._options.given_under("mass_"):
            raise ProblemError(
                f"The solver that the options -{self._options.prefix}mass_* describe does not "
                "converge on the regularisation's matrix. Change or drop them."
            )
        if x is None:
            raise ConvergenceError("the regularisation's matrix could not be inverted")
        return scale * x
