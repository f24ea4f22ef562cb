"""The problem as a function of its control alone, for other optimisers and samplers."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import cast

from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.analysis.reduced_hessian import ReducedHessian
from dolfin_sand.errors import ConvergenceError, ProblemError, warn
from dolfin_sand.fem.assembly import DataWatch
from dolfin_sand.fem.discretization import Discretization
from dolfin_sand.kkt.constraints import Box
from dolfin_sand.kkt.system import KKTVector
from dolfin_sand.options.database import Options
from dolfin_sand.runtime.parallel import Array, anywhere, everywhere
from dolfin_sand.simulation.forward import Forward
from dolfin_sand.simulation.reduced_gradient import with_adjoint

type Vector = PETSc.Vec | Array


class ReducedProblem:
    """j(u) = J(y(u), u) with its derivatives, for TAO, SciPy and others. All is collective.

    A vector holds the control dofs that are free to vary; in time, those of all steps and the
    parameters. It is either a distributed PETSc Vec, or a NumPy array that every rank has whole.
    Results are of the kind that was given. Derivatives are by these numbers, without a mass matrix.

    Each evaluation leaves its control and its state in the problem's Functions. It raises
    ConvergenceError if the state equation cannot be solved.

    Attributes:
        size: The length of a vector.
    """

    def __init__(
        self, working: Callable[[], AbstractContextManager[Discretization]], options: Options
    ) -> None:
        self._working = working
        with working() as model, model.assembler.snapshot():
            x, statement = model.begin(), model.assembler.statement
            self._point, self._free = model.point(x), model.linearization(x).free_control
            self._box = model.constraints.control or Box.boundless(len(x.control))
            self._forward = Forward(model, options, repeated=True)
        comm = self._comm = model.comm
        self._sizes = comm.allgather(int(self._free.sum()))
        self.size = int(sum(self._sizes))
        self._watch = DataWatch(comm, statement.forms, ignored=statement.unknowns)
        self._hessian: ReducedHessian | None = None
        left_out = {
            "constraints": bool(model.scalars.constraints),
            "state_bounds": model.constraints.state is not None,
            "sparsity": anywhere(comm, self._box.sparsity),
        }
        if names := [name for name, present in left_out.items() if present]:
            warn(
                f"The reduced problem leaves out the {' and the '.join(names)}, so its minimum is "
                "not that of solve(). Your optimiser must add them."
            )

    @property
    def bounds(self) -> Array:
        """The lower and the upper bound of each entry, as (size, 2); infinite where it has none."""
        return np.transpose(
            [self._whole(side[self._free]) for side in (self._box.lower, self._box.upper)]
        )

    def array(self) -> Array:
        """The last control, or else the first guess, as a new NumPy array."""
        return self._whole(self._point.control[self._free])

    def vector(self) -> PETSc.Vec:
        """The same as a new PETSc Vec."""
        return self._vec(self._point.control)

    def objective(self, u: Vector) -> float:
        """j(u), at one solve of the state equation."""
        with self._working() as model:
            x = self._state_for(model, u)
            return self._finish(model, x)

    def gradient(self, u: Vector) -> Vector:
        """j′(u), at one more solve with the adjoint."""
        return self.objective_and_gradient(u)[1]

    def objective_and_gradient(self, u: Vector) -> tuple[float, Vector]:
        """Both, as ``scipy.optimize.minimize`` takes them with ``jac=True``."""
        with self._working() as model:
            x = self._state_for(model, u)
            x, gradient = with_adjoint(self._forward, x, model.gradient(x))
            return self._finish(model, x), self._like(u, gradient)

    def hessian(self, u: Vector, direction: Vector) -> Vector:
        """j″(u) times a direction, at two linear solves. Its matrices are kept while u stays."""
        with self._working() as model:
            moved = anywhere(self._comm, self._own(u) != self._point.control[self._free])
            if self._watch.changed() or moved or self._hessian is None:
                x = self._state_for(model, u)
                x, _ = with_adjoint(self._forward, x, model.gradient(x))
                system = model.system(x, exact=model.nonlinear)
                self._hessian = ReducedHessian(system, self._forward.linearized(x))
                self._finish(model, x)
                self._watch.changed()
            change = np.zeros(len(self._free))
            change[self._free] = self._own(direction)
            return self._like(direction, self._hessian(change))

    def tao(self) -> PETSc.TAO:
        """A TAO with these callbacks, the bounds and the start. Set its options, and solve.

        Its type is ``bnls``, which is Newton's method within bounds.
        """
        tao, start = PETSc.TAO().create(self._comm), self.vector()
        product, highest = _Product(self, start.copy()), list[float]()

        def evaluate(_: PETSc.TAO, u: PETSc.Vec, gradient: PETSc.Vec) -> float:
            try:
                value, found = self.objective_and_gradient(u)
            except (ConvergenceError, ProblemError):
                if not highest:
                    raise
                # A trial without a state must shorten the step. Infinity would end the search.
                gradient.zeroEntries()
                return highest[0] + abs(highest[0]) + 1.0
            highest[:] = [max([value, *highest])]
            cast(PETSc.Vec, found).copy(gradient)
            return value

        size = start.getLocalSize()
        hessian = linalg.shell(self._comm, (size, size), product)
        hessian.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        tao.setType("bnls")
        tao.setSolution(start)
        tao.setObjectiveGradient(evaluate, start.duplicate())
        tao.setHessian(lambda _, u, *__: product.move_to(u), hessian)
        tao.setVariableBounds(self._vec(self._box.lower), self._vec(self._box.upper))
        return tao

    def _state_for(self, model: Discretization, u: Vector) -> KKTVector:
        control, self._hessian = self._point.control.copy(), None
        control[self._free] = self._own(u)
        x = model.begin(bounded=False, start=self._point._replace(control=control))
        return self._forward.solve(x._replace(adjoint=self._point.adjoint))

    def _finish(self, model: Discretization, x: KKTVector) -> float:
        value, self._point = model.objective(x), model.point(x)
        model.store(x, keep_adjoint=False)
        return value

    def _own(self, given: Vector) -> Array:
        """This rank's entries."""
        comm, sizes = self._comm, self._sizes
        if isinstance(given, PETSc.Vec):
            own, fits = given.array_r, given.getLocalSize() == sizes[comm.rank]
        else:
            whole = np.asarray(given, float)
            fits = whole.shape == (self.size,)
            own = np.ravel(whole)[sum(sizes[: comm.rank]) :][: sizes[comm.rank]]
        if not everywhere(comm, fits and np.isfinite(own).all()):
            raise ProblemError(
                f"The reduced problem takes {self.size} finite numbers, laid out as those of its "
                "array() or its vector()."
            )
        return np.asarray(own)

    def _like(self, given: Vector, values: Array) -> Vector:
        return (
            self._vec(values) if isinstance(given, PETSc.Vec) else self._whole(values[self._free])
        )

    def _vec(self, values: Array) -> PETSc.Vec:
        vector = PETSc.Vec().createMPI((self._sizes[self._comm.rank], self.size), comm=self._comm)
        vector.array[:] = values[self._free]
        return vector

    def _whole(self, own: Array) -> Array:
        return np.concatenate(self._comm.allgather(own))


class _Product:
    """Python context of the Hessian at a point, which TAO shifts where it is indefinite."""

    def __init__(self, reduced: ReducedProblem, at: PETSc.Vec) -> None:
        self._reduced, self._at, self._shift = reduced, at, 0.0

    def move_to(self, u: PETSc.Vec) -> None:
        u.copy(self._at)
        self._shift = 0.0

    def shift(self, _: PETSc.Mat, amount: float) -> None:
        self._shift += amount

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        cast(PETSc.Vec, self._reduced.hessian(self._at, x)).copy(y)
        y.axpy(self._shift, x)
