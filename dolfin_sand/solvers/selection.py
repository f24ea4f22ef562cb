"""The methods that the options ask for."""

from dolfin_sand.errors import ProblemError
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.options import Options
from dolfin_sand.solvers.automatic import automatic_methods
from dolfin_sand.solvers.biros_ghattas import BirosGhattas
from dolfin_sand.solvers.coupled_multigrid import CoupledMultigrid
from dolfin_sand.solvers.direct import Direct
from dolfin_sand.solvers.fieldsplit import BlockDiagonal, Recipe
from dolfin_sand.solvers.method import Method
from dolfin_sand.solvers.presb import PRESB

_BY_NAME = {m.name: m for m in (Direct, PRESB, BlockDiagonal, CoupledMultigrid, BirosGhattas)}


def candidates(system: KKTSystem, options: Options) -> list[type[Method]]:
    """The methods for this system, each a fallback for the one before. Collective."""
    name = options.choice("preconditioner")
    automatic = name in ("auto", "iterative")
    pc_type = options.string("pc_type") if options.given("pc_type") else None
    splits = options.given_under("fieldsplit_", "pc_fieldsplit_")
    if pc_type is not None or (automatic and splits):
        method = _for_pc_type(pc_type or "fieldsplit", options)
        if not automatic and method is not _BY_NAME[name]:
            raise ProblemError(
                f"-{options.prefix}preconditioner {name} and -{options.prefix}pc_type {pc_type} "
                "ask for different preconditioners. Drop one; the multigrid inside a "
                f"preconditioner is -{options.prefix}elliptic_pc_type."
            )
        return [method]
    if not automatic:
        return [_BY_NAME[name]]
    if options.given("schur") or options.string("ksp_type") == "minres":
        return [BlockDiagonal]
    return automatic_methods(system, options)


def _for_pc_type(pc_type: str, options: Options) -> type[Method]:
    if pc_type in ("lu", "cholesky"):
        return Direct
    regrouped = options.given("pc_fieldsplit_0_fields")
    if pc_type != "fieldsplit" or regrouped or options.string("pc_fieldsplit_type") == "schur":
        return Recipe
    return BlockDiagonal
