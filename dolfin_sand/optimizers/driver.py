"""The optimiser's only loop."""

from dolfin_sand.errors import ConvergenceError
from dolfin_sand.optimizers import quadratic
from dolfin_sand.optimizers.budget import Budget
from dolfin_sand.optimizers.convergence import StoppingTest
from dolfin_sand.optimizers.iterate import Iterate
from dolfin_sand.optimizers.journal import Journal, Watcher
from dolfin_sand.optimizers.krylov.strategy import SubspaceStrategy
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.outcome import Outcome, failed, succeeded
from dolfin_sand.optimizers.parts import Stall
from dolfin_sand.optimizers.point import Workspace
from dolfin_sand.optimizers.strategy import Strategy
from dolfin_sand.runtime import interrupts


def optimize(
    work: Workspace,
    start: Iterate,
    *,
    warm: bool = False,
    watcher: Watcher | None = None,
    budget: Budget | None = None,
) -> Outcome:
    """Go from an iterate to a certified minimum, or say why that failed. Collective.

    Args:
        work: The problem, with its solver and its options.
        start: The first iterate.
        warm: Whether that comes with the multipliers of a solve.
        watcher: Sees each step, and may stop the solve.
        budget: When it is spent, the outcome is the best point so far.

    Raises:
        ProblemError: There is no state or no minimum, the constraints conflict, or the options do
            not suit the problem.
    """
    work.solver.iterations = 0
    first = LocalModel(quadratic.with_program(work, start.x), start)
    with (
        Journal(first, watcher, budget) as journal,
        quadratic.explaining_refusals(first),
        interrupts.until(journal.budget.deadline),
    ):
        journal.budget.note(first)
        kind = Strategy if work.model.manifold is work.model.risk is None else SubspaceStrategy
        strategy, test = kind(first, journal, warm=warm), StoppingTest(journal)
        parts, local, is_new = None, first, True
        while True:
            try:
                if parts is None:
                    parts, local = strategy.preset()
                step = parts.start(local) if is_new else parts.step(local)
                local, is_new = step.local, False
                journal.record(step, parts)
                strategy.watch(step, parts)
                target = strategy.target(local)
                if (solution := test.solution(step, parts, target)) is None:
                    journal.require_more_steps(parts)
                elif following := strategy.beyond(solution, parts):
                    (parts, local), is_new = following, True
                else:
                    return succeeded(solution, test.optimality, test.noise, journal)
            except ConvergenceError as error:
                # The traceback would keep the matrices of that step, and this frame, alive.
                stall = Stall.caused_by(error.with_traceback(None))
                if not (following := parts and strategy.exchange(local, parts, stall)):
                    return failed(local, stall, first, journal)
                (parts, local), is_new = following, True
