"""The parts for a problem with a shape or a risk, which a bordered KKT matrix cannot express."""

import numpy as np

from dolfin_sand.errors import ProblemError
from dolfin_sand.optimizers.krylov.trust_region import names_kkt_method, subspace_parts
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.parts import Cause, Parts, Stall
from dolfin_sand.optimizers.strategy import Exchange, Strategy
from dolfin_sand.runtime import interrupts
from dolfin_sand.runtime.parallel import anywhere


class SubspaceStrategy(Strategy):
    """One pair of parts serves throughout. The state's bounds are soft, and kinks are smoothed."""

    def preset(self) -> Exchange:
        work, local, options = self._work, self._first, self._options
        wrong = {
            "optimizer": self._is_reduced,
            "globalization": self._chosen == "line_search",
            "preconditioner": names_kkt_method(options),
        }
        for name in (name for name, is_wrong in wrong.items() if is_wrong):
            raise ProblemError(
                f"A Shape or a risk is solved by a trust region in the reduced space, and cannot "
                f"take this -{options.prefix}{name}. Drop it; -{options.prefix}preconditioner "
                "iterative and direct still choose between multigrid and factors."
            )
        parts = subspace_parts(work, local.iterate.damping if work.model.manifold else None)
        if anywhere(local.comm, self._limits.is_state):
            local = parts.globalization.start(local)
            local = self._softened(local, self._limits.is_state, "Moreau–Yosida path")
        return parts, local

    def exchange(self, local: LocalModel, parts: Parts, stall: Stall) -> Exchange | None:
        if stall.cause is Cause.FINAL or interrupts.requested(local.comm):
            return None
        if (found := self._smoother(local, parts, stall)) is not None:
            self._journal.note(str(stall).split(". ")[0], *found)
        self._short_steps = 0
        return found or ((parts, local) if stall.cause is Cause.SHORT_STEPS else None)

    def _max_short_steps(self, local: LocalModel, parts: Parts) -> float:
        """Only smoothing can help with short steps."""
        return super()._max_short_steps(local, parts) if self._limits.kinks else np.inf

    def _lies_above_start(self, solution: LocalModel) -> bool:
        """Every step has descended."""
        return False
