"""Which package factorises a sparse matrix, and with which PETSc options."""

from collections.abc import Mapping

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfin_sand.linalg import communicators
from dolfin_sand.linalg.named import named_under
from dolfin_sand.options.database import Options

type Defaults = dict[str, object]

COMPLETE_FACTORIZATIONS = ("lu", "cholesky")
PACKAGE, WORKSPACE = "pc_factor_mat_solver_type", "mat_mumps_icntl_14"
# In order of preference. The sequential ones pivot too, and take no communicators.
_PARALLEL, _SEQUENTIAL = ("mumps", "superlu_dist"), ("umfpack", "superlu")
_MUMPS: Defaults = {
    # Per cent on top of its estimate: a saddle point delays many pivots.
    WORKSPACE: 200,
    # Its thorough equilibration. After the quick one, a pressure with a tiny penalty delays so
    # many pivots that the factorisation takes twenty times as long.
    "mat_mumps_icntl_8": 8,
}
# Up to this size every rank solves the whole system, as a parallel solve would be all latency.
_MOST_REPLICATED_ROWS = 2000
# It does so up to this size to save communicators. The factors then take tens of megabytes.
_MOST_REPLICATED_ROWS_IF_SCARCE = 20_000


def has_package(name: str) -> bool:
    """Whether PETSc was built with this external package."""
    return bool(PETSc.Sys.hasExternalPackage(name))


def factorization_defaults() -> Defaults:
    """The package that makes ``pc_type lu`` work in parallel and on indefinite matrices.

    `set_solver_defaults` adds these options wherever they are needed.
    """
    package = next(filter(has_package, _PARALLEL), None)
    if package is None:
        return {}
    return {PACKAGE: package} | (_MUMPS if package == "mumps" else {})


def lu_defaults(
    comm: MPI.Comm,
    rows: int,
    options: Options,
    prefix: str,
    extra: Mapping[str, object] | None = None,
    *,
    repeated: bool = True,
) -> Defaults:
    """Options for LU factors that this PETSc can compute. Collective.

    Pass the PC to `replicate_if_asked` once it has read them.

    Args:
        comm: The matrix's communicator.
        rows: Its global size.
        options: The problem's options.
        prefix: The sub-prefix of the solver. The keys of the result do not have it.
        extra: Further options of the factorisation.
        repeated: Whether there will be many solves, so that the cost of a call matters.
    """
    factors: Defaults = {"pc_type": "lu", **(extra or {})}
    sequential = next(filter(has_package, _SEQUENTIAL), None)
    scarce = communicators.are_scarce(comm)
    if options.given_under(prefix + "pc_", prefix + "mat_"):
        if sequential and scarce and comm.size == 1 and not options.given_under(prefix + "mat_"):
            factors[PACKAGE] = sequential
        return factors
    if options.given_under(prefix + "redundant_") and comm.size > 1:
        return {"pc_type": "redundant", **prefixed("redundant_", factors)}
    small, parallel = rows <= _MOST_REPLICATED_ROWS, bool(factorization_defaults())
    scarce &= comm.size == 1 or rows <= _MOST_REPLICATED_ROWS_IF_SCARCE
    replicated = small or not parallel
    if sequential and (scarce or not parallel or (small and repeated)):
        factors, replicated = {PACKAGE: sequential, **factors}, True
    elif not parallel:
        factors = {"pc_factor_shift_type": "nonzero", **factors}
    if comm.size == 1 or not replicated:
        return factors
    # PCREDUNDANT would take communicators, and petsc4py cannot ask its factors why they failed.
    return {"pc_type": "asm", "pc_asm_overlap": 0, **prefixed("sub_", factors)}


def block_defaults() -> Defaults:
    """Options for the LU factors of a rank's many blocks, which must take no communicators."""
    package = next(filter(has_package, _SEQUENTIAL), "petsc")
    shift: Defaults = {} if pivots(package) else {"pc_factor_shift_type": "nonzero"}
    return {"pc_type": "lu", PACKAGE: package, **shift}


def definite_defaults(comm: MPI.Comm, rows: int, options: Options, prefix: str) -> Defaults:
    """As `lu_defaults`, for a solver of a symmetric positive definite matrix. Collective."""
    if comm.size == 1 and has_package("cholmod") and not options.given_under(prefix):
        # Several times faster than MUMPS, both to factorise and to solve.
        quiet = {"mat_cholmod_print": 0}
        return {"ksp_type": "preonly", "pc_type": "cholesky", PACKAGE: "cholmod", **quiet}
    return {"ksp_type": "preonly", **lu_defaults(comm, rows, options, prefix)}


def pivots(package: str) -> bool:
    """Whether a package exchanges rows during the elimination, as a saddle point needs.

    SuperLU_DIST does so only beforehand, and PETSc's own LU never.
    """
    return package not in ("petsc", "superlu_dist")


def is_replicated(pc: PETSc.PC, options: Options) -> bool:
    """Whether this PC stands for LU factors of the whole matrix on every rank."""
    prefix = pc.getOptionsPrefix().removeprefix(options.prefix)
    return (
        pc.getType() == "asm"
        and not options.given(prefix + "pc_type")
        and options.string(prefix + "pc_asm_overlap") == "0"
    )


def replicate_if_asked(pc: PETSc.PC, options: Options) -> None:
    """Where `lu_defaults` chose PCASM, make the whole matrix each rank's subdomain."""
    if is_replicated(pc, options):
        everything = np.arange(pc.getOperators()[1].getSize()[0], dtype=PETSc.IntType)
        pc.setASMLocalSubdomains(1, [PETSc.IS().createGeneral(everything, PETSc.COMM_SELF)])


def set_solver_defaults(options: Options, prefix: str, defaults: Mapping[str, object]) -> None:
    """`Options.set_defaults`, with a package for each complete factorisation under ``prefix``.

    Only the final ``pc_type`` of a solver, the user's or the default, tells whether it needs one:
    MUMPS as the package of ``ilu`` or ``icc`` would be an error.
    """
    merged = dict(defaults)
    named = named_under(options, prefix)
    for key, kind in (merged | named).items():
        if not key.endswith("pc_type"):
            continue
        stem = key.removesuffix("pc_type")
        if kind in COMPLETE_FACTORIZATIONS:
            merged = prefixed(stem, factorization_defaults()) | merged
        elif merged.pop(stem + PACKAGE, None) or key in named:
            options.clear_defaults(prefix + stem + PACKAGE)
    options.set_defaults(prefix, merged)


def prefixed(prefix: str, defaults: Mapping[str, object]) -> Defaults:
    """The same options for the solver with this further prefix."""
    return {prefix + key: value for key, value in defaults.items()}
