"""What the strategy measures on the operators. Everything is collective."""

import numpy as np

from dolfin_sand.optimizers.iterate import Smoothing
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.runtime.parallel import anywhere, dot, largest, norm, random_vector
from dolfin_sand.simulation.feasibility import Feasibility
from dolfin_sand.solvers.stopping import ACCURACY, EPSILON

# Each row costs moving asymptotes an adjoint and a dense gradient.
_MOST_ROWS = 10


def control_changes_operator(local: LocalModel) -> bool:
    """Whether the control acts as a coefficient, so that states far off the equation mislead.

    That shows in a mixed second difference of F. A coefficient may also act through a state of its
    own, as a density does through a filter; then F is curved in the state, and J is not.
    """
    model, comm, x = local.work.model, local.comm, local.x
    if model.is_time_step or not model.nonlinear:
        return False
    state, control = (
        ACCURACY**0.5 * (largest(comm, np.abs(part)) or 1.0) * (2 + random_vector(comm, len(part)))
        for part in x[:2]
    )
    # A root of zero has no derivative, but any smoothing of it shows the same structure.
    roots = Smoothing(1.0, np.inf, 1.0 * model.kinks.is_root)
    local = local.moved(smoothing=roots) if model.kinks.is_root.any() else local
    with local.assembling():
        system = model.linearization(x)
        state, control = state * system.free_state, control * system.free_control
        F = {
            (a, b): model.residual(
                x._replace(state=x.state + a * state, control=x.control + b * control)
            )
            for a, b in ((1, 0), (0, 1), (1, 1), (2, 0))
        }
    rounding = 1e3 * EPSILON * norm(comm, system.A.diagonal() * (np.abs(x.state) + state))
    # A zero control gives the probe no unit, so a law such as exp(u) may overflow under it.
    with np.errstate(over="ignore", invalid="ignore"):
        rounding += 1e3 * EPSILON * sum(norm(comm, part) for part in F.values())
        if not norm(comm, F[1, 1] - F[1, 0] - F[0, 1] + local.residual) <= rounding < np.inf:
            return True
    is_linear = model.constraints.control is not None and not anywhere(comm, system.W.diagonal())
    return is_linear and norm(comm, F[2, 0] - 2 * F[1, 0] + local.residual) > rounding


def are_densities(local: LocalModel) -> bool:
    """Whether coefficients lie in a box, and no misfit and regularisation hold them inside it.

    Most of them then end on a bound, and a convex Hessian knows nothing of their curvature.
    """
    limits, box, system = local.work.limits, local.work.limits.on_control, local.plain
    if box is None or limits.on_state or limits.kinks or limits.count > _MOST_ROWS:
        return False
    if anywhere(local.comm, system.free_control & (np.isinf(box.widths) | (box.sparsity > 0))):
        return False
    is_misfit = anywhere(local.comm, system.W.diagonal()) or system.low_rank is not None
    lacks_own_cost = system.C is not None or anywhere(local.comm, system.unregularized)
    return not is_misfit or (limits.count > 0 and lacks_own_cost)


def needs_barrier(local: LocalModel) -> bool:
    """Whether some controls cost nothing, so that active sets would have nothing to go by."""
    limits, box = local.work.limits, local.work.limits.on_control
    if not limits.has_inequalities or local.work.model.kinks.is_root.any():
        return False
    if not anywhere(local.comm, local.plain.unregularized):
        return False
    return not local.is_exact or (box is not None and anywhere(local.comm, np.isfinite(box.widths)))


def lies_above(solution: LocalModel, start: LocalModel, *, was_plain: bool) -> bool:
    """Whether the control of ``start`` is admissible, and better than the solution's.

    If the start has no state yet, that takes a forward solve. It is spared where J has fallen even
    from the start as it is, as the misfit from a target does; in a time step; and where full steps
    (``was_plain``) have solved a problem without limits whose control is no coefficient.
    """
    work, comm, after = solution.work, solution.comm, solution.moved(smoothing=None, penalty=None)
    if solution.iterate.smoothing is None:
        after.objective = solution.objective
    before = start.moved(smoothing=None, penalty=None)
    if not before.objective + before.extra <= after.objective + after.extra:
        return False
    system = solution.convex
    terms = norm(comm, system.scaling.adjoint * (system.A @ before.x.state))
    if norm(comm, system.scaling.adjoint * before.residual) > ACCURACY * terms:
        is_harmless = was_plain and not work.limits and not control_changes_operator(start)
        if work.model.is_time_step or is_harmless:
            return False
        with work.stopwatch.phase("solve"):
            x = Feasibility(work.model, work.options).from_afar(before.x)
        if x is None:
            return False
        before = before.moved(x=x)
    if anywhere(comm, work.limits.box.excess(before.values)):
        return False
    # Both points are only nearly feasible, which shifts each objective by about p · F.
    shift = sum(abs(dot(comm, solution.x.adjoint, point.residual)) for point in (before, after))
    rise = before.objective_change(after) + after.extra - before.extra
    return rise > 10 * shift + ACCURACY * abs(system.energy(solution.x))
