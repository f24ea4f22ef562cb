"""Where a reduced model pays, when it learns, and when it is built anew. All is collective."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfin_sand.block_solvers import horizon
from dolfin_sand.block_solvers.costs import (
    CALL,
    MatrixShape,
    factors_cost,
    multigrid_cost,
    step_matrices,
    sweep_cost,
)
from dolfin_sand.block_solvers.reduction.basis import SnapshotBasis
from dolfin_sand.block_solvers.reduction.inputs import ControlSolver
from dolfin_sand.block_solvers.reduction.model import ReducedModel
from dolfin_sand.block_solvers.reduction.projection import Projection, recurrences_in
from dolfin_sand.kkt.cache import SolverCache
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.options.database import Options
from dolfin_sand.runtime.memory import spare_bytes
from dolfin_sand.runtime.parallel import Array, everywhere

# An iteration is slow if it moves the solution by more than this share of what the last one did.
_SLOW = 0.3
# The basis may run ahead of the model that is in use by so many shapes, and by this factor.
_AHEAD, _GROWTH = 40, 1.4
# A larger model is built once slow iterations have cost this share of it. One whose iterations have
# cost less than the square of that gives way to a smaller one.
_SHARE = 0.5
# The solves for which the factors of A are chosen.
_SOLVES = 100
# For each step, a model holds up to so many matrices of its own size.
_MATRICES = 10
# Dense algebra does so many operations in the time of one entry of a sparse product.
_DENSE_SPEED = 50


def can_be_reduced(system: KKTSystem, options: Options) -> bool:
    """Whether it is a horizon whose steps are joined by one scheme, and by nothing else.

    A wave takes a new shape in each step. So it qualifies only if a model can hold them all.
    """
    if system.evolution is None or horizon.is_periodic(system) or horizon.has_parameters(system):
        return False
    near, most = system.for_preconditioner, options.integer("reduced_model_size")
    if not most or near.C is not None:
        return False
    if horizon.is_wave(system) and system.control.global_size > most:
        return False
    schemes = recurrences_in(system.A, system.W, near.W)
    if schemes is None or (len(schemes) > 1 and horizon.is_wave(system)):
        return False
    return recurrences_in(system.B, near.R) == []


def model_cost(system: KKTSystem, r: float) -> float:
    """That of building a model with so many shapes, in the unit of `block_solvers.costs`."""
    assert system.evolution is not None
    s, q = system.evolution.order + 0.5, min(r, horizon.controls_in_a_step(system))
    recursion = 2 * s * (s + 1) * r**3 + (6 * s + 4) * r * r * q + (4 * s * r + 10 * q) * q * q
    # Where the steps differ, each has its own A and W to project.
    (rows, entries, _), blocks = (
        MatrixShape.of_operator(system),
        1 + len(set(step_matrices(system))),
    )
    projections = 2 * blocks * r * (entries + 2 * r * rows / _DENSE_SPEED)
    return system.steps * (recursion / _DENSE_SPEED + 3 * CALL) + projections


def expected_size(system: KKTSystem, options: Options, modes: float) -> float:
    """That of the model, given how many eigenvalues of the reduced Hessian stand out."""
    dofs = system.state.global_size / system.steps
    return min(_AHEAD + 2 * modes / system.steps, dofs, options.integer("reduced_model_size"))


@dataclass
class _Kept:
    """What related systems share.

    Attributes:
        projection: That on the shapes of the last model.
        size: Their number.
        before: That number in the one before it.
        least: A size that has proved necessary.
        iterations: Those with the last model.
        slow: Those of them that were slow.
        is_frozen: Whether the model has stopped growing.
    """

    basis: SnapshotBasis | None = None
    projection: Projection | None = None
    size: int = 0
    before: int = 0
    least: int = 0
    iterations: int = 0
    slow: int = 0
    is_frozen: bool = False


def freeze_model(cache: SolverCache) -> None:
    """Let it grow no further, so that each turn of a loop takes the same memory."""
    cache.entry(_Kept).is_frozen = True


class LearningPreconditioner:
    """R⁻¹ at first, and then the inverse reduced Hessian of a model that slow iterations improve.

    The model grows and shrinks so that building it costs about as much as iterating with it. A
    barrier on the state is left out of it: those weights would multiply its errors without limit.

    Args:
        system: One that `can_be_reduced`.
        solver: Of R.
        options: The problem's options.
    """

    def __init__(self, system: KKTSystem, solver: ControlSolver, options: Options) -> None:
        self._system, self._solver, self._kept = system, solver, system.cache.entry(_Kept)
        self._basis = self._kept.basis = self._kept.basis or SnapshotBasis(system)
        self._model: ReducedModel | None = None
        self._options = options
        self._is_built = self._is_doubted = self._has_served = False

    @property
    def learns(self) -> bool:
        """Whether it can come to stand for the whole matrix."""
        system = self._system
        return system.W is system.without_bounds.W and not self._kept.is_frozen

    def __call__(self, gradient: Array) -> Array:
        """The step for a negative gradient."""
        if size := self._due_size():
            self._build(size)
        self._kept.iterations += 1
        # A model that is wrong beyond repair gets every other step only.
        self._has_served = not (self._is_doubted and self._has_served)
        if self._model is not None and self._has_served:
            step = self._model(gradient)
            if everywhere(self._system.comm, np.isfinite(step)):
                return step
        return self._solver.solve(gradient)

    def learn(self, state: Array, adjoint: Array, rate: float) -> None:
        """Take note of a direction, which has moved the solution by this share of the last one."""
        whole, basis = self._system.without_bounds, self._basis
        if self._kept.is_frozen or (basis.size and (rate <= _SLOW or not self.learns)):
            return
        self._kept.slow += 1
        for trajectory in (state, adjoint / whole.scaling.factor):
            basis.extend(trajectory, self._room)
        self._is_doubted = basis.size == self._kept.size

    def _due_size(self) -> int:
        """That of the model to build now; zero for none."""
        kept = self._kept
        larger = min(self._basis.size, self._room) if kept.slow else 0
        larger = min(larger, kept.before) if kept.before > kept.size else larger
        if kept.is_frozen:
            return kept.size * (not self._is_built)
        if not kept.size:
            return larger
        if self._is_built:
            is_paid = (
                larger > kept.size and _SHARE * self._cost(larger) <= kept.slow * self._iteration
            )
            return larger * is_paid
        if kept.slow > 1 or _SHARE**2 * self._cost(kept.size) <= kept.iterations * self._iteration:
            return max(larger * (kept.slow > 1), kept.size)
        return max(int(kept.size / _GROWTH**0.5), kept.least, 1)

    def _build(self, size: int) -> None:
        kept, self._model = self._kept, None
        if kept.projection is None or size != kept.size:
            kept.projection = Projection(self._system.comm, *self._basis.oldest(size))
        if kept.size < size == kept.before:
            kept.least = size
        kept.before, kept.size, kept.iterations, kept.slow = kept.size, size, 0, 0
        self._is_built = True
        # A projected step may be singular where the true one is not. More shapes mend that.
        with suppress(np.linalg.LinAlgError):
            self._model = ReducedModel(self._system, kept.projection, self._solver)

    @property
    def _room(self) -> int:
        return min(self._most, int(_AHEAD + _GROWTH * self._kept.size))

    @cached_property
    def _most(self) -> int:
        """Every rank holds the whole model, and its share of the basis twice."""
        system, most = self._system, self._options.integer("reduced_model_size")
        squares = 8 * _MATRICES * system.steps * system.comm.size
        rows = 16 * system.state.global_size / system.steps
        spare = spare_bytes(system.comm, most * (squares * most + rows))
        return int(min(most, (spare / squares) ** 0.5, spare / rows))

    @cached_property
    def _iteration(self) -> float:
        """The cost of one."""
        system = self._system
        solves = factors_cost(system, self._options, _SOLVES), multigrid_cost(system)
        return 2 * min(c.solve for c in solves) + 6 * sweep_cost(system).entries + 100 * CALL

    def _cost(self, r: int) -> float:
        """That of a model with so many shapes. Without a shared solver of R, each takes a solve."""
        system = self._system
        is_stiff = not (system.for_preconditioner.mass_regularization or self._solver.repeats)
        inputs = min(r, horizon.controls_in_a_step(system))
        solves = is_stiff * inputs * (40 * system.control.global_size + 2 * CALL)
        return model_cost(system, r) + solves
