"""Approximate inverses of the objective's blocks."""

from functools import partial

from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.block_solvers import horizon
from dolfin_sand.block_solvers.costs import MatrixShape, cheapest_package
from dolfin_sand.block_solvers.factor_size import has_cheap_factors
from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.cache import LastResult
from dolfin_sand.kkt.convection import Convection
from dolfin_sand.kkt.nullspaces import common_kernel
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.linalg.chebyshev import chebyshev_defaults
from dolfin_sand.linalg.factorization import Defaults, definite_defaults
from dolfin_sand.linalg.factors import Factors, Ordering
from dolfin_sand.linalg.inner_solver import InnerSolver
from dolfin_sand.multigrid.field_sweep import FieldSweep
from dolfin_sand.options.database import Options
from dolfin_sand.preconditioners.parts.squared_multigrid import SquaredMultigrid
from dolfin_sand.runtime.parallel import Array, anywhere, everywhere

# The reduction of the error by a block of a preconditioner; more would save no outer iteration.
ROUGH = 1e-2
# The share of its diagonal entry that pins a constant. A full pin would leave the constants too
# stiff for a V-cycle on fine meshes.
_PIN = 0.3
_MANY_SOLVES = 100


def mass_defaults(options: Options, prefix: str, spectrum: tuple[float, float]) -> Defaults:
    """Chebyshev, unless the user chose a part of the solver, for which its bounds do not hold."""
    if options.given(prefix + "ksp_type") and options.string(prefix + "ksp_type") != "chebyshev":
        return {"pc_type": "jacobi"}
    if options.string(prefix + "pc_type", "jacobi") != "jacobi":
        return {"ksp_type": "preonly"}
    return chebyshev_defaults(spectrum, ROUGH)


def scaled_matrix(
    block: Block, scale: Array, options: Options, prefix: str, *, explicit: bool = False
) -> PETSc.Mat:
    """diag(scale) block diag(scale), with ones in its empty rows; a view if Jacobi will do."""
    scaled = block.scaled(scale, scale)
    empty = (scaled.diagonal() == 0).astype(float)
    if explicit or options.string(prefix + "pc_type", "jacobi") != "jacobi":
        return scaled.assemble(empty)
    return scaled.view(empty)


class _Shared(LastResult["RegularizationSolver"]):
    """The last solver that was set up for many solves."""


def shared_solver(system: KKTSystem, options: Options, *, least: float) -> "RegularizationSolver":
    """One for many solves; that of an earlier system if R is the same and positive. Collective."""
    near = system.for_preconditioner
    create = partial(RegularizationSolver, system, options, least=least, repeated=True)
    if anywhere(system.comm, near.unregularized | near.global_controls):
        return create()
    return system.cache.entry(_Shared).of([near.R], near.free_control, create)


class RegularizationSolver:
    """Solves with R, made regular: Chebyshev for a mass matrix, else multigrid or factors.

    A control without a regularisation gets the weight that its effect on the state suggests.
    If all controls are scalars, none has less than the share ``least`` of that weight. With
    ``repeated``, there will be enough solves to pay for an assembled matrix or for cheap factors.

    Attributes:
        repeats: Whether the factors of one time step serve all.
    """

    _solver: InnerSolver | Factors
    repeats = False

    def __init__(
        self, system: KKTSystem, options: Options, *, least: float = 0.0, repeated: bool = False
    ) -> None:
        system, prefix = system.for_preconditioner, "regularization_"
        system = horizon.parameters_alone(system) or system
        free = system.free_control
        if system.mass_regularization:
            self._scale = system.control_scale * free
            explicit = repeated and not system.matrix_free
            matrix = scaled_matrix(system.R, self._scale.copy(), options, prefix, explicit=explicit)
            defaults = mass_defaults(options, prefix, system.R_spectrum)
            if everywhere(system.comm, system.global_controls | ~free):
                defaults = {"ksp_type": "preonly", "pc_type": "jacobi"}
                if least:
                    weights = system.R.diagonal() * self._scale**2
                    shares = np.where(weights > 0, np.minimum(weights / least, 1.0), 1.0)
                    self._scale *= np.sqrt(shares)
            self._solver = InnerSolver(matrix, options, prefix, defaults)
            return
        is_factorised = (
            repeated
            and options.choice("preconditioner") == "auto"
            and not options.given_under(prefix)
            and has_cheap_factors(system.control, horizon.controls_in_a_step(system))
            and not horizon.regularization_couples_steps(system)
        )
        if is_factorised and not system.fourth_order and (step := horizon.repeated_step(system)):
            self._repetitions = system.control.global_size // step.control.global_size
            system, free, self.repeats = step, step.free_control, True
        space = system.control
        self._scale = system.control_unit * free
        matrix = scaled_matrix(system.R, self._scale, options, prefix, explicit=True)
        kernel = common_kernel(system.comm, [system.R], space, free)
        pinned = horizon.control_pins(system, kernel)
        linalg.add_diagonal(matrix, _PIN * pinned * linalg.diagonal_of(matrix))
        chosen = options.given_under(prefix + "pc_", prefix + "mat_")
        if system.roots and not chosen and not horizon.spans_steps(system):
            squares = SquaredMultigrid(
                matrix, space, system.roots, free, options, prefix + "field_"
            )
            defaults = {"ksp_type": "preonly", "pc_type": "python"}
            self._solver = InnerSolver(matrix, options, prefix, defaults, squares)
            return
        if system.fourth_order:
            defaults = definite_defaults(system.comm, space.global_size, options, prefix)
            self._solver = InnerSolver(matrix, options, prefix, defaults)
            return
        if is_factorised:
            shape = MatrixShape.of_step(matrix, space)
            package = cheapest_package(system.comm, shape, _MANY_SOLVES, symmetric=True)
            self._solver = Factors(package, options, prefix, Ordering(space.dimension <= 2)).of(
                matrix
            )
            return
        context = FieldSweep(
            matrix, space, space.fields, free, options, prefix + "field_", Convection.NONE
        )
        defaults = {
            "ksp_type": "richardson",
            "ksp_max_it": 2,
            "ksp_norm_type": "none",
            "pc_type": "python",
        }
        self._solver = InnerSolver(matrix, options, prefix, defaults, context)

    def solve(self, b: Array) -> Array:
        """A new array with the approximate solution."""
        size = len(self._scale)
        if self.repeats:
            assert isinstance(self._solver, Factors)
            lines = self._scale * b.reshape(self._repetitions, size)
            return (self._scale * self._solver.solve_many(lines)).ravel()
        x = self._scale * self._solver.solve(self._scale * b[:size])
        return x if size == len(b) else np.pad(x, (0, len(b) - size))

    def view(self, viewer: PETSc.Viewer) -> None:
        """Show the solver."""
        self._solver.view(viewer)
