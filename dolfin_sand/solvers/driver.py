"""The solver of KKT systems: one outer KSP, and the methods that take turns in it."""

import math
from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfin_sand.errors import ConvergenceError
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.options import Options
from dolfin_sand.solvers import wellposedness
from dolfin_sand.solvers.method import Method
from dolfin_sand.solvers.refinement import Progress, Refinement
from dolfin_sand.solvers.selection import candidates
from dolfin_sand.timing import Stopwatch

# Stands in the KSP while the user has set no tolerance, so that setting one shows.
_UNSET_RTOL = 1.1e-16
_LAST_PATIENCE = 1000


class KKTSolver:
    """Solves KKT systems, and keeps its set-up for as long as the system and the options hold.

    The options must be active during every call. Everything is collective.

    Attributes:
        ksp: The outer solver; the same object throughout.
    """

    def __init__(self, comm: MPI.Comm, options: Options, stopwatch: Stopwatch) -> None:
        self._options, self._stopwatch = options, stopwatch
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(options.prefix)
        self.ksp.setTolerances(rtol=_UNSET_RTOL)
        self._default_max_it = self.ksp.getTolerances()[3]
        self._method: Method | None = None
        self._fallbacks: list[type[Method]] = []
        self._abandoned: list[str] = []
        self._snapshot: dict[str, str] = {}
        self._types = self._current_types()
        self._certified = False

    @property
    def description(self) -> str:
        """A line that says what ran."""
        if self._method is None:
            return "none"
        line = self._method.description
        if self.ksp.getType() != "preonly":
            line = f"{self.ksp.getType()} + {line}"
        return f"{line}, after {' and '.join(self._abandoned)} stalled" if self._abandoned else line

    def solve(
        self,
        system: KKTSystem,
        rhs: KKTVector,
        guess: KKTVector,
        objective: Callable[[KKTVector], float],
    ) -> Progress:
        """Solve to the user's tolerance, or else to the default accuracy.

        Raises:
            ProblemError: The system has no unique minimum, or the options do not suit it.
        """
        with self._stopwatch.phase("setup"):
            rhs = wellposedness.consistent_rhs(system, rhs)
            self.prepare(system)
        progress = Progress(guess)
        try:
            if not self._certified:
                wellposedness.require_strict_minimum(system, self._probe)
                self._certified = True
            rtol = self.ksp.getTolerances()[0]
            self._advance(rhs, progress, None if rtol == _UNSET_RTOL else rtol, objective)
        except ConvergenceError as error:
            progress.failure = str(error)
        return progress

    def destroy(self) -> None:
        """Free the KSP and all inner solvers."""
        self._method = None
        self.ksp.destroy()

    def _current_types(self) -> dict[str, str | None]:
        return {"ksp_type": self.ksp.getType(), "pc_type": self.ksp.getPC().getType()}

    def prepare(self, system: KKTSystem) -> Method:
        """Set up the first method for this system, unless that is done, and return it."""
        options = self._options
        for key, value in self._current_types().items():
            if value is not None and value != self._types[key]:
                options.adopt(key, value)
        snapshot = options.snapshot()
        if self._method and self._method.system is system and snapshot == self._snapshot:
            return self._method
        if "ksp_rtol" in self._snapshot.keys() - snapshot.keys():
            self.ksp.setTolerances(rtol=_UNSET_RTOL)
        self._method, self._abandoned, self._snapshot = None, [], snapshot
        self._certified = False
        wellposedness.require_enough_equations(system)
        self._fallbacks = candidates(system, options)
        return self._install_next(system)

    def _install_next(self, system: KKTSystem) -> Method:
        self._method = None
        pc = PETSc.PC().create(self.ksp.comm)
        pc.setOptionsPrefix(self._options.prefix)
        self.ksp.reset()
        self.ksp.setPC(pc)
        self.ksp.setType("preonly")
        PETSc.garbage_cleanup(self.ksp.comm)
        self._options.clear_defaults()
        try:
            method = self._fallbacks.pop(0)(system, self._options)
            method.install(self.ksp)
            self.ksp.setUp()
        finally:
            self._types = self._current_types()
        self._method = method
        return method

    def _advance(
        self,
        rhs: KKTVector,
        progress: Progress,
        rtol: float | None,
        objective: Callable[[KKTVector], float] | None,
    ) -> None:
        """Run the current method, then stronger ones for as long as it fails."""
        last_resort = False
        while True:
            method, max_it = self._method, self.ksp.getTolerances()[3]
            assert method is not None
            patience: float = method.patience
            if last_resort:
                patience = _LAST_PATIENCE if max_it == self._default_max_it else math.inf
            with self._stopwatch.phase("solve"):
                refinement = Refinement(self.ksp, method.formulation, rhs, progress)
                if rtol is None:
                    refinement.to_accuracy(objective, patience)
                else:
                    refinement.to_tolerance(rtol, patience)
            if progress.failure is None or progress.iterations >= max_it or last_resort:
                return
            failed = method.description
            with self._stopwatch.phase("setup"):
                if not method.strengthen():
                    if not self._fallbacks:
                        last_resort = True
                        continue
                    self._install_next(method.system)
            self._abandoned.append(failed)

    def _probe(self, rhs: KKTVector) -> KKTVector:
        progress = Progress(KKTVector(*map(np.zeros_like, rhs)))
        self._advance(rhs, progress, 1e-13, None)
        if progress.failure is not None:
            raise ConvergenceError(
                f"{progress.failure}, in the check that the optimum is unique; the objective "
                "alone does not show that"
            )
        return progress.x
