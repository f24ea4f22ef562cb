"""The KKT system: the one interface between problems and solvers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from dataclasses import field as attribute
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.kkt.arrow import Arrow, ArrowKernels
from dolfin_sand.kkt.block import Block, inverse_root, is_symmetric, jacobi_spectrum
from dolfin_sand.kkt.cache import SolverCache
from dolfin_sand.kkt.convection import Convection, measure_convection
from dolfin_sand.kkt.curvature import Curvature
from dolfin_sand.kkt.elimination import lumped_inverse, polynomial_elimination
from dolfin_sand.kkt.evolution import Evolution
from dolfin_sand.kkt.kernels import Kernels
from dolfin_sand.kkt.low_rank import LowRank
from dolfin_sand.kkt.nullspaces import pins
from dolfin_sand.kkt.root import Root
from dolfin_sand.kkt.scaling import Scaling, compute_scaling, typical
from dolfin_sand.kkt.space import Space
from dolfin_sand.kkt.subdomain import Subdomain
from dolfin_sand.kkt.time_block import TimeBlock
from dolfin_sand.runtime.parallel import (
    Array,
    Mask,
    anywhere,
    everywhere,
    largest,
    total,
)

# A scaled R with eigenvalues above this is like a mass matrix. Fixing some controls, or adding a
# diagonal, then hardly changes its spectrum.
_WELL_CONDITIONED = 1e-2
# Controls are few, as on a boundary, below this share of the states.
_FEW_CONTROLS = 0.15


class KKTVector(NamedTuple):
    """This rank's part of an iterate or a right-hand side."""

    state: Array
    control: Array
    adjoint: Array

    def plus(self, other: "KKTVector", factor: float = 1.0) -> "KKTVector":
        """A new vector: this one plus ``factor`` times the other."""
        return KKTVector(*(a + factor * b for a, b in zip(self, other, strict=True)))

    def zeros(self) -> "KKTVector":
        """A new vector of the same size."""
        return KKTVector(*(np.zeros(len(part)) for part in self))


class Stiffness(NamedTuple):
    """What a barrier or a penalty adds to the Hessian: Pᵀ diag(state) P, and diag(control).

    Attributes:
        of_state: P; None for the identity.
    """

    of_state: Block | None
    state: Array
    control: Array


@dataclass(frozen=True, eq=False)
class KKTSystem:
    """The matrix [W C Aᵀ; Cᵀ R Bᵀ; A B 0], and what the assembled operators show of its structure.

    Rows and columns of entries that are not free are zero in every block, and such entries are
    zero in every vector. Eliminating the control gives N = B R⁻¹ Bᵀ. Everything is collective.

    Attributes:
        C: None where the objective has no mixed term.
        mass_observation: Whether the forms of W differentiate nothing.
        mass_regularization: Likewise for R.
        fourth_order: Whether R is the square of a second-order operator, as a Matérn prior's is.
        roots: Of those terms, by the number of their field of the control.
        inspect: Finds `curvature`.
        boundary_observation: The term of R that comes from W where controls set boundary values.
        subdomain: Returns this rank's W and A, unassembled, in that many parts. It is None, or
            returns None, where these blocks are no sums over cells.
        evolution: For several time steps, the structure of A. The blocks are then TimeBlocks.
        arrow: For several scenarios, the structure of A. The blocks but R are StackedBlocks.
        surrogate: A convex system near this one, from which scales and preconditioners are taken.
        unrestricted: The system from which `restricted` made this one.
        stiffness: By what its Hessian exceeds that one's, if that is known to have this form.
        held: The values at which bounds hold the controls that are not free.
        known_scaling: For one step of a horizon, its part of the horizon's `scaling`.
        low_rank: A dense term of the Hessian. Only `hessian` and what is built on it include it.
        cache: Where solvers keep what they may use again for a related system.
    """

    comm: MPI.Comm
    state: Space
    control: Space
    free_state: Mask
    free_control: Mask
    W: Block
    R: Block
    A: Block
    B: Block
    C: Block | None
    mass_observation: bool
    mass_regularization: bool
    inspect: Callable[[], Curvature]
    boundary_observation: Block | None
    fourth_order: bool = False
    roots: Mapping[int, Root] = attribute(default_factory=dict)
    subdomain: Callable[[int], Subdomain | None] | None = None
    evolution: Evolution | None = None
    arrow: Arrow | None = None
    surrogate: "KKTSystem | None" = None
    unrestricted: "KKTSystem | None" = None
    stiffness: Stiffness | None = None
    held: Array | float = 0.0
    known_scaling: Scaling | None = None
    low_rank: LowRank | None = None
    cache: SolverCache = attribute(default_factory=SolverCache)

    @property
    def steps(self) -> int:
        """The number of time steps that the vectors span."""
        return self.state.steps

    @property
    def matrix_free(self) -> bool:
        """Whether the blocks have no entries and can only be applied, as those of a horizon."""
        return self.steps > 1

    @property
    def for_preconditioner(self) -> "KKTSystem":
        """The surrogate, or else the system itself."""
        return self.surrogate or self

    @property
    def without_bounds(self) -> "KKTSystem":
        """The system before any restriction."""
        return self if self.unrestricted is None else self.unrestricted.without_bounds

    @property
    def sparse(self) -> "KKTSystem":
        """The system without its low-rank term."""
        return self if self.low_rank is None else self._sparse

    @cached_property
    def _sparse(self) -> "KKTSystem":
        surrogate, unrestricted = (s and s.sparse for s in (self.surrogate, self.unrestricted))
        return replace(self, low_rank=None, surrogate=surrogate, unrestricted=unrestricted)

    def with_low_rank(self, low_rank: LowRank | None) -> "KKTSystem":
        """The system with this term. Its `sparse` one is this one's, whose set-up is thus kept."""
        if low_rank is None:
            return self.sparse
        system = replace(self, low_rank=low_rank)
        vars(system)["_sparse"] = self.sparse
        return system

    @property
    def may_be_indefinite(self) -> bool:
        """Whether it holds Newton's Hessian, and the optimizer has a convex one to fall back on."""
        return self.without_bounds.surrogate is not None

    @cached_property
    def curvature(self) -> Curvature:
        """What inspection shows of the sparse Hessian."""
        if self.low_rank is not None:
            return self.sparse.curvature
        return self.inspect() if self.unrestricted is None else self.unrestricted.curvature

    @cached_property
    def unregularized(self) -> Mask:
        """The free controls without a positive regularisation."""
        return self.free_control & (self.R.diagonal() <= 0)

    def hessian(self, x: KKTVector) -> tuple[Array, Array]:
        """[W C; Cᵀ R] times the state and the control."""
        state, control = self.W @ x.state, self.R @ x.control
        if self.C is not None:
            state, control = state + self.C @ x.control, control + self.C.T @ x.state
        if (dense := self.low_rank) is not None:
            by_state, by_control = dense.force(dense.signs * dense.measure(x.state, x.control))
            state, control = state + by_state, control + by_control * self.free_control
        return state, control

    def energy(self, x: KKTVector) -> float:
        """The quadratic form of `hessian`."""
        state, control = self.hessian(x)
        return total(self.comm, state @ x.state + control @ x.control)

    def __matmul__(self, x: KKTVector) -> KKTVector:
        state, control = self.hessian(x)
        feasibility = self.A @ x.state + self.B @ x.control
        return KKTVector(state + self.A.T @ x.adjoint, control + self.B.T @ x.adjoint, feasibility)

    def restricted(
        self,
        free: Mask,
        held: Array | float,
        penalize: Callable[[Block, Block], tuple[Block, Block]],
        stiffness: Stiffness | None = None,
    ) -> "KKTSystem":
        """The system on fewer free controls, with W and R replaced by ``penalize(W, R)``."""
        W, R = penalize(self.W, self.R)
        if W is self.W and R is self.R and everywhere(self.comm, free == self.free_control):
            return self
        mask, surrogate = (
            free.astype(float),
            self.surrogate and self.surrogate.restricted(free, held, penalize, stiffness),
        )
        observation = self.boundary_observation
        stiffened = replace(
            self, W=W, subdomain=None, surrogate=surrogate, unrestricted=self, stiffness=stiffness
        )
        if R is self.R and everywhere(self.comm, free == self.free_control):
            return stiffened
        return replace(
            stiffened,
            free_control=free,
            R=R.scaled(mask, mask),
            B=self.B.scaled(right=mask),
            C=self.C and self.C.scaled(right=mask),
            boundary_observation=observation and observation.scaled(mask, mask),
            held=held,
        )

    @cached_property
    def symmetric(self) -> bool:
        """Whether A is symmetric."""
        if self.unrestricted is not None:
            return self.unrestricted.symmetric
        return is_symmetric(self.A, self.free_state)

    @cached_property
    def convection(self) -> Convection:
        """How much convection there is in A; in time, in its first step."""
        if self.unrestricted is not None:
            return self.unrestricted.convection
        if self.steps > 1:
            assert self.evolution is not None and isinstance(self.A, TimeBlock)
            return measure_convection(self.comm, self.A.at(0), self.evolution.state)
        return (
            Convection.NONE if self.symmetric else measure_convection(self.comm, self.A, self.state)
        )

    @cached_property
    def N(self) -> Block | None:
        """B R⁻¹ Bᵀ where B is a multiple of R and the control can be eliminated exactly."""
        if self.C is not None or self.B.stored is not self.R.stored or self.R.left is not None:
            return None
        return self.B.scaled(right=self.B.left, factor=self.B.factor / self.R.factor)

    @cached_property
    def global_controls(self) -> Mask:
        """The free real-space controls, whose columns of B are dense."""
        flags = self.control.spread([field.is_global for field in self.control.fields])
        return (flags > 0) & self.free_control

    @cached_property
    def inverse_R_diagonal(self) -> Array:
        """A diagonal stand-in for R⁻¹ that is right on average for smooth controls."""
        return lumped_inverse(
            self.R, self.control, ~self.global_controls, mass=self.mass_regularization
        )

    @cached_property
    def N_diagonal(self) -> Array:
        """The diagonal of N, or an estimate of it."""
        if self.N is not None:
            return self.N.diagonal()
        squares = self.B.squared() if self.unrestricted is None else self.without_bounds._squares[1]
        return squares @ self.inverse_R_diagonal

    @cached_property
    def _squares(self) -> tuple[Block | None, Block]:
        """The squared entries of A, if it has several fields, and of B, for each restriction."""
        return self.A.squared() if len(self.state.fields) > 1 else None, self.B.squared()

    def sparse_N(self) -> Block:
        """N, or the same with a sparse approximation of R⁻¹ and without the real-space controls."""
        if self.N is not None:
            return self.N
        root = np.sqrt(self.inverse_R_diagonal)
        if total(self.comm, root > 0) > _FEW_CONTROLS * self.state.global_size:
            half = linalg.without_zeros(self.B.T.scaled(root).assemble())
            return Block(half.transposeMatMult(half))
        # With few controls, the wider stencil of a polynomial costs little.
        low, high = self.R_spectrum
        return polynomial_elimination(self.B, self.R, root > 0, (max(low, _WELL_CONDITIONED), high))

    @cached_property
    def scaling(self) -> Scaling:
        """Signs and scales of the state and the adjoint."""
        if self.known_scaling is not None:
            return self.known_scaling
        if self.low_rank is not None:
            return self.sparse.scaling
        if self.surrogate is not None:
            return self.surrogate.scaling
        whole, diagonals = self.without_bounds, (self.W.diagonal(), self.N_diagonal)
        is_costly = whole is not self and len(self.state.fields) > 1
        known = (whole.scaling, whole._squares[0]) if is_costly else None
        return compute_scaling(self.comm, self.state, self.free_state, self.A, diagonals, known)

    @cached_property
    def control_scale(self) -> Array:
        """The control's counterpart of ``scaling.state``."""
        if self.unrestricted is not None and self.R.stored is self.unrestricted.R.stored:
            return self.unrestricted.control_scale
        if self.surrogate is not None:
            return self.surrogate.control_scale
        energy = self.R.diagonal()
        unregularised = ((energy <= 0) | self.global_controls) & self.free_control
        if anywhere(self.comm, unregularised):
            energy = energy + unregularised * (self.B.T.squared() @ self.scaling.adjoint**2)
        return inverse_root(energy)

    @cached_property
    def control_unit(self) -> Array:
        """The control's counterpart of ``scaling.unit``."""
        return typical(self.comm, self.control, self.free_control, self.control_scale)

    @cached_property
    def R_spectrum(self) -> tuple[float, float]:
        """Estimates of the extreme eigenvalues of diag(R)⁻¹ R, apart from real-space controls."""
        if self.unrestricted is not None and self.unrestricted.R_spectrum[0] > _WELL_CONDITIONED:
            return self.unrestricted.R_spectrum
        return jacobi_spectrum(self.for_preconditioner.R, self.free_control & ~self.global_controls)

    @cached_property
    def kernels(self) -> Kernels:
        """The modes that the system, or A alone, leaves undetermined."""
        return Kernels(self) if self.arrow is None else ArrowKernels(self.arrow)

    def shifted_operator(self, shift: Block | None) -> tuple[PETSc.Mat, Mask]:
        """A new regular matrix U (Ã + shift) U for inner solvers, and its pinned entries.

        Here Ã = diag(sign · weight) A and U = diag(unit), from `scaling`. Where the sum is
        singular, a few diagonal entries are raised: the pins. That changes a preconditioner by a
        matrix of that rank, and never the answer.
        """
        scales = self.scaling
        A, kernel = self.A, max(self.kernels.of_A, key=len)
        alike = shift is not None and A.pattern is not None and A.pattern == shift.pattern
        if shift and alike and len(self.state.fields) == 1 and shift.left is shift.right is A.left:
            # The usual case needs no second copy.
            matrix = linalg.copy(A.stored)
            matrix.scale(A.factor * largest(self.comm, scales.sign[:1] * scales.weight[:1]))
            matrix.axpy(shift.factor, shift.stored, PETSc.Mat.Structure.SAME_NZ)
            linalg.scale(matrix, *[scales.unit * self.free_state] * 2)
        else:
            matrix = A.scaled(scales.unit * scales.factor, scales.unit).assemble()
            if shift is not None:
                linalg.add(matrix, shift.scaled(scales.unit, scales.unit).assemble(), alike=alike)
        if shift is not None and len(kernel):
            kernel = max(self.kernels.common(A, shift), self.kernels.common(A.T, shift), key=len)
        pinned = pins(self.comm, kernel)
        raised = np.where(pinned, (scales.unit / scales.state) ** 2, ~self.free_state)
        linalg.add_diagonal(matrix, raised, present=self.A.pattern is not None)
        return matrix, pinned
