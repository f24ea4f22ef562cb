"""The quadratic model of a problem at one iterate."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfin_sand.errors import ConvergenceError, ProblemError
from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.low_rank import DenseRows, LowRank
from dolfin_sand.kkt.model import lagrangian_gradient
from dolfin_sand.kkt.quantities import Quantities
from dolfin_sand.kkt.system import KKTSystem, KKTVector, Stiffness
from dolfin_sand.optimizers import certificate
from dolfin_sand.optimizers.hessians.convexity import convexified, is_plainly_convex, scaled_on
from dolfin_sand.optimizers.point import Point
from dolfin_sand.result import Optimality
from dolfin_sand.runtime.parallel import Array, Mask, anywhere, everywhere, largest, norm, total
from dolfin_sand.solvers.stopping import ACCURACY, magnitude

# A difference below this share of its terms is rounding.
_CANCELLED = 1e-13
# A penalty this much stiffer than the rest of its row holds a state like a bound, and leaves half
# of the digits.
STIFF = 1e8
# What does not depend on the duals.
_PRIMAL = ("objective", "residual", "values", "derivatives", "_quantities", "_rows")


class LocalModel(Point):
    """A point with its derivatives and its KKT matrices. Everything is collective.

    Raises:
        ConvergenceError: A derivative that is asked for is not finite here.
    """

    @property
    def is_exact(self) -> bool:
        """Whether the model is the problem itself."""
        return self.work.program is not None and self.iterate.penalty is None

    def with_duals(self, adjoint: Array | None = None, **changes: Any) -> "LocalModel":
        """As `moved`, where the state, the control and the smoothing stay."""
        x = self.x if adjoint is None else self.x._replace(adjoint=adjoint)
        other = self.moved(x=x, **changes)
        same = not self.work.limits.count or not {"multipliers", "penalty"} & changes.keys()
        for name in (*_PRIMAL, *("plain", "convex") * same):
            if name in vars(self):
                vars(other)[name] = vars(self)[name]
        return other

    @cached_property
    def derivatives(self) -> KKTVector:
        """J_y, J_u and F."""
        if self.work.program is not None:
            (system, load), (state, control) = self.work.program, self.plain.hessian(self.x)
            control = (control - load.control) * system.free_control
            return KKTVector(state - load.state, control, self.residual)
        with self.assembling() as model:
            gradient = model.gradient(self.x)
        if not everywhere(self.comm, [np.isfinite(part).all() for part in gradient]):
            raise ConvergenceError("the objective has no finite derivative here; smooth its roots")
        return KKTVector(*gradient, self.residual)

    @cached_property
    def multipliers(self) -> Array:
        """Those of the iterate or, at a soft limit, the penalty's force."""
        if self.iterate.penalty is None:
            return self.iterate.multipliers
        return np.where(self.soft, self.penalty_force(self.values), self.iterate.multipliers)

    @cached_property
    def gradient(self) -> KKTVector:
        """∇L, without the forces of the limits."""
        return lagrangian_gradient(self.plain, self.x, self.derivatives)

    @cached_property
    def forced_gradient(self) -> KKTVector:
        """∇L with all forces but those of the control's own box."""
        force = self.multipliers.copy()
        force[self.work.limits.control] = 0.0
        return self.plus_force(self.gradient, force)

    @cached_property
    def reduced_gradient(self) -> KKTVector:
        """The same, as far as the steps that a manifold allows can see it."""
        gradient, manifold = self.forced_gradient, self.work.model.manifold
        if manifold is None:
            return gradient
        held = self.work.limits.of_control(self.iterate.sets.held, len(gradient.control))
        with self.work.stopwatch.phase("solve"):
            own = manifold.reduced(gradient.control, self.plain.free_control & ~held)
        return gradient._replace(control=np.where(manifold.where, own, gradient.control))

    @cached_property
    def plain(self) -> KKTSystem:
        """The matrix without the second derivatives of F, as in the Gauss–Newton method."""
        if self.work.program is not None:
            return self.work.program[0]
        try:
            return self._system(exact=False)
        except ProblemError as error:
            raise ConvergenceError(f"at this iterate: {error}".rstrip(".")) from error

    @cached_property
    def convex(self) -> KKTSystem:
        """The same, shifted until it is convex."""
        with self.work.stopwatch.phase("assemble"):
            if self.work.program is not None:
                return self.plain
            manifold = self.work.model.manifold
            return convexified(
                self.plain if manifold is None else scaled_on(self.plain, manifold, self.x)
            )

    @cached_property
    def exact(self) -> KKTSystem | None:
        """The matrix with the Lagrangian's Hessian; None where that is not finite."""
        try:
            exact = self._system(exact=True) if self.work.model.nonlinear else self.plain
        except ProblemError:
            return None
        if exact is self.convex or is_plainly_convex(exact):
            return exact
        return replace(exact, surrogate=self.convex)

    @cached_property
    def magnitude(self) -> float:
        """The scaled norm of the iterate and the objective's gradient."""
        return magnitude(self.convex, self.x, self.derivatives)

    @cached_property
    def sizes(self) -> Array:
        """What a change of each state's value and of each row counts against; 1 for controls."""
        limits, x, system = self.work.limits, self.x, self.convex
        # The adjoint is left out, as it grows without limit where the limits conflict.
        primal = x._replace(adjoint=0 * x.adjoint)
        floor = ACCURACY**0.5 * magnitude(system, primal, self.derivatives)
        ranges: Array | float = 1.0
        if limits.on_state is not None:
            ranges = limits.on_state.ranges(self.comm, system.state, self.values[limits.state])
            ranges = np.maximum(ranges, floor * system.scaling.unit / system.state.global_size**0.5)
        sizes = np.abs(self.values) + np.abs(limits.box.excess(self.values))
        rows = np.nan_to_num(limits.of_rows(sizes))
        for limited in self.work.model.scalars.constraints:
            gradients = np.nan_to_num(self._quantities.jacobian[limited.rows])
            state, control = self._rows.transposed(gradients.mean(axis=0))
            terms = total(
                self.comm, np.abs(state) @ np.abs(x.state) + np.abs(control * x.control).sum()
            )
            scaled = np.concatenate([system.scaling.state * state, system.control_scale * control])
            rows[limited.rows] += terms + floor * norm(self.comm, scaled)
        return limits.join(1.0, ranges, np.where(rows > 0, rows, 1.0))

    @cached_property
    def errors(self) -> tuple[float, float]:
        """The scaled norms of the infeasibility and of the stationarity, as monitors show them."""
        limits, system, gradient = self.work.limits, self.convex, self.reduced_gradient
        scale, control, excess = system.control_scale, self.x.control, 0.0
        slope = scale * gradient.control
        if limits.on_control is not None:
            slope = (
                control - limits.on_control.proximal(control - scale * slope, scale**-2)
            ) / scale
        if limits.count or limits.on_state:
            broken = self.box.excess(self.values) * self.unpaid(self.multipliers)
            excess = largest(self.comm, np.abs(broken) / self.sizes)
        parts = [system.scaling.state * gradient.state, slope * system.free_control]
        feasibility = norm(self.comm, system.scaling.adjoint * gradient.adjoint)
        stationarity = total(self.comm, [part @ part for part in parts]) ** 0.5
        return float(np.hypot(feasibility, excess * (excess and self.magnitude))), stationarity

    def certificate(self) -> Optimality:
        """The relative residuals of the optimality conditions."""
        work, limits, force = self.work, self.work.limits, self.multipliers
        derivatives = self.plus_force(self.derivatives, force * limits.is_row)
        if work.model.manifold is not None:
            reaction = self.reduced_gradient.control - self.forced_gradient.control
            derivatives = derivatives._replace(control=derivatives.control + reaction)
        on_state = force[limits.state] if limits.on_state else None
        unpaid = np.broadcast_to(self.unpaid(force), len(force))[limits.state]
        with work.stopwatch.phase("solve"):
            found = certificate.measure(
                work.model, self.convex, work.options, self.x, derivatives, on_state, unpaid
            )
        if not limits.count:
            return found
        box, values = limits.box, self.values
        aimed = np.select([force > 0, force < 0], [box.upper, box.lower], values)
        gaps = limits.of_rows(np.abs(values - np.clip(aimed, box.lower, box.upper)) / self.sizes)
        if (risk := work.model.risk) is not None:
            values, force, sizes = map(limits.of_rows, (values, force, self.sizes))
            gap = risk.of(values) - force[risk.rows] @ values[risk.rows]
            gaps[risk.rows] = abs(gap) / (force[risk.rows] @ sizes[risk.rows])
        return replace(found, constraints=float(gaps.max()))

    def change(self, step: KKTVector) -> Array:
        """The linearised change of the limited values."""
        limits = self.work.limits
        state = limits.on_state.change(step) if limits.on_state else 0
        return limits.join(step.control, state, self.row_changes(step))

    def row_changes(self, step: KKTVector) -> Array:
        """Its part for the rows, on all ranks."""
        if not self.work.limits.count:
            return np.zeros(0)
        products = self._rows.times(step.state, step.control)
        return np.asarray(np.nan_to_num(self._quantities.jacobian) @ products)

    def plus_force(self, vector: KKTVector, force: Array, factor: float = 1.0) -> KKTVector:
        """The vector plus a multiple of the transpose of `change` times a force."""
        limits, (state, control, adjoint) = self.work.limits, vector
        if limits.on_control is not None:
            control = control + factor * force[limits.control]
        pulls: list[tuple[Array, ...]] = []
        if limits.on_state is not None:
            pulls.append(limits.on_state.pull_back(force[limits.state]))
        if (rows := limits.of_rows(force)).any():
            pulls.append(self._rows.transposed(self._quantities.slopes(rows)))
        for pull in pulls:
            state, control = state + factor * pull[0], control + factor * pull[1]
        return KKTVector(state, control, adjoint)

    def load(self, system: KKTSystem) -> KKTVector:
        """The right-hand side for the next iterate, rather than for the step.

        It lacks the dense terms times x, whose rounding would drown the rest if they are heavy.
        """
        if self.work.program is not None and system is self.plain:
            return self.work.program[1]
        x, (by_state, by_control, residual) = self.x, self.derivatives
        state, curved = system.sparse.hessian(x)
        control = (curved - by_control) * system.free_control
        if norm(self.comm, control) <= _CANCELLED * norm(self.comm, curved):
            control[:] = 0.0  # Spares a solve with R where the control is eliminated.
        return KKTVector(
            state - by_state, control, system.A @ x.state + system.B @ x.control - residual
        )

    def penalty_piece(
        self, values: Array, earlier: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """The force here, and the stiffness, of the penalty's quadratic piece at these values.

        From an ``earlier`` piece, a value moves by one at most. Jumps between no force and a
        capped one would invite cycles.
        """
        if (penalty := self.iterate.penalty) is None:
            return np.zeros(len(values)), np.zeros(len(values))
        force = self.penalty_force(values)
        stiffness = penalty.weights * ((force != 0) | self.work.limits.fixed)
        stiffness = stiffness * (self.unpaid(force) > 0)
        force = force + stiffness * (self.values - values)
        if earlier is None or self.caps is None:
            return force, stiffness
        jumps = (earlier[1] == 0) & (stiffness == 0) & (force != earlier[0])
        box, side = self.work.limits.box, np.where(earlier[0], earlier[0], force)
        gaps = self.values - np.where(jumps, np.where(side > 0, box.upper, box.lower), 0.0)
        between = self.iterate.multipliers + penalty.weights * gaps
        return np.where(jumps, between, force), np.where(jumps, penalty.weights, stiffness)

    def restricted(
        self, system: KKTSystem, held: Mask, at: Array | None = None, stiffness: Array | None = None
    ) -> KKTSystem:
        """The matrix with some limited values held, and a stiffness: by default the penalty's.

        A held control is no unknown; ``at`` has its value. A held row is an equation, and these
        come last in the low-rank term. A held state gets a `STIFF` penalty.
        """
        limits, size = self.work.limits, system.control.size
        if not limits:
            return system
        stiffness = self.penalty_piece(self.values)[1] if stiffness is None else stiffness
        on_control, on_state = limits.of_control(stiffness, size), stiffness[limits.state]
        if limits.on_state is not None:
            on_state = on_state + STIFF * held[limits.state] / self.convex.scaling.state**2

        def stiffened(W: Block, R: Block) -> tuple[Block, Block]:
            if limits.on_state is not None and anywhere(self.comm, on_state):
                W, R = limits.on_state.penalize(W, R, on_state)
            return W, R.plus_diagonal(on_control) if anywhere(self.comm, on_control) else R

        free = system.free_control & ~limits.of_control(held, size)
        values = 0.0 if at is None else limits.of_control(at, size)
        bounds, added = limits.on_state, None
        if bounds is None:
            added = Stiffness(None, np.zeros(0), on_control)
        elif bounds.of_control is None:
            added = Stiffness(bounds.of_state, on_state * bounds.free, on_control)
        sparse, dense = system.sparse.restricted(free, values, stiffened, added), system.low_rank
        roots, equations = np.sqrt(limits.of_rows(stiffness)), limits.of_rows(1.0 * held) > 0
        if roots.any() or equations.any():
            jacobian = self._quantities.jacobian
            columns = [roots[roots > 0] * jacobian[roots > 0].T, jacobian[equations].T]
            signs: list[Array] = [np.ones(np.count_nonzero(roots)), np.zeros(equations.sum())]
            if dense is not None:
                columns, signs = [dense.mixture, *columns], [dense.signs, *signs]
            dense = LowRank(self._rows, np.hstack(columns), np.concatenate(signs))
        return (
            system
            if sparse is system.sparse and dense is system.low_rank
            else sparse.with_low_rank(dense)
        )

    def aimed(
        self, system: KKTSystem, held: Mask, changes: Array, origin: KKTVector | None = None
    ) -> KKTSystem:
        """A `restricted` matrix whose solutions change the held rows by so much.

        With an ``origin``, these and all other dense terms count from there.
        """
        if (dense := system.low_rank) is None:
            return system
        limits = self.work.limits
        offsets = np.zeros(len(dense.signs)) if origin is None else dense.measure(*origin[:2])
        offsets[dense.signs == 0] += limits.of_rows(changes)[limits.of_rows(1.0 * held) > 0]
        return system.with_low_rank(replace(dense, offsets=offsets))

    def row_forces(self, held: Mask, amounts: Array) -> Array:
        """The multipliers of the held rows, from the `Progress.amounts` of such a solve."""
        rows = self.work.limits.of_rows(1.0 * held)
        rows[rows > 0] = amounts[len(amounts) - int(rows.sum()) :]
        return self.work.limits.join(rows=rows)

    @cached_property
    def _quantities(self) -> Quantities:
        with self.assembling() as model:
            return model.scalars.quantities(self.x)

    @cached_property
    def _rows(self) -> DenseRows:
        with self.assembling() as model:
            return model.scalars.rows(self.x)

    def _system(self, exact: bool) -> KKTSystem:
        multipliers = self.work.limits.of_rows(self.multipliers)
        with self.assembling() as model:
            return model.system(self.x, exact, multipliers)
