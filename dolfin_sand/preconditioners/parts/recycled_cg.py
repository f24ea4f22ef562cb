"""Conjugate gradients on the reduced Hessian that never pay twice for a direction.

PETSc's CG forgets its directions after each solve. Here each direction s is kept with its state
z = −A⁻¹B s. The Hessian of any later system on their span then takes no solve with A: a new
barrier only changes the weights in zᵀW z. The iteration goes on from the Galerkin solution on that
span, which deflates it (Saad, Yeung, Erhel and Guyomarc'h, 2000). Deflation needs only a rough
likeness to the dominant eigenvectors, so the directions still serve when A, B or the active set
has changed. They then get new states, for half the price of an iteration each.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.block_solvers.reduction.learning import LearningPreconditioner
from dolfin_sand.block_solvers.scenarios import OperatorSolver
from dolfin_sand.kkt.directions import FEW_CONTROLS, Directions
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.preconditioners.parts.reduced_hessian import Operator
from dolfin_sand.runtime.parallel import Array, anywhere, dot, norm, total

# A residual of the state equation below this share of the tolerance is not worth a solve.
_NEGLIGIBLE = 1e-6


class Goal(NamedTuple):
    """When the iteration ends.

    Attributes:
        tolerance: For the gradient, in the control's scale.
        reduction: A fall of the gradient that is enough in any case.
        forcing: Unless zero, the error must also be this share of the solution. As H ≥ R, the
            gradient in the norm of R⁻¹ bounds the error in that of R.
        steps: It gives up after so many.
        negatives: It does so on meeting more directions of negative curvature than these.
    """

    tolerance: float
    reduction: float
    forcing: float
    steps: float
    negatives: float


class RecycledCG:
    """Solves a KKT system in the null space of [A B]. Everything is collective.

    The reduced Hessian may be indefinite.

    Args:
        system: The matrix.
        pde: Solves with Ã.
        solve_R: An approximate solve with R.
        model: The preconditioner, if there is a better one than that. What it has learnt then
            serves later systems in place of the directions.

    Attributes:
        steps: The iterations so far.
    """

    def __init__(
        self,
        system: KKTSystem,
        pde: OperatorSolver,
        solve_R: Operator,
        model: LearningPreconditioner | None = None,
    ) -> None:
        self._system, self._comm, self.steps = system, system.comm, 0
        self._pde, self._factor, self._solve_R = pde, system.scaling.factor, solve_R
        self._kept, self._model = system.cache.entry(Directions), model

    @property
    def negatives(self) -> int:
        """The number of directions of negative curvature so far."""
        return int((self._kept.signs < 0).sum())

    def solve(self, rhs: KKTVector, goal: Goal) -> tuple[KKTVector, bool]:
        """The approximate solution, and whether it has reached the goal."""
        system, comm, kept = self._system, self._comm, self._kept
        # An exact solver is trusted more, so it cannot go on from rough states.
        are_rough = self._pde.is_exact and not kept.are_exact
        if kept.system is not system or are_rough:
            self._adopt(has_states=not are_rough and kept.have_states_for(system))
        kept.are_exact &= self._pde.is_exact
        x, load = rhs.zeros(), rhs
        # After an earlier solve with this A, the state equation is left with rounding alone.
        if norm(comm, system.scaling.adjoint * rhs.adjoint) > _NEGLIGIBLE * goal.tolerance:
            x = x._replace(state=self._solve_A(rhs.adjoint))
            load = self._without(load, x)
        if len(kept.signs):
            known = kept.minimizer(load.state, load.control)
            x, load = x.plus(known), self._without(load, known)
        x = x._replace(adjoint=self._solve_At(load.state))
        residual = load.control - system.B.T @ x.adjoint
        scale, end = system.control_scale, self.steps + goal.steps
        tolerance = max(goal.tolerance, goal.reduction * norm(comm, scale * residual))
        last = np.inf
        while True:
            is_small = not norm(comm, scale * residual) > tolerance
            if is_small and not goal.forcing:
                return x, True
            if is_small and self._error(residual) <= goal.forcing**2 * self._square(x.control):
                return x, True
            if self.steps >= end or self.negatives > goal.negatives:
                return x, False
            self.steps += 1
            step = (self._model or self._solve_R)(residual)
            if not kept.add(response := self._with_state(step)):
                # Either the span is complete, or the Hessian is flat along the step.
                return x if len(kept.signs) else x.plus(response), False
            direction = kept.combined(kept.basis[:, -1])
            slope, own = (
                dot(comm, s, residual) for s in (direction.control, step * kept.basis[-1, -1])
            )
            if not abs(slope - own) < 0.5 * abs(own):
                # Rounding has left the residual on the span. The next solve projects it anew.
                return x, False
            by_state, by_control = system.hessian(direction)
            adjoint = -self._solve_At(by_state)
            length = kept.signs[-1] * slope
            x = x.plus(direction._replace(adjoint=adjoint), length)
            residual = residual - length * (by_control + system.B.T @ adjoint)
            if self._model is not None:
                self._model.learn(direction.state, adjoint, abs(slope / last))
            last = slope

    def _without(self, load: KKTVector, x: KKTVector) -> KKTVector:
        by_state, by_control = self._system.hessian(x)
        return KKTVector(load.state - by_state, load.control - by_control, load.adjoint)

    def _error(self, residual: Array) -> float:
        return dot(self._comm, self._solve_R(residual), residual)

    def _square(self, control: Array) -> float:
        return dot(self._comm, control, self._system.for_preconditioner.R @ control)

    def _solve_A(self, b: Array) -> Array:
        return self._pde.solve(self._factor * b) if anywhere(self._comm, b) else 0.0 * b

    def _solve_At(self, b: Array) -> Array:
        return self._factor * self._pde.solve(b, transpose=True)

    def _with_states(self, controls: Sequence[Array]) -> Iterator[KKTVector]:
        for first in range(0, len(controls), FEW_CONTROLS):
            batch = [self._system.free_control * s for s in controls[first : first + FEW_CONTROLS]]
            loads = np.array([-self._factor * (self._system.B @ control) for control in batch])
            for state, control in zip(self._pde.solve_many(loads), batch, strict=True):
                yield KKTVector(state, control, state)

    def _with_state(self, control: Array) -> KKTVector:
        state = -self._solve_A(self._system.B @ control)
        return KKTVector(state, control, np.zeros(len(state)))

    def _adopt(self, *, has_states: bool) -> None:
        """Fit the directions of the last system to this one."""
        system, kept = self._system, self._kept
        whole = system.without_bounds
        if total(self._comm, whole.free_control) <= FEW_CONTROLS:
            if not has_states or kept.count < total(self._comm, system.free_control):
                kept.replace(system, self._with_states(self._unit_vectors()))
        elif self._model is not None and self._model.learns:
            kept.replace(system, [])
        elif not has_states:
            last, controls = kept.system, [] if kept.are_outdated else kept.dominant_controls()
            holds_more = last and anywhere(self._comm, last.free_control > system.free_control)
            if holds_more and not system.for_preconditioner.mass_regularization:
                # Cutting a direction off would give it steep slopes.
                R = whole.for_preconditioner.R
                controls = [self._solve_R(system.free_control * (R @ s)) for s in controls]
            kept.replace(system, self._with_states(controls))
        kept.conjugate_for(system)

    def _unit_vectors(self) -> list[Array]:
        """One for each free control."""
        own = np.flatnonzero(self._system.free_control)
        units = np.zeros((int(total(self._comm, len(own))), self._system.control.size))
        units[linalg.offset(self._comm, len(own)) + np.arange(len(own)), own] = 1.0
        return list(units * self._system.control_scale)
