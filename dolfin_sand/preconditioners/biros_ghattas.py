"""The null-space preconditioner, which asks nothing of W or B."""

import math
from collections.abc import Sequence
from weakref import proxy

import numpy as np

from dolfin_sand.block_solvers.reduction.learning import LearningPreconditioner, can_be_reduced
from dolfin_sand.block_solvers.scenarios import state_operator_solver
from dolfin_sand.errors import ConvergenceError
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.options.database import Options
from dolfin_sand.preconditioners.formulation import FullSpace
from dolfin_sand.preconditioners.method import Allowance, ShellMethod, Viewable
from dolfin_sand.preconditioners.parts.mass import RegularizationSolver, shared_solver
from dolfin_sand.preconditioners.parts.recycled_cg import Goal, RecycledCG
from dolfin_sand.preconditioners.parts.reduced_hessian import (
    LimitedMemoryInverse,
    Operator,
    identity_inverse,
    two_step_inverse,
)
from dolfin_sand.preconditioners.parts.trace import TraceFilter
from dolfin_sand.runtime.parallel import Array, anywhere

# H multiplies the error of a solve with A by up to 1/β, so these are tighter than elsewhere.
_TOLERANCE = 1e-4
# Below this share of a scalar control's effect, R would lose the rest of a vector in rounding.
_LEAST_REGULARIZATION = 1e-4
# The residual's fall in each iteration of the outer method after the first, if CG stands for H;
# and the share of error in such an iteration, for as long as none has bounded its own.
_FURTHER_REDUCTION, _FURTHER_FORCING = 0.05, 0.3
# Of CG in one iteration of the outer method.
_MOST_STEPS = 2000
# The variants that a description leaves out.
_USUAL = ("full", "regularization")


def expected_solves(iterations: float) -> float:
    """Those with A for so many iterations of CG, and for the checks and steps that may follow."""
    return 2 * iterations + 30


class BirosGhattas(ShellMethod):
    """The null-space factorisation of Biros and Ghattas, with Ĥ for the reduced Hessian H.

    Here H = Zᵀ [W C; Cᵀ R] Z with Z = [−A⁻¹B; I], so A must be regular. The ``full`` form takes
    four solves with A or Aᵀ. The ``simplified`` one, [0 0 Aᵀ; 0 Ĥ Bᵀ; A B 0], takes two; with
    Ĥ = R it is Choi's variant. With exact solves, both have the eigenvalue one and those of Ĥ⁻¹H.

    Ĥ is R, a multiple of I, L-BFGS updates of R, two steps of an iteration, or CG on H itself.
    H − R is compact, so iteration counts do not depend on the mesh, but grow as R shrinks.
    """

    name = "biros_ghattas"
    max_stall = 100

    def __init__(self, system: KKTSystem, options: Options) -> None:
        super().__init__(system, options)
        self.formulation = FullSpace(system)
        self._d = system.scaling.factor
        self._kind = self._reduced_hessian()
        iterates = self._kind == "cg"
        solves = expected_solves(system.cache.entry(Allowance).expected) if iterates else 0.0
        self._pde = state_operator_solver(
            system, options, cycles=2, tolerance=_TOLERANCE, solves=solves
        )
        create = shared_solver if iterates else RegularizationSolver
        self._hessian = create(system, options, least=_LEAST_REGULARIZATION)
        self._goal, self._cg = (_FURTHER_REDUCTION, 0.0), None
        smooths = system.mass_observation and system.mass_regularization
        self._filter = TraceFilter(system) if system.boundary_observation and smooths else None
        self._form = options.choice("biros_ghattas_form")
        self._inverse: Operator | None = None
        if self._kind == "identity":
            self._inverse = identity_inverse(system)
        elif self._kind == "lbfgs":
            memory = options.integer("reduced_hessian_memory")
            self._inverse = LimitedMemoryInverse(system, self._multiply_H, self._solve_R, memory)
        elif self._kind == "two_step":
            method = proxy(self)
            self._inverse = two_step_inverse(
                system, lambda x: method._multiply_H(x), lambda b: method._solve_R(b)
            )
        elif self._kind == "cg":
            method = proxy(self)
            model = None
            if can_be_reduced(system, options):
                model = LearningPreconditioner(system, self._hessian, options)
            self._cg = RecycledCG(system, self._pde, lambda b: method._solve_R(b), model)

    @property
    def description(self) -> str:
        variants = [word for word in (self._form, self._kind) if word not in _USUAL]
        return f"{self.name} ({', '.join([*variants, self._pde.description])})"

    def precondition(self, *residuals: Array) -> Sequence[Array]:
        f, h, g = residuals
        W, B, C = self.system.W, self.system.B, self.system.C
        if self._cg is not None and self._form == "full":
            return self._iterate(KKTVector(f, h, g))
        if self._form == "simplified":
            adjoint = self._solve_adjoint(f)
            control = self._solve_hessian(h - B.T @ adjoint)
            return self._solve_state(g - B @ control), control, adjoint
        state = self._solve_state(g)
        gradient = h - B.T @ self._solve_adjoint(f - W @ state)
        control = self._solve_hessian(gradient if C is None else gradient - C.T @ state)
        state = self._solve_state(g - B @ control)
        f = f - W @ state
        return state, control, self._solve_adjoint(f if C is None else f - C @ control)

    def aim(self, reduction: float, forcing: float) -> None:
        self._goal, self.is_accurate = (reduction, forcing * self._pde.is_exact), False

    def strengthen(self) -> bool:
        return self._pde.strengthen()

    def inner_solvers(self) -> list[Viewable]:
        return [self._pde, self._hessian]

    def _reduced_hessian(self) -> str:
        return self.options.choice("reduced_hessian")

    def _multiply_H(self, control: Array) -> Array:
        system = self.system.for_preconditioner
        state, C = -self._solve_state(system.B @ control), system.C
        f, h = system.W @ state, system.R @ control
        if C is not None:
            f, h = f + C @ control, h + C.T @ state
        return h - system.B.T @ self._solve_adjoint(f)

    def _iterate(self, residual: KKTVector, most_steps: float = _MOST_STEPS) -> KKTVector:
        """The outer method passes residuals of unit length, and is left with that of CG."""
        assert self._cg is not None
        system, cg = self.system, self._cg
        (tolerance, forcing), self._goal = self._goal, (_FURTHER_REDUCTION, 0.0)
        goal = Goal(
            tolerance=min(tolerance, 0.5 * forcing or 1.0),
            reduction=0.0 if self._pde.is_exact else _TOLERANCE,
            forcing=forcing,
            steps=most_steps,
            negatives=self.dense_rows if system.may_be_indefinite else math.inf,
        )
        x, reached = cg.solve(residual, goal)
        if cg.negatives > goal.negatives:
            self.diagnosis = "the Hessian curves downwards"
            raise ConvergenceError("conjugate gradients have met such a direction")
        self.is_accurate = bool(reached and forcing)
        if forcing and not reached:
            # A correction shows the error only if its own error is bounded.
            self._goal = _FURTHER_REDUCTION, _FURTHER_FORCING
        return x

    def _solve_hessian(self, b: Array) -> Array:
        if self._cg is not None:
            zero = np.zeros(self.system.state.size)
            return self._iterate(KKTVector(zero, b, zero)).control
        return self._solve_R(b) if self._inverse is None else self._inverse(b)

    def _solve_R(self, b: Array) -> Array:
        return self._hessian.solve(b if self._filter is None else self._filter.apply(b))

    def _solve_state(self, b: Array) -> Array:
        return self._pde.solve(self._d * b) if anywhere(self.system.comm, b) else 0.0 * b

    def _solve_adjoint(self, b: Array) -> Array:
        return self._d * self._pde.solve(b, transpose=True)


class ReducedCG(BirosGhattas):
    """The same with conjugate gradients for Ĥ, unless the user chose otherwise.

    It suits controls that are far fewer than the states, and data that inform few directions.
    """

    max_stall = 4

    def _reduced_hessian(self) -> str:
        return super()._reduced_hessian() if self.options.given("reduced_hessian") else "cg"


class PricedCG(ReducedCG):
    """The same for as long as it is the cheapest, as its iterations can only be estimated."""

    def aim(self, reduction: float, forcing: float) -> None:
        super().aim(reduction, forcing)
        allowance = self.system.cache.entry(Allowance)
        allowance.iterations += allowance.income

    def _iterate(self, residual: KKTVector, most_steps: float = _MOST_STEPS) -> KKTVector:
        assert self._cg is not None
        allowance, before = self.system.cache.entry(Allowance), self._cg.steps
        if allowance.iterations < 0:
            raise ConvergenceError("conjugate gradients took longer than another method would")
        x = super()._iterate(residual, min(most_steps, allowance.iterations + 1))
        allowance.iterations -= self._cg.steps - before
        return x
