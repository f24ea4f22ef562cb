"""An optimum with its active sets, and solves with the KKT matrix there."""

from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from dolfin_sand.errors import ConvergenceError, ProblemError, warn
from dolfin_sand.kkt.curvature import Curvature
from dolfin_sand.kkt.quantities import Penalty
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.optimizers import certificate
from dolfin_sand.optimizers.merit import Point
from dolfin_sand.optimizers.model import Model, Outcome, linear_advice
from dolfin_sand.optimizers.sqp.convexity import (
    is_plainly_convex,
    negative_curvature,
    strictly_convex,
)
from dolfin_sand.optimizers.sqp.interior_loop import STIFF
from dolfin_sand.optimizers.sqp.local_model import LocalModel
from dolfin_sand.options.database import Options
from dolfin_sand.runtime.parallel import Array, anywhere
from dolfin_sand.runtime.timing import Stopwatch
from dolfin_sand.solvers.driver import KKTSolver

NOT_DEFINITE = (
    "The Hessian is not positive definite at this point, so there is no Gaussian round it. Give "
    'every control a prior; or, for a nonlinear problem, try hessian="gauss_newton".'
)
# The same data give the same objective up to this share, and residuals up to this factor.
_SAME_OBJECTIVE, _SAME_RESIDUALS = 1e-9, 10


class Restartable(Model, Protocol):
    """A model that can read its data anew."""

    fixed_cost: float

    def begin(self, *, bounded: bool = True, start: KKTVector | None = None) -> KKTVector:
        """Read the data, and return the iterate that belongs to a point."""

    def point(self, x: KKTVector) -> KKTVector:
        """An iterate with its boundary values."""


@dataclass(frozen=True)
class Solution:
    """What a solve leaves for the questions after it.

    Attributes:
        point: Its iterate with the boundary values.
        objective: The value of J, without any penalty or L¹ term.
        sides: For each control entry −1, 1 or 2 where its lower bound, its upper bound or sparsity
            holds it; None without bounds.
        penalty: The multipliers of the constraints on integrals, and which are active.
        limits: The lower and the upper limits of these.
        is_checked: Whether the solve has looked for negative curvature.
    """

    outcome: Outcome
    point: KKTVector
    objective: float
    sides: Array | None
    penalty: Penalty
    limits: Array
    is_checked: bool

    @classmethod
    def of(
        cls,
        model: Restartable,
        outcome: Outcome,
        objective: float,
        sides: Array | None,
        *,
        checked: bool,
    ) -> Self:
        """What the model holds at the end of a solve. Collective."""
        penalty, limits = model.scalars.penalty, np.zeros(0)
        if model.scalars:
            q = model.scalars.quantities(outcome.x)
            penalty = Penalty(penalty.forces(q), np.zeros(len(q.values)), penalty.sides(q))
            limits = np.array([q.lower, q.upper])
        point, checked = model.point(outcome.x), checked and not outcome.doubts
        return cls(outcome, point, objective, sides, penalty, limits, checked)


class Optimum:
    """Brings a model back to a solution. The options must be active. Everything is collective.

    Attributes:
        x: The iterate.
        touched: −1 or 1 where the state rests on a bound, and else 0; None without such values.

    Raises:
        ProblemError: The data have changed since the solve, or the optimum lies on a kink.
    """

    def __init__(
        self, model: Restartable, solution: Solution, solver: KKTSolver, options: Options
    ) -> None:
        self.model, self.solution, self.options, self._solver = model, solution, options, solver
        outcome = solution.outcome
        if outcome.control_gradient is not None:
            raise ProblemError(
                "The optimum lies on a kink of the forms, where they have no second derivative. "
                "Round the kinks off, as sqrt(s**2 + w**2) does for abs(s), and solve again."
            )
        self.x, force = self.restart(), outcome.state_force
        acts = force is not None and anywhere(model.comm, force)
        self.touched = np.sign(force) if force is not None and acts else None
        self._require_same_data()

    def restart(self) -> KKTVector:
        """Read the data, and return the iterate, whose held controls have followed their bounds."""
        model, solution = self.model, self.solution
        x = model.begin(start=solution.point)._replace(adjoint=solution.point.adjoint)
        model.scalars.penalty = solution.penalty
        if (box := model.constraints.control) is None or (sides := solution.sides) is None:
            return x
        control = np.where(self._was_free, solution.point.control, x.control)
        return x._replace(
            control=np.select([sides == -1, sides == 1], [box.lower, box.upper], control)
        )

    def face(self, *, exact: bool = True, stiffness: float = STIFF) -> KKTSystem:
        """The KKT matrix with all that is active held; ``stiffness`` is for the state's bounds."""
        local = self._local
        if (system := local.exact if exact else local.plain) is None:
            raise ProblemError(NOT_DEFINITE)
        return self._restricted(system, stiffness)

    def bound_weights(self, stiffness: float = STIFF) -> Array | None:
        """The penalty that stands for the state's active bounds."""
        if self.touched is None:
            return None
        return stiffness * np.abs(self.touched) / self._local.convex.scaling.state**2

    def require_definite(self, face: KKTSystem, *, exact: bool) -> None:
        """Raise ProblemError unless the reduced Hessian of this face is positive definite."""
        model, solver = self.model, self._solver
        if not model.nonlinear or is_plainly_convex(face):
            return
        doubtful = not self.solution.is_checked if exact else face.curvature == Curvature.INDEFINITE
        try:
            if doubtful:
                convex = strictly_convex(self._local.convex, face.without_bounds, model, solver)
                if negative_curvature(face, self._restricted(convex, STIFF), solver) is not None:
                    raise ProblemError(NOT_DEFINITE)
            if anywhere(model.comm, self._local.plain.unregularized & face.free_control):
                solver.certify(face)
        except (ConvergenceError, ProblemError) as error:
            raise ProblemError(NOT_DEFINITE) from error

    def solve(
        self, face: KKTSystem, load: KKTVector, offsets: Array | None = None, forcing: float = 0.0
    ) -> KKTVector:
        """The response to a load, for which the active constraints change by ``offsets``.

        Raises:
            ConvergenceError: The solve failed.
        """
        if offsets is not None and (dense := face.low_rank) is not None:
            offsets = np.pad(offsets, (len(dense.signs) - len(offsets), 0))
            face = face.with_low_rank(replace(dense, offsets=offsets))
        load = KKTVector(
            load.state * face.free_state, load.control * face.free_control, load.adjoint
        )
        progress = self._solver.solve(face, load, load.zeros(), forcing=forcing)
        if progress.failure is not None:
            raise ConvergenceError(
                f"A solve with the KKT matrix of the optimum failed: {progress.failure}. Its "
                f"Hessian may not be positive definite. {linear_advice(self.options)}."
            )
        if progress.noise and not forcing:
            warn(f"Rounding limits the relative accuracy here to about {progress.noise:.0e}.")
        return progress.x

    @cached_property
    def _local(self) -> LocalModel:
        return LocalModel(self.model, Point.at(self.model, self.x, None), Stopwatch())

    @property
    def _was_free(self) -> Array:
        """The controls that are unknowns, and so must not be clipped to a bound that has moved."""
        box = self.model.constraints.control
        assert box is not None
        return np.asarray(np.isfinite(box.lower) | np.isfinite(box.upper))

    def _restricted(self, system: KKTSystem, stiffness: float) -> KKTSystem:
        sides = self.solution.sides
        held = np.zeros(len(self.x.control), bool) if sides is None else sides != 0
        weights = self.bound_weights(stiffness)
        return self._local.program(system, weights).penalized(held, 0.0, weights)

    def _require_same_data(self) -> None:
        model, solution, x = self.model, self.solution, self.x
        objective, same = model.objective(x), True
        if model.scalars:
            q = model.scalars.quantities(x)
            objective -= solution.penalty.cost(q)
            same = np.array_equal([q.lower, q.upper], solution.limits)
        outcome, system = solution.outcome, self._local.convex
        size = abs(objective) + _SAME_OBJECTIVE * abs(system.energy(x))
        same &= abs(objective - solution.objective) <= _SAME_OBJECTIVE * size
        same &= not anywhere(model.comm, model.constraints.clip(x.control) != x.control)
        if outcome.optimality is not None:
            now = certificate.measure(
                model, system, self.options, x, self._local.derivatives, outcome.state_force
            )
            allowed = _SAME_RESIDUALS * max(astuple(outcome.optimality))
            same &= max(astuple(now)) <= max(allowed, certificate.TOLERANCE)
        if not same:
            raise ProblemError(
                "The data have changed since the last solve(), so its result is no optimum any "
                "more. Solve again, or restore the data."
            )
