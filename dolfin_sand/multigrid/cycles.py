"""Multigrid for the operators inside the preconditioners: on lattices, or else algebraic."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.errors import ProblemError
from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.convection import Convection
from dolfin_sand.kkt.space import Field, Space
from dolfin_sand.linalg.factorization import Defaults, lu_defaults, prefixed, replicate_if_asked
from dolfin_sand.linalg.inner_solver import InnerSolver
from dolfin_sand.linalg.named import named_under
from dolfin_sand.multigrid.algebraic import (
    TINY_SHIFT,
    algebraic_defaults,
    algebraic_type,
    attach_modes,
    smoother,
)
from dolfin_sand.multigrid.lattice import lattice_interpolations
from dolfin_sand.options.database import Options
from dolfin_sand.runtime.parallel import Mask, anywhere, norm, random_vector

_ONCE = {"ksp_type": "preonly"}
# A call of MUMPS costs as much as a whole cycle on a small mesh. The trial shows if pivots matter.
_UNPIVOTED = {"pc_factor_mat_solver_type": "petsc", "pc_factor_shift_type": "nonzero"}
# The starts of the user's options that speak of algebraic multigrid, or of the solvers it sets up.
_FOR_ALGEBRAIC = (
    *("pc_type", "pc_gamg_", "pc_hypre_", "pc_mg_galerkin"),
    *("mg_coarse_", "mat_"),
)
# The convergence factors of a lattice cycle above which algebraic multigrid is the faster.
_SLOWEST_SCALAR_CYCLE, _SLOWEST_VECTOR_CYCLE = 0.3, 0.55
_TRIAL_CYCLES = 3
# An error that is this much smaller than the first is rounding, which does not shrink.
_SOLVED = 1e-6
# Smaller weights of an interpolation are the rounding errors of zeros.
_LEAST_WEIGHT = 1e-12


class Hierarchy(NamedTuple):
    """Interpolations from fine to coarse, and the type of cycle that they need."""

    levels: Sequence[PETSc.Mat]
    cycle: str


def multigrid(
    matrix: PETSc.Mat,
    space: Space,
    field: Field,
    free: Mask,
    convection: Convection,
    options: Options,
    prefix: str,
    iteration: Mapping[str, object],
) -> InnerSolver:
    """A solver for one field's matrix, set up. Collective.

    Higher-order and discontinuous elements are first reduced to continuous linear ones. A
    ``pc_type`` of the user's replaces all of this.

    Args:
        matrix: The field's block, with a positive diagonal.
        space: The space that the field belongs to.
        field: What the rows stand for.
        free: The rows without a Dirichlet condition.
        convection: How far the matrix is from symmetric.
        options: The problem's options.
        prefix: The solver's sub-prefix.
        iteration: Defaults for the KSP round the cycle.
    """
    attach_modes(matrix, field)
    if field.is_global:
        return InnerSolver(matrix, options, prefix, {"pc_type": "jacobi", **iteration}).set_up()
    if not options.given_under(prefix + "pc_type", prefix + "pc_hypre_"):
        if field.linear is not None:
            hierarchy = coarse_spaces(matrix, space, field, free, convection, options, prefix)
            return galerkin_multigrid(
                matrix, hierarchy, options, prefix, {**smoother(convection), **iteration}
            )
        if solver := _on_lattices(matrix, field, free, convection, options, prefix, iteration):
            return solver
    kind = algebraic_type(matrix, field, convection, options, prefix)
    defaults = algebraic_defaults(kind, space, convection, field.block_size)
    return InnerSolver(matrix, options, prefix, {**defaults, **iteration}).set_up()


def coarse_spaces(
    matrix: PETSc.Mat,
    space: Space,
    field: Field,
    free: Mask,
    convection: Convection,
    options: Options,
    prefix: str,
) -> Hierarchy:
    """The hierarchy that `multigrid` would use, with the same arguments. Collective.

    Its options are those under ``prefix`` followed by ``coarsening_``.

    Raises:
        ProblemError: They name a preconditioner that has no coarse spaces.
    """
    levels, prefix = [], prefix + "coarsening_"
    if field.linear is not None:
        embedding, field = field.linear()
        embedding = linalg.map_entries(embedding, lambda w: w * (abs(w) > _LEAST_WEIGHT))
        free = Block(embedding).T.squared() @ (~free).astype(float) == 0
        linalg.scale(embedding, right=free.astype(float))
        levels.append(linalg.without_zeros(embedding))
        matrix = _galerkin_product(matrix, levels[0])
        matrix = linalg.submatrix(matrix, field.indices, field.indices, field.block_size)
    solver = None
    if not options.given_under(prefix):
        solver = _on_lattices(matrix, field, free, convection, options, prefix, _ONCE)
    if solver is None:
        found = algebraic_hierarchy(matrix, space, field, convection, options, prefix)
    else:
        found = _hierarchy_of(solver, options, prefix)
    return Hierarchy([*levels, *found.levels], found.cycle)


def galerkin_multigrid(
    matrix: PETSc.Mat,
    hierarchy: Hierarchy,
    options: Options,
    prefix: str,
    defaults: Mapping[str, object],
    coarsest: Mapping[str, object] | None = None,
    operators: Sequence[PETSc.Mat] | None = None,
    subdomains: Callable[[int, PETSc.Mat], list[PETSc.IS]] | None = None,
) -> InnerSolver:
    """A cycle of PCMG with the operators Pᵀ A P on these coarse spaces, set up. Collective.

    ``defaults`` are options of the solver, and ``coarsest`` those of the LU on its last level.
    ``operators`` are the products, from fine to coarse, where the caller has them already.
    ``subdomains`` gives those of a Schwarz smoother for a level, counted from the finest.

    Raises:
        ProblemError: The user asks for another number of levels.
    """
    if options.given(prefix + "pc_type") and options.string(prefix + "pc_type") != "mg":
        return InnerSolver(matrix, options, prefix, defaults).set_up()
    levels = hierarchy.levels
    rows = (levels[-1] if levels else matrix).getSize()[1]
    coarse = "mg_coarse_" if levels else ""
    factors = lu_defaults(matrix.comm.tompi4py(), rows, options, prefix + coarse, coarsest)
    cycle = prefixed(coarse, factors)
    if levels:
        cycle |= {"pc_type": "mg", "pc_mg_levels": len(levels) + 1}
        cycle["pc_mg_cycle_type"] = hierarchy.cycle
    solver = InnerSolver(matrix, options, prefix, {**cycle, **defaults})
    pc = solver.ksp.getPC()
    if pc.getType() == "mg":
        if pc.getMGLevels() != len(levels) + 1:
            raise ProblemError(
                f"-{options.prefix}{prefix}pc_mg_levels must be {len(levels) + 1}, the number of "
                "levels that the coarsening found. Drop the option."
            )
        symmetric = matrix.isSymmetricKnown() == (True, True)
        for level, interpolation in zip(range(len(levels), 0, -1), levels, strict=True):
            pc.setMGInterpolation(level, interpolation)
            if subdomains is not None:
                sets, schwarz = (
                    subdomains(len(levels) - level, matrix),
                    pc.getMGSmoother(level).getPC(),
                )
                schwarz.setType("asm")
                schwarz.setASMLocalSubdomains(len(sets), sets)
            if operators is None:
                matrix = _galerkin_product(matrix, interpolation)
                matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
            else:
                matrix = operators[-level]
            pc.getMGSmoother(level - 1).setOperators(matrix)
        pc.getMGCoarseSolve().setFromOptions()
        replicate_if_asked(pc.getMGCoarseSolve().getPC(), options)
    return solver.set_up()


def algebraic_hierarchy(
    matrix: PETSc.Mat,
    space: Space,
    field: Field,
    convection: Convection,
    options: Options,
    prefix: str,
) -> Hierarchy:
    """The interpolations of GAMG or of hypre, with the options under ``prefix``. Collective."""
    kind = algebraic_type(matrix, field, convection, options, prefix)
    if kind not in ("gamg", "hypre", "hmg"):
        raise ProblemError(
            f"-{options.prefix}{prefix}pc_type {kind} provides no coarse spaces. Use gamg or hypre."
        )
    attach_modes(matrix, field)
    defaults: Defaults = {**algebraic_defaults(kind, space, convection, field.block_size), **_ONCE}
    if kind == "hypre":
        # petsc4py reaches hypre's interpolations only through PCHMG, which has it as inner PC.
        defaults |= prefixed("hmg_inner_", defaults | named_under(options, prefix))
    solver = InnerSolver(matrix, options, prefix, defaults)
    if kind == "hypre":
        solver.ksp.getPC().setType("hmg")
    return _hierarchy_of(solver.set_up(), options, prefix)


def _hierarchy_of(solver: InnerSolver, options: Options, prefix: str) -> Hierarchy:
    pc = solver.ksp.getPC()
    levels = [pc.getMGInterpolation(i) for i in range(pc.getMGLevels() - 1, 0, -1)]
    options.clear_defaults(prefix)
    return Hierarchy(levels, "w" if pc.getType() == "gamg" else "v")


def _on_lattices(
    matrix: PETSc.Mat,
    field: Field,
    free: Mask,
    convection: Convection,
    options: Options,
    prefix: str,
    iteration: Mapping[str, object],
) -> InnerSolver | None:
    """Multigrid on lattices, if a trial shows that it works.

    It sets up faster than algebraic multigrid, but sees neither coefficients nor slits.
    """
    if convection == Convection.DOMINANT or options.given_under(
        *(prefix + key for key in _FOR_ALGEBRAIC)
    ):
        return None
    levels = lattice_interpolations(matrix.comm.tompi4py(), field, free)
    if not levels:
        return None
    defaults, hierarchy = {**smoother(convection), **iteration}, Hierarchy(levels, "v")
    solver = galerkin_multigrid(matrix, hierarchy, options, prefix, defaults, _UNPIVOTED)
    slowest = _SLOWEST_SCALAR_CYCLE if field.block_size == 1 else _SLOWEST_VECTOR_CYCLE
    if _convergence_factor(solver, free) <= slowest:
        solver.name = "lattice mg"
        return solver
    options.clear_defaults(prefix)
    return None


def passes_trial(laplacian: PETSc.Mat, hierarchy: Hierarchy, options: Options, prefix: str) -> bool:
    """Whether these coarse spaces suit a scalar operator without conditions. Collective."""
    defaults = {**smoother(Convection.NONE), **_ONCE}
    solver = galerkin_multigrid(laplacian, hierarchy, options, prefix, defaults, _UNPIVOTED)
    options.clear_defaults(prefix)
    every = np.ones(laplacian.getLocalSize()[0], bool)
    return _convergence_factor(solver, every) <= _SLOWEST_VECTOR_CYCLE


def _convergence_factor(solver: InnerSolver, free: Mask) -> float:
    """The share of an error, part rough and part smooth, that the last trial cycle leaves."""
    matrix, comm = solver.ksp.getOperators()[0], solver.ksp.comm.tompi4py()
    error = free * (random_vector(comm, len(free)) + np.linspace(0, 2, len(free)))
    first = before = after = norm(comm, error)
    for _ in range(_TRIAL_CYCLES):
        error -= solver.precondition(linalg.multiply(matrix, error))
        before, after = after, norm(comm, error)
    return after / max(before, _SOLVED * first)


def _galerkin_product(matrix: PETSc.Mat, interpolation: PETSc.Mat) -> PETSc.Mat:
    """Pᵀ A P, kept regular where columns of P are empty or depend on each other."""
    product = matrix.ptap(interpolation)
    diagonal = linalg.diagonal_of(product)
    empty = diagonal == 0
    if anywhere(product.comm.tompi4py(), empty):
        empty = Block(interpolation).T.row_squares() == 0
        linalg.add_diagonal(product, empty + TINY_SHIFT * diagonal)
    else:
        linalg.add_diagonal(product, TINY_SHIFT * diagonal, present=True)
    return product
