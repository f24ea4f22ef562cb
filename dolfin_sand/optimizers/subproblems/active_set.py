"""The primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002), one solve at a time."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dolfin_sand.errors import NoStateError
from dolfin_sand.kkt.constraints import Box
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.optimizers.iterate import Iterate
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.parts import Cause, Direction, Stall, Subproblem
from dolfin_sand.optimizers.point import Workspace
from dolfin_sand.optimizers.sets import ActiveSets
from dolfin_sand.runtime.parallel import Array, Mask, anywhere, largest, norm, total
from dolfin_sand.solvers.refinement import Progress
from dolfin_sand.solvers.row_basis import RowBasis
from dolfin_sand.solvers.stopping import TARGET

# The rounding in a multiplier or a row, relative to the terms in it.
_ROUNDING = 1e-13


@dataclass
class _Search:
    """The passes with one matrix: what to try next, and the best that they have reached."""

    system: KKTSystem | None
    sets: ActiveSets
    guess: KKTVector
    penalty: tuple[Array, Array]
    fewest: float = np.inf
    least: float = np.inf
    stalled: int = 0
    tried: Mask | bool = False
    is_frozen: bool = False


class ActiveSet(Subproblem):
    """Holds the predicted limits, solves for the rest, and predicts anew. All is collective.

    A state cannot be held, so its bounds are left out.
    """

    _search: _Search

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self.name = "active set" * bool(work.limits)

    def start(self, local: LocalModel) -> LocalModel:
        limits, iterate = self.work.limits, local.iterate
        self._box = box = limits.without(local.soft | limits.is_state)
        marks = np.where(box.lower == box.upper, 1, iterate.sets.marks(box, iterate.multipliers))
        sets = ActiveSets.marked(box, local.values, marks * ~limits.is_state)
        self._search = _Search(None, sets, local.x, local.penalty_piece(local.values))
        forces = iterate.multipliers * (local.soft | ~limits.is_state)
        return local.with_duals(sets=sets, multipliers=forces) if limits else local

    def direction(self, local: LocalModel, system: KKTSystem, forcing: float) -> Direction:
        limits, options = self.work.limits, self.work.options
        if self._search.system is not system:
            self._search = _Search(
                system, local.iterate.sets, local.x, local.penalty_piece(local.values)
            )
        search, most = self._search, options.integer("active_set_max_stalls")
        if search.stalled >= most and local.iterate.penalty is not None and not search.is_frozen:
            # The penalty's present piece gives a direction of descent, if a shorter one.
            piece = local.penalty_piece(local.values)
            search = self._search = _Search(
                system, local.iterate.sets, local.x, piece, is_frozen=True
            )
        # An interior iterate is still there to go on from, so its sets get one try fewer.
        if search.stalled + bool(local.iterate.barrier) >= most:
            raise Stall(Cause.CYCLING, "the active sets did not settle")
        sets, penalty = search.sets, search.penalty
        at = np.where(sets.held, sets.low, 0.0)
        matrix = local.restricted(system, sets.held, at, penalty[1])
        # While the sets may still change, a rough solve will do.
        rough = max(forcing, options.number("max_forcing")) if limits.has_inequalities else forcing
        for accuracy in dict.fromkeys([rough, forcing]):
            progress, values, multipliers = self._solve(local, system, matrix, at, accuracy)
            search.guess, pull = progress.x, self._pull(local, matrix, values, multipliers)
            following, release = sets.following(self._box, values, pull)
            residual, settled = self._distance(local, system, values, release)
            if not settled:
                break
        if local.iterate.barrier is not None and limits.on_state is not None:
            excess = local.box.excess(values) * limits.is_state * ~local.soft
            if anywhere(local.comm, np.abs(excess) > TARGET**1.5 * local.sizes):
                raise Stall(Cause.CYCLING, "the state's bounds are needed after all")
        changes = following.differences(local.comm, sets)
        if not settled:
            search.penalty = penalty if search.is_frozen else local.penalty_piece(values, penalty)
            changes += int(total(local.comm, search.penalty[1] != penalty[1]))
            share = options.number("active_set_progress")
            search.stalled += changes > share * search.fewest and residual > share * search.least
            search.fewest, search.least = min(search.fewest, changes), min(search.least, residual)
            rows = following.held & ~sets.held & limits.is_row & np.logical_not(search.tried)
            if limits.count and anywhere(local.comm, rows):
                # One new row moves every dof, so progress is measured anew from the next pass.
                search.fewest, search.least, search.tried = np.inf, np.inf, rows | search.tried
            search.sets = self._refined(system, following, multipliers, residual)
        control = progress.x.control
        if limits.on_control is not None:
            control = np.clip(control, sets.low[limits.control], sets.high[limits.control])
        goal = progress.x._replace(control=control)
        # A row's multiplier is exactly zero where it is released.
        multipliers = np.where(local.soft, local.iterate.multipliers, multipliers)
        multipliers[limits.is_row & (release != 0)] = 0.0
        end = replace(
            local.iterate, x=goal, multipliers=multipliers, sets=search.sets, barrier=None
        )
        step = goal.plus(local.x, -1.0)
        length = 0.0 if settled else norm(local.comm, step.control / system.control_scale)
        return Direction(
            step=step,
            along=partial(_between, local, end),
            system=matrix,
            energy=partial(_energy, local, system, step, penalty[1]),
            forces=np.abs(multipliers),
            held=sets.held,
            penalty=penalty,
            unsettled=0.0 if settled else max(residual / length, TARGET) if length else np.inf,
            changes=changes,
            residual=residual,
            progress=replace(progress, objective=None) if limits else progress,
        )

    def _solve(
        self, local: LocalModel, system: KKTSystem, matrix: KKTSystem, at: Array, forcing: float
    ) -> tuple[Progress, Array, Array]:
        """The minimiser on the present sets, with its limited values and their multipliers."""
        work, limits = self.work, self.work.limits
        sets, guess = self._search.sets, self._search.guess
        solve = partial(work.solver.solve, forcing=forcing)
        objective = work.model.objective if local.is_exact and not forcing else None
        load, sparse = local.load(system), system.sparse
        if not limits:
            matrix = local.aimed(matrix, sets.held, at, local.x)
            progress = solve(matrix, load, guess, objective, persistent=system.surrogate is None)
            if progress.failure is not None:
                raise Stall.of(progress, local)
            return progress, at, at
        offset = guess.zeros()._replace(control=limits.of_control(at, len(guess.control)))
        origin, stiffness = local.x.plus(offset, -1.0), self._search.penalty[1] * limits.is_state
        force = self._search.penalty[0] + sets.slope(self._box)
        pull = force if local.iterate.penalty is None else force - stiffness * local.change(origin)
        rhs = local.plus_force(load.plus(sparse @ offset, -1.0), pull, -1.0)
        try:
            progress = solve(
                local.aimed(matrix, sets.held, at - local.values, origin),
                rhs._replace(control=rhs.control * matrix.free_control),
                guess._replace(control=guess.control * matrix.free_control),
                objective and (lambda x: objective(x.plus(offset))),
                persistent=matrix is system and system.surrogate is None,
            )
        except NoStateError as error:
            # Holding controls can leave the state equation without a solution.
            if matrix.sparse is sparse:
                raise
            raise Stall(Cause.CONFLICT, str(error)) from error
        if progress.failure is not None:
            raise Stall.of(progress, local)
        x = progress.x.plus(offset)
        moved = local.change(x.plus(local.x, -1.0))
        defect = local.plus_force(
            load.plus(sparse @ x, -1.0), force + stiffness * moved, -1.0
        ).control
        if matrix.low_rank is not None:
            defect = defect - matrix.low_rank.force(progress.amounts)[1]
        values = local.values + moved
        values[limits.control] = x.control[limits.control]
        force += local.row_forces(sets.held, progress.amounts) + sets.held * limits.join(defect)
        return replace(progress, x=x), values, force

    def _pull(self, local: LocalModel, matrix: KKTSystem, values: Array, forces: Array) -> Array:
        """The multipliers; or, where held limits contradict each other, how these would diverge."""
        limits, sets = self.work.limits, self._search.sets
        if not limits.count:
            return forces
        gaps = np.where(sets.held & limits.is_row, values - sets.low, 0.0)
        gaps *= np.abs(gaps) > TARGET**1.5 * (local.sizes + np.abs(values - local.values))
        if not anywhere(local.comm, gaps):
            return forces
        pull = np.zeros(limits.size)
        for combination in RowBasis.of(matrix).redundant.T:
            rows = local.row_forces(sets.held, combination)
            rows *= np.abs(rows) * local.sizes > TARGET * largest(
                local.comm, np.abs(rows) * local.sizes
            )
            pull += np.sign(total(local.comm, rows * gaps)) * rows
        by_state, by_control, _ = local.plus_force(local.x.zeros(), pull)
        is_single = total(local.comm, pull != 0) <= total(local.comm, gaps != 0)
        if is_single and not anywhere(local.comm, [by_state.any(), by_control.any()]):
            # A row without a gradient says nothing yet, and any step may give it one.
            return forces
        pull -= sets.held * limits.join(by_control)
        pull *= (1 + largest(local.comm, self._box.sparsity)) / _ROUNDING
        if not anywhere(local.comm, sets.following(self._box, values, pull)[1]):
            raise Stall(Cause.CONFLICT, "the linearised constraints contradict each other")
        return np.where(pull, pull, forces)

    def _distance(
        self, local: LocalModel, system: KKTSystem, values: Array, release: Array
    ) -> tuple[float, bool]:
        """How far the changes of the sets would move the solution, and whether that is negligible.

        Values on the very edge of a set may change sides for ever by rounding alone.
        """
        limits, comm, sets, x = self.work.limits, local.comm, self._search.sets, self._search.guess
        if not limits:
            return 0.0, True
        scale, excess = system.control_scale, values - np.clip(values, sets.low, sets.high)
        excess *= ~sets.held
        pushed = local.plus_force(x.zeros(), release)
        move = limits.of_control(excess, len(scale)) / scale + scale * pushed.control
        size, pushed_state = (
            norm(comm, x.control / scale),
            norm(comm, system.scaling.state * pushed.state),
        )
        fields = [field.indices for field in system.control.fields]
        settled = all(
            [norm(comm, move[f]) <= TARGET * norm(comm, (x.control / scale)[f]) for f in fields]
        )
        if not system.for_preconditioner.mass_regularization or _has_unregularized(system):
            # Here dofs that are released together move much further than each would alone.
            driving = norm(comm, scale * (system.B.T @ x.adjoint))
            settled &= norm(comm, scale * pushed.control) <= TARGET * driving + _ROUNDING * size
        missed = 0.0
        if local.iterate.penalty is not None and not self._search.is_frozen:
            # A soft limit that changes sides is missed by as much as its two pieces differ.
            now, then = local.penalty_piece(values), self._search.penalty
            gaps = (now[0] - then[0] + (now[1] - then[1]) * (values - local.values))[local.soft]
            gaps /= (local.iterate.penalty.weights * local.sizes)[local.soft]
            missed = max(largest(comm, np.abs(gaps)), 0.0)
            settled &= missed <= TARGET**1.5
        if limits.count:
            sizes = local.sizes + np.abs(values)
            exceeded = largest(comm, np.abs(excess * limits.is_row) / sizes)
            missed = max(missed, exceeded)
            settled &= exceeded <= _ROUNDING and pushed_state <= TARGET * size
        return float(np.linalg.norm([norm(comm, move), pushed_state, missed * size])), settled

    def _refined(
        self, system: KKTSystem, sets: ActiveSets, multipliers: Array, residual: float
    ) -> ActiveSets:
        """Near the solution, the sets of the best control for the present adjoint.

        The mass matrix couples neighbours, so a change at one dof can entail one at the next. Whole
        KKT solves would otherwise go into finding that out.
        """
        limits, system, control = (
            self.work.limits,
            system.for_preconditioner,
            self._search.guess.control,
        )
        near = self.work.options.number("active_set_near")
        if (
            limits.on_control is None
            or not system.mass_regularization
            or _has_unregularized(system)
        ):
            return sets
        if residual >= near * norm(system.comm, control / system.control_scale):
            return sets
        best = _projected(system, limits.on_control, control, multipliers[limits.control])
        found = ActiveSets.around(limits.on_control, best, limits.on_control.at_corners(best))
        low, high = sets.low.copy(), sets.high.copy()
        low[limits.control], high[limits.control] = found.low, found.high
        return ActiveSets(low, high)


def _projected(system: KKTSystem, box: Box, control: Array, multipliers: Array) -> Array:
    """Minimise in the control alone, by accelerated projected gradients (Nesterov, 1983)."""
    low, high = system.R_spectrum
    # The spectrum is estimated from inside. Each 1 / root steps reduce the error by e.
    curvature, root = 1.1 * high / system.control_scale**2, np.sqrt(max(low, 0.01) / high)
    load, best, ahead = multipliers + system.R @ control, control, control
    for _ in range(round(-0.4 * np.log(TARGET) / root)):
        previous, best = (
            best,
            box.proximal(ahead + (load - system.R @ ahead) / curvature, curvature),
        )
        ahead = best + (1 - root) / (1 + root) * (best - previous)
    return best


def _between(local: LocalModel, end: Iterate, share: float) -> Iterate:
    if share == 1.0:
        return end
    start = local.iterate
    x = start.x.plus(end.x.plus(start.x, -1.0), share)
    multipliers = start.multipliers + share * (end.multipliers - start.multipliers)
    x = x._replace(control=local.work.model.constraints.clip(x.control))
    return replace(end, x=x, multipliers=multipliers)


def _energy(local: LocalModel, system: KKTSystem, step: KKTVector, stiffness: Array) -> float:
    if local.iterate.penalty is None:
        return system.energy(step)
    return system.energy(step) + total(local.comm, stiffness * local.change(step) ** 2)


def _has_unregularized(system: KKTSystem) -> bool:
    return anywhere(system.comm, system.for_preconditioner.unregularized)
