"""Solves with a Hessian that has a dense term of low rank, by solves with the sparse rest."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from dolfin_sand.errors import ConvergenceError
from dolfin_sand.kkt.low_rank import LowRank
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.runtime.parallel import Array, norm
from dolfin_sand.solvers.refinement import Progress
from dolfin_sand.solvers.row_basis import RowBasis, absorbed, force
from dolfin_sand.solvers.stopping import ACCURACY, EPSILON, TARGET, relative_change

# Responses are this accurate, so that two passes reach the default accuracy; for a rough solve,
# no worse than the second.
_FINE, _ROUGH = 1e-4, 1e-2
# If a pass gains less than this factor, their errors add up too much, and they are solved anew.
_SLOW = 0.1
_MOST_PASSES = 8
# Up to this rank, each column gets its response. Beyond, only the combinations that are needed do.
_MOST_COLUMNS = 32
# A share of a vector below this is rounding.
_ROUNDING = 1e-10
# So is a singular value, where the state equation makes one row imply another.
_SINGULAR = 1e-12
# So is a correction that has stopped shrinking below this.
_NOISE = 1e-6


@dataclass
class _Responses:
    """Solutions Z of K Z = U w for some w, which hold for as long as K and U do.

    Attributes:
        accuracy: That of the solves.
        found: Each w in the basis, its Z, and its product with the Schur complement.
    """

    sparse: KKTSystem | None = None
    dense: LowRank | None = None
    basis: Array = field(default_factory=lambda: np.zeros((0, 0)))
    accuracy: float = 1.0
    found: list[tuple[Array, KKTVector, Array]] = field(default_factory=list)


class Bordering:
    """Block elimination on [K U; Uᵀ −S], with iterative refinement. Everything is collective.

    K is the sparse system and U S Uᵀ the low-rank term, with S = diag(±1), or 0 for an equation.
    No method for K ever sees a dense row, and each serves as it is. The small Schur complement
    S + Uᵀ K⁻¹ U is dense, and every rank has it. An equation that others imply is left out.

    Args:
        system: The whole matrix.
        solve: `KKTSolver.solve` for K.
    """

    def __init__(self, system: KKTSystem, solve: Callable[..., Progress]) -> None:
        assert system.low_rank is not None
        self._system, self._sparse, self._dense = system, system.sparse, system.low_rank
        self._solve, kept = solve, system.cache.entry(_Responses)
        if kept.sparse is not self._sparse or not self._dense.has_matrix_of(kept.dense):
            kept.sparse, kept.dense, kept.found = self._sparse, self._dense, []
            kept.basis, kept.accuracy = RowBasis.of(system).independent, 1.0
        self._kept, self._basis = kept, kept.basis

    def solve(
        self,
        rhs: KKTVector,
        guess: KKTVector,
        objective: Callable[[KKTVector], float] | None,
        forcing: float,
        reduction: float | None,
    ) -> Progress:
        """As `KKTSolver.solve`."""
        system, dense, kept, whole = self._system, self._dense, self._kept, Progress(guess)
        goal = forcing if reduction is None else reduction
        accuracy = float(np.clip(goal, _FINE, _ROUGH))
        if not (known := kept.accuracy <= accuracy):
            kept.found, kept.accuracy = [], accuracy
        amounts, previous = (
            absorbed(system, self._basis, rhs.plus(self._sparse @ guess, -1.0)),
            np.inf,
        )
        for attempt in range(_MOST_PASSES):
            load = rhs.plus(force(system, amounts), -1.0)
            if final := goal >= accuracy or known or attempt:
                step = self._solve(load, whole.x, objective, forcing=forcing, reduction=reduction)
            else:
                step = self._solve(load, whole.x, forcing=accuracy)
            _append(whole, step)
            if step.failure is not None:
                return whole
            gap = dense.measure(step.x.state, step.x.control) - dense.signs * amounts
            try:
                change, correction = self._correction(self._basis.T @ (gap - dense.offsets), guess)
            except ConvergenceError as error:
                return replace(whole, failure=str(error))
            whole.x = step.x.plus(correction, -1.0)
            amounts = whole.amounts = amounts + self._basis @ change
            size = self._share(correction, whole.x)
            allowed = max(TARGET, goal and goal * self._share(whole.x.plus(guess, -1.0), whole.x))
            rate = max(kept.accuracy, size / previous)
            # A correction beyond the whole step shows that the sparse solve covered far more.
            is_done = size * min(rate, 1.0) <= allowed or (rate > _SLOW and size <= _NOISE)
            if final and (is_done or self._is_rounding(correction, amounts)):
                # What the forces cancel in the right-hand side leaves its rounding behind.
                noise = EPSILON * self._load(amounts) / (self._length(whole.x) or np.inf)
                return replace(whole, noise=max(whole.noise, noise * (ACCURACY < noise < _ROUGH)))
            if rate > _SLOW:
                kept.found, kept.accuracy = [], kept.accuracy * _FINE
            previous = np.inf if rate > _SLOW else size or np.inf
        return replace(whole, failure="the refinement for the dense terms did not converge")

    def _correction(self, gap: Array, like: KKTVector) -> tuple[Array, KKTVector]:
        """The w with (S + Uᵀ K⁻¹ U) w = gap, and K⁻¹ U w. For a high rank this is GCR."""
        found, rank = self._kept.found, len(gap)
        while True:
            tried, images = (
                np.reshape([f[i] for f in found], (len(found), rank)).T for i in (0, 2)
            )
            weights = _least_squares(images, gap)
            left = gap - images @ weights
            if len(found) == rank:
                break
            if rank <= _MOST_COLUMNS:
                left = np.eye(rank)[len(found)]
            elif np.linalg.norm(left) <= self._kept.accuracy * np.linalg.norm(tried @ weights):
                break
            direction = left - tried @ (tried.T @ left)
            if (length := np.linalg.norm(direction)) <= _ROUNDING * np.linalg.norm(left):
                break
            self._respond(direction / length)
        correction = like.zeros()
        for weight, (_, response, _) in zip(weights, found, strict=True):
            correction = correction.plus(response, weight)
        return tried @ weights, correction

    def _respond(self, direction: Array) -> None:
        amounts, dense = self._basis @ direction, self._dense
        load = force(self._system, amounts)
        progress = self._solve(load, load.zeros(), forcing=self._kept.accuracy)
        if progress.failure is not None:
            raise ConvergenceError(f"{progress.failure}, in the solve for a dense term")
        image = dense.signs * amounts + dense.measure(progress.x.state, progress.x.control)
        self._kept.found.append((direction, progress.x, self._basis.T @ image))

    def _is_rounding(self, change: KKTVector, amounts: Array) -> bool:
        """Whether a change is lost in the equations' forces, as where these leave no freedom."""
        return self._length(change) <= 1e3 * EPSILON * self._load(
            amounts * (self._dense.signs == 0)
        )

    def _share(self, change: KKTVector, x: KKTVector) -> float:
        """Like `relative_change`, but it may exceed one."""
        by_field = relative_change(self._sparse, x, x.plus(change))
        return max(by_field, self._length(change) / (self._length(x) or np.inf))

    def _length(self, x: KKTVector) -> float:
        system = self._sparse
        scaled = x.state / system.scaling.state, x.control / system.control_scale
        return norm(system.comm, np.concatenate(scaled))

    def _load(self, amounts: Array) -> float:
        """The norm of U w that is dual to `_length`."""
        system, (state, control, _) = self._sparse, force(self._system, amounts)
        scaled = state * system.scaling.state, control * system.control_scale
        return norm(system.comm, np.concatenate(scaled))


def _least_squares(matrix: Array, target: Array) -> Array:
    """With columns of unit length, so that no column counts as rounding for its units."""
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1.0
    return np.linalg.lstsq(matrix / lengths, target, _SINGULAR)[0] / lengths


def _append(whole: Progress, step: Progress) -> None:
    later = step.history[bool(whole.history) :]
    whole.history += [replace(e, iteration=whole.iterations + e.iteration) for e in later]
    whole.x, whole.iterations, whole.noise = step.x, whole.iterations + step.iterations, step.noise
    whole.failure, whole.out_of_iterations = step.failure, step.out_of_iterations
