"""Newton's direction within a radius and the bounds, from an iterate that has its state."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from dolfin_sand.block_solvers.state import StateSolver
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.optimizers.hessians.convexity import is_plainly_convex
from dolfin_sand.optimizers.iterate import Iterate
from dolfin_sand.optimizers.krylov.dense import Rows
from dolfin_sand.optimizers.krylov.metric import Metric
from dolfin_sand.optimizers.krylov.subspace import Subspace
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.parts import Cause, Direction, Hessian, Stall, Subproblem
from dolfin_sand.optimizers.point import Workspace
from dolfin_sand.optimizers.sets import ActiveSets
from dolfin_sand.runtime.parallel import Array, Mask, anywhere, dot, random_vector, total
from dolfin_sand.simulation.feasibility import LINEAR_RTOL
from dolfin_sand.solvers.stopping import ACCURACY, TARGET

# Changes of the active sets for one direction. In the second half, bounds are only added.
_MOST_PASSES = 12
# The solves with the state operator are this much more accurate than the step.
_INNER_SHARE = 1e-3
# The accuracy of the first multipliers, of a damped step, and of any step beside the target.
_ROUGH = 0.1


class Region(Hessian):
    """The exact Hessian, and the radius within which it is trusted.

    Attributes:
        radius: None until the first direction has shown the scale.
        solver: That of the state operator at the iterate.
        was_tiny: Whether the last step was within the accuracy, and yet did not end the solve.
    """

    solver: StateSolver
    was_tiny = False

    def __init__(self, radius: float | None) -> None:
        self.radius, self._conflicts = radius, 0
        self._local: LocalModel | None = None

    def matrix(self, local: LocalModel) -> KKTSystem:
        if local is not self._local:
            self._local, self._conflicts = local, 0
        return (local.work.options.choice("hessian") == "exact" and local.exact) or local.plain

    def with_adjoint(self, local: LocalModel) -> LocalModel:
        """The iterate with the adjoint for its multipliers. It sets the ``solver``. Collective."""
        self.solver = StateSolver(local.plain, local.work.options, repeated=True)
        change = self.solver.solve(local.forced_gradient.state, LINEAR_RTOL, transpose=True)
        return local.with_duals(local.x.adjoint - change)

    def strengthen(self, local: LocalModel, stall: Stall) -> bool:
        """A shorter step may meet a part of the constraints before it meets the bounds."""
        self._conflicts += 1
        if (
            self.radius is None
            or stall.cause is not Cause.CONFLICT
            or not local.work.limits.on_control
        ):
            return False
        self.radius /= 10
        return self._conflicts <= 3


@dataclass(frozen=True, kw_only=True)
class SubspaceDirection(Direction):
    """A `Direction` with what a trust region needs of it.

    Attributes:
        norm: Its length in the metric.
        is_newton: Whether neither the radius nor anything else has cut it short.
        corrected: The step, given by how much the rows exceed their linearisation.
        admissible: A step, after the control has been put within its bounds.
    """

    norm: float
    is_newton: bool
    corrected: Callable[[Array], KKTVector]
    admissible: Callable[[KKTVector], KKTVector]


class SubspaceNewton(Subproblem):
    """Finds the control's active sets by passes, each with a `Subspace`. All is collective."""

    inner, max_steps = "Newton–Krylov in the reduced space", 200

    def __init__(self, work: Workspace, region: Region) -> None:
        super().__init__(work)
        self._region, self._box = region, work.limits.without(~work.limits.is_control)
        self._local: LocalModel | None = None
        self._volumes = cache(work.model.control_volumes)
        self._last: tuple[ActiveSets, Array, Subspace] | None = None
        # The least curvature in the metric. A Hessian has at least that of its regularisation.
        self._weight, self._softest = 1.0, 1.0 if work.model.manifold is None else np.inf

    def start(self, local: LocalModel) -> LocalModel:
        """Fit multipliers to the gradient, as without any the Hessian lacks the rows' curvature."""
        self._local, self._system, self._rtol = local, local.plain, _INNER_SHARE**2
        rows, limits = self._rows(), self.work.limits
        is_fitted = (
            (rows.lower == rows.upper)
            | (rows.excess != 0)
            | (rows.values == rows.upper)
            | (rows.values == rows.lower)
        )
        if not is_fitted.any() or rows.multipliers[is_fitted].any():
            self._local = None
            return local
        lower, upper = (
            np.where(
                is_fitted & (sign * (limit - rows.values) <= 0) | (rows.lower == rows.upper),
                0.0,
                sign * np.inf,
            )
            for sign, limit in ((-1, rows.lower), (1, rows.upper))
        )
        level = rows._replace(values=0 * rows.values, lower=lower, upper=upper, caps=0 * rows.caps)
        level = level._replace(multipliers=level.values)
        metric, zero = self._metric(local.iterate.sets.held), local.x.zeros()
        with self.work.stopwatch.phase("solve"):
            space = Subspace(
                local,
                lambda x: (zero.state, metric.times(x.control)),
                local.forced_gradient,
                level,
                metric,
                self._region.solver,
                self._rtol,
                zero.control,
            )
            space.grow(
                np.inf, lambda size: size <= _ROUGH * float(np.linalg.norm(space.dense.step))
            )
            self._local = None
            if not space.count:
                return local
            forces = local.iterate.multipliers + limits.join(rows=space.dense.multipliers)
            return self._region.with_adjoint(local.with_duals(multipliers=forces))

    def direction(self, local: LocalModel, system: KKTSystem, forcing: float) -> Direction:
        with self.work.stopwatch.phase("solve"):
            if local is not self._local:
                self._local, self._last, self._system = local, None, system
                self._rtol = max(_INNER_SHARE * forcing, LINEAR_RTOL)
                self._weight = self._balance()
            return self._direction(local, forcing)

    def way_down(self, local: LocalModel) -> KKTVector | None:
        """The response to a random load cannot be found without meeting a negative curvature."""
        if local.exact is None or (
            self.work.model.manifold is None and is_plainly_convex(local.exact)
        ):
            return None
        self._local, self._system, self._rtol = local, local.exact, _INNER_SHARE**2
        sets, rows, number = local.iterate.sets, self._rows(), self.work.options.number
        is_held = (rows.lower == rows.upper) | (rows.multipliers != 0) & (
            rows.multipliers != rows.caps
        )
        limit, zero = np.where(is_held, 0.0, np.inf), 0 * rows.values
        rows = Rows(zero, -limit, limit, rows.sizes, zero, zero)
        metric = self._metric(sets.held)
        noise = metric.solve(
            metric.reduced(metric.free * random_vector(local.comm, len(metric.free)))
        )
        load = local.x.zeros()._replace(control=metric.times(noise) * metric.free)
        hessian = local.restricted(local.exact, 0 * sets.held > 0).hessian
        space = Subspace(
            local, hessian, load, rows, metric, self._region.solver, self._rtol, 0 * noise
        )
        goal = number("hidden_curvature") * dot(local.comm, noise, load.control) ** 0.5

        def is_curved() -> bool:
            curvatures = space.dense.curvatures[: max(space.count - is_held.sum(), 1)]
            return bool(curvatures[0] < -number("least_curvature") * np.median(np.abs(curvatures)))

        with self.work.stopwatch.phase("solve"):
            space.grow(np.inf, lambda size: size <= goal or is_curved())
        return space.combined(space.dense.modes[:, 0]) if space.count and is_curved() else None

    def _direction(self, local: LocalModel, forcing: float) -> Direction:
        limits, comm, box = self.work.limits, local.comm, self._box
        sets, piece, earlier = self._first_sets(), local.penalty_piece(local.values), None
        for passes in range(_MOST_PASSES):
            space = self._subspace(sets, piece, earlier)
            is_complete = self._grow(space, forcing)
            earlier = step = space.step()
            values = local.values + local.change(step)
            forces = sets.slope(box) - sets.held * limits.join(space.residual)
            # Far from the optimum the sets need not be the best ones, but only admissible.
            releases = 2 * passes < _MOST_PASSES and not (space.count and space.dense.damping)
            following = sets.following(box, values, forces * releases)[0]
            later = local.penalty_piece(values, piece)
            if is_settled := not (
                following.differences(comm, sets) or anywhere(comm, later[1] != piece[1])
            ):
                break
            if passes + 1 < _MOST_PASSES:
                sets, piece = following, later
        multipliers, is_damped = limits.of_rows(local.multipliers), False
        if space.count:
            multipliers, is_damped = (
                space.dense.multipliers,
                bool(space.dense.damping) or space.dense.share < 1,
            )
        rows = self._rows()
        missed, asked = rows.excess, rows.excess
        if space.count:
            missed, asked = space.dense.missed, space.dense.share * asked
        if (
            np.linalg.norm(missed / rows.sizes)
            > 0.5 * np.linalg.norm(asked / rows.sizes) + ACCURACY
        ):
            raise Stall(
                Cause.CONFLICT,
                "the constraints cannot all hold: no step within the bounds comes nearer to them. "
                "Widen their limits, or start from another first guess",
            )
        admissible = partial(self._admissible, local, sets, space)
        step = admissible(step)
        forces = np.where(
            local.soft, local.iterate.multipliers, forces + limits.join(rows=multipliers)
        )
        end = replace(local.iterate, multipliers=forces, sets=sets)
        return SubspaceDirection(
            step=step,
            along=partial(_along, end, step),
            system=None,
            energy=partial(self._system.energy, step),
            forces=np.abs(forces),
            held=sets.held,
            norm=dot(comm, step.control, space.metric.times(step.control)) ** 0.5,
            is_newton=is_complete and is_settled and not is_damped,
            corrected=lambda errors: (
                space.step(space.dense.corrected(errors)) if space.count else step
            ),
            admissible=admissible,
        )

    def _grow(self, space: Subspace, forcing: float) -> bool:
        assert self._local is not None and self._region.radius is not None
        control, before = self._local.x.control * space.metric.free, space.count
        floor = _ROUGH * TARGET * dot(self._local.comm, control, space.metric.times(control)) ** 0.5
        floor *= not self._region.was_tiny

        def is_enough(residual: float) -> bool:
            dense = space.dense
            length = float(np.linalg.norm(dense.step))
            if dense.damping:
                # A step on the region's edge need only gain most of what its model could.
                return residual <= _ROUGH * dense.force
            # A small subspace may have met only stiff directions.
            return residual / min(dense.softest, self._softest) <= max(forcing * length, floor)

        is_complete = space.grow(self._region.radius, is_enough)
        self.work.solver.iterations += space.count - before
        if space.count and not space.dense.damping:
            self._softest = min(self._softest, space.dense.softest)
        return is_complete

    def _first_sets(self) -> ActiveSets:
        """The controls that are held, and that the gradient does not pull off their bounds."""
        assert self._local is not None
        local, limits, box = self._local, self.work.limits, self._box
        values = np.where(limits.is_control, local.values, 0.0)
        held = (local.iterate.sets.held | limits.fixed) & box.at_corners(values) & limits.is_control
        sets = ActiveSets.around(box, values, held)
        if not anywhere(local.comm, held):
            return sets
        return sets.following(box, values, -limits.join(local.reduced_gradient.control))[0]

    def _subspace(
        self, sets: ActiveSets, piece: tuple[Array, Array], earlier: KKTVector | None
    ) -> Subspace:
        """That for these sets and this piece of the penalty; the last one if it is the same."""
        assert self._local is not None
        local, limits, last = self._local, self.work.limits, self._last
        if last and not (
            sets.differences(local.comm, last[0]) or anywhere(local.comm, piece[1] != last[1])
        ):
            return last[2]
        self._last = last = None
        rows, metric = self._rows(), self._metric(sets.held)
        force = piece[0] + sets.slope(self._box) + limits.join(rows=rows.multipliers)
        gaps = np.where(sets.held, sets.low - local.values, 0.0)
        pull = local.plus_force(local.x.zeros(), limits.join(rows=rows.excess / rows.sizes**2))
        if not (is_pulled := anywhere(local.comm, [pull.state.any(), pull.control.any()])):
            # A violated row without a gradient says nothing yet, and any step may give it one.
            free = np.where(rows.excess, np.inf, 0.0)
            rows = rows._replace(lower=rows.lower - free, upper=rows.upper + free)
        space = Subspace(
            local,
            local.restricted(self._system, 0 * gaps > 0, stiffness=piece[1]).hessian,
            local.plus_force(local.gradient, force),
            rows,
            metric,
            self._region.solver,
            self._rtol,
            limits.of_control(gaps, len(metric.free)),
        )
        manifold = self.work.model.manifold
        if earlier is not None:
            space.add(earlier.control * metric.free * (manifold is None or ~manifold.where))
        if is_pulled:
            space.add(metric.solve(space.reduced(pull)))
        self._last = sets, piece[1], space
        return space

    def _rows(self) -> Rows:
        assert self._local is not None
        local, limits, risk = self._local, self.work.limits, self.work.model.risk
        caps, box = np.zeros(limits.count), limits.box
        if risk is not None:
            caps[risk.rows] = risk.caps
        sizes = local.sizes if limits.count else local.values
        values, lower, upper, sizes, multipliers = map(
            limits.of_rows, (local.values, box.lower, box.upper, sizes, local.multipliers)
        )
        return Rows(values, lower, upper, sizes, caps, multipliers)

    def _metric(self, held: Mask) -> Metric:
        assert self._local is not None
        free = self._local.plain.free_control
        free = free & ~self.work.limits.of_control(held, len(free))
        return Metric(self._local, free, self._weight, self._volumes)

    def _balance(self) -> float:
        """The weight that gives the regularisation a manifold's units; it sets the first radius."""
        assert self._local is not None
        local, manifold, region = self._local, self.work.model.manifold, self._region
        if manifold is None:
            region.radius = region.radius or np.inf
            return 1.0
        has_others = anywhere(local.comm, local.plain.free_control & ~manifold.where)
        if region.radius is not None and not has_others:
            return 1.0
        free, gradient = self._metric(local.iterate.sets.held).free, local.reduced_gradient.control
        if not anywhere(local.comm, gradient * free * manifold.where):
            gradient = manifold.reduced(random_vector(local.comm, len(free)), free)
        descent = manifold.solve(gradient, free)
        descent /= manifold.strain(local.x.control, descent) or 1.0
        square = dot(local.comm, descent, manifold.times(descent)) or 1.0
        region.radius = (
            region.radius or self.work.options.number("shape_first_strain") * square**0.5
        )
        if not has_others:
            return 1.0
        state = -region.solver.solve(local.plain.B @ descent, self._rtol)
        slope = total(local.comm, local.reduced_gradient.control @ descent)
        change = max(abs(self._system.energy(KKTVector(state, descent, state))), abs(slope))
        return square / (change or abs(local.objective) or 1.0)

    def _admissible(
        self, local: LocalModel, sets: ActiveSets, space: Subspace, step: KKTVector
    ) -> KKTVector:
        limits = self.work.limits
        if limits.on_control is None:
            return step
        end = local.x.control + step.control
        beyond = end - np.clip(end, sets.low[limits.control], sets.high[limits.control])
        beyond *= ~sets.held[limits.control]
        return step.plus(space.tangent(beyond), -1.0) if anywhere(local.comm, beyond) else step


def _along(end: Iterate, step: KKTVector, share: float) -> Iterate:
    return replace(end, x=end.x.plus(step, share))
