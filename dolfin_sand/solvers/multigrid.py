"""Algebraic multigrid, tuned for the operators inside the preconditioners."""

from collections.abc import Mapping, Sequence
from typing import Any

from petsc4py import PETSc

from dolfin_sand import linalg
from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.flow import Flow
from dolfin_sand.kkt.nullspaces import orthonormalize
from dolfin_sand.kkt.space import Field, Space
from dolfin_sand.options import Options
from dolfin_sand.parallel import Mask
from dolfin_sand.solvers.factorization import factorization_defaults, lu_defaults
from dolfin_sand.solvers.inner import InnerSolver

ONE_SWEEP = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
ONE_ILU_SWEEP = {
    **ONE_SWEEP,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
    "mg_levels_sub_pc_factor_shift_type": "nonzero",
}


def multigrid_defaults(space: Space, flow: Flow, block_size: int = 1) -> dict[str, Any]:
    """Options for one cycle on one field."""
    defaults = {
        **factorization_defaults(),
        **(ONE_SWEEP if flow == Flow.NONE else ONE_ILU_SWEEP),
        "pc_type": "gamg",
        # Aggregation needs the W-cycle for counts that are flat in h, and coarsens fast enough.
        "pc_mg_cycle_type": "w",
        # Rigid-body modes need large aggregates.
        "pc_gamg_aggressive_coarsening": int(block_size > 1),
        "pc_gamg_threshold": 0.0,
        "pc_gamg_coarse_eq_limit": 200,
    }
    if space.stretch > 4:
        # Only the strong couplings may be aggregated, and point smoothers are weak.
        defaults |= {"pc_gamg_threshold": 0.08, "mg_levels_ksp_max_it": 2}
    if flow == Flow.DOMINANT:
        # Smoothing the aggregates makes the coarse operators unstable.
        defaults["pc_gamg_agg_nsmooths"] = 0
    if block_size > 1:
        # An aggregate that is too small for all the modes leaves empty rows on the next level.
        defaults["mg_levels_pc_sor_diagonal_shift"] = 1e-10
    return defaults


def attach_modes(matrix: PETSc.Mat, field: Field) -> None:
    """Tell multigrid the constants and rigid-body modes of a vector field. Collective."""
    if field.block_size == 1:
        return
    comm = matrix.comm.tompi4py()
    vectors = []
    for mode in orthonormalize(comm, field.modes(comm, rotations=True)):
        vectors.append(matrix.createVecRight())
        vectors[-1].array[:] = mode
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))


def multigrid(
    matrix: PETSc.Mat,
    space: Space,
    field: Field,
    free: Mask,
    flow: Flow,
    options: Options,
    prefix: str,
    iteration: Mapping[str, Any],
) -> InnerSolver:
    """A solver for one field's matrix, set up, with ``iteration`` as its KSP options. Collective.

    GAMG coarsens higher-order and discontinuous elements badly, so those are first reduced to
    continuous linear ones.
    """
    attach_modes(matrix, field)
    defaults = multigrid_defaults(space, flow, field.block_size)
    if field.is_global:
        defaults = {"pc_type": "jacobi"}
    elif field.linear is not None and not options.given(prefix + "pc_type"):
        levels = interpolations(matrix, space, field, free, flow, options, prefix)
        smoother = ONE_SWEEP if flow == Flow.NONE else ONE_ILU_SWEEP
        return galerkin_multigrid(matrix, levels, options, prefix, {**smoother, **iteration})
    solver = InnerSolver(matrix, options, prefix, {**defaults, **iteration})
    solver.ksp.setUp()
    return solver


def interpolations(
    matrix: PETSc.Mat,
    space: Space,
    field: Field,
    free: Mask,
    flow: Flow,
    options: Options,
    prefix: str,
) -> list[PETSc.Mat]:
    """The interpolations of a hierarchy for one field's matrix, from fine to coarse. Collective."""
    levels = []
    if field.linear is not None:
        embedding, field = field.linear()
        embedding = linalg.map_entries(embedding, lambda values: values * (abs(values) > 1e-12))
        on_boundary = Block(embedding).T.squared() @ (~free).astype(float) > 0
        linalg.scale(embedding, right=1.0 - on_boundary)
        levels.append(linalg.without_zeros(embedding))
        matrix = _galerkin_product(matrix, levels[0])
        matrix = linalg.submatrix(matrix, field.indices, field.indices, field.block_size)
    attach_modes(matrix, field)
    defaults = {**multigrid_defaults(space, flow, field.block_size), "ksp_type": "preonly"}
    solver = InnerSolver(matrix, options, prefix + "coarsening_", defaults)
    solver.ksp.setUp()
    pc = solver.ksp.getPC()
    return levels + [pc.getMGInterpolation(i) for i in range(pc.getMGLevels() - 1, 0, -1)]


def galerkin_multigrid(
    matrix: PETSc.Mat,
    levels: Sequence[PETSc.Mat],
    options: Options,
    prefix: str,
    defaults: Mapping[str, Any],
) -> InnerSolver:
    """A W-cycle of PCMG with these interpolations, from fine to coarse; set up. Collective."""
    factors = lu_defaults(matrix.comm.size, (levels[-1] if levels else matrix).getSize()[1])
    cycle = {
        **{f"mg_coarse_{key}": value for key, value in factors.items()},
        "pc_type": "mg",
        "pc_mg_levels": len(levels) + 1,
        "pc_mg_cycle_type": "w",
    }
    solver = InnerSolver(
        matrix, options, prefix, {**factors, **(cycle if levels else {}), **defaults}
    )
    pc = solver.ksp.getPC()
    if pc.getType() == "mg":
        symmetric = matrix.isSymmetricKnown() == (True, True)
        for level, interpolation in zip(range(len(levels), 0, -1), levels, strict=True):
            pc.setMGInterpolation(level, interpolation)
            matrix = _galerkin_product(matrix, interpolation)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
            pc.getMGSmoother(level - 1).setOperators(matrix)
    solver.ksp.setUp()
    return solver


def _galerkin_product(matrix: PETSc.Mat, interpolation: PETSc.Mat) -> PETSc.Mat:
    """Pᵀ A P, with ones in the rows that belong to empty columns of P."""
    product = matrix.ptap(interpolation)
    empty = Block(interpolation).T.row_squares() == 0
    linalg.add_diagonal(product, empty.astype(float))
    return product
