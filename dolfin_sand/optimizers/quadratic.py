"""Convex linear-quadratic problems, whose matrix shows whether they have exactly one minimum."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from dolfin_sand.errors import NoStateError, ProblemError
from dolfin_sand.kkt.curvature import Curvature
from dolfin_sand.kkt.model import derivatives_at
from dolfin_sand.kkt.system import KKTVector
from dolfin_sand.optimizers.hessians.convexity import convexified
from dolfin_sand.optimizers.hessians.projected_cg import negative_curvature
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.point import Workspace
from dolfin_sand.runtime import interrupts
from dolfin_sand.runtime.parallel import anywhere, everywhere
from dolfin_sand.solvers.floating import floating_source, is_suspiciously_large
from dolfin_sand.solvers.wellposedness import UNBOUNDED


def with_program(work: Workspace, x: KKTVector) -> Workspace:
    """The workspace with its `program`, if the problem is one. Collective.

    It is none where only its limits may keep the quadratic from falling.
    """
    model, box = work.model, work.limits.on_control
    if model.nonlinear:
        return work
    with work.stopwatch.phase("assemble"):
        system = model.system(x)
        if work.limits.count and anywhere(model.comm, system.unregularized):
            return work
        if (work.limits.count or box) and system.curvature == Curvature.INDEFINITE:
            enclosed = box and everywhere(model.comm, np.isfinite(box.widths)[system.free_control])
            if work.limits.count or enclosed:
                return work
        state, control, residual = derivatives_at(model, x.zeros())
    for name, parts in (("objective", (state, control)), ("residual", (residual,))):
        if not everywhere(model.comm, [np.isfinite(part).all() for part in parts]):
            raise ProblemError(
                f"The data of the {name} evaluate to NaN or infinity. Look for a division by "
                "zero, or a root or logarithm of a negative number."
            )
    return replace(work, program=(system, KKTVector(-state, -control, -residual)))


def require_minimum(work: Workspace, *, unique: bool) -> None:
    """Refuse a program that falls without limit, or has many minima. Collective."""
    if work.program is None or work.solver.is_certified(system := work.program[0]):
        return
    indefinite = system.curvature == Curvature.INDEFINITE
    # The solver's probe finds the negative eigenvalues nearest to zero, and this the furthest.
    if indefinite and negative_curvature(system, convexified(system), work) is not None:
        raise ProblemError(UNBOUNDED)
    # Limits may make a solution unique, so that is checked again where it lies.
    if unique and (indefinite or not work.limits):
        work.solver.certify(system)


def require_sound(solution: LocalModel) -> None:
    """Refuse a program's solution that is one of many, or stems from a zero pivot. Collective."""
    system = solution.plain
    if solution.work.limits and system.curvature != Curvature.POSITIVE:
        solution.work.solver.certify(solution.restricted(system, solution.iterate.sets.held))
    if is_suspiciously_large(system, solution.x):
        refuse_floating_source(solution)


@contextmanager
def explaining_refusals(local: LocalModel) -> Iterator[None]:
    """Let a source that nothing balances be the error, where it has caused another."""
    try:
        yield
    except NoStateError:
        raise
    except ProblemError:
        refuse_floating_source(local)
        raise


def refuse_floating_source(local: LocalModel) -> None:
    """Raise an error if a program's state equation has no solution. Collective."""
    if (program := local.work.program) is None or interrupts.requested(local.comm):
        return
    if (cause := floating_source(program[0], program[1].adjoint)) is not None:
        raise NoStateError(f"The state equation has no solution: {cause}.")
