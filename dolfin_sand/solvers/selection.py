"""Which methods to try, and in what order."""

from dolfin_sand.errors import ProblemError
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.options import INNER_PREFIXES, Options
from dolfin_sand.parallel import everywhere
from dolfin_sand.solvers.biros_ghattas import BirosGhattas
from dolfin_sand.solvers.coupled_multigrid import CoupledMultigrid, obstacle
from dolfin_sand.solvers.direct import Direct, kkt_copies
from dolfin_sand.solvers.factorization import factor_bytes, fits_in_memory
from dolfin_sand.solvers.fieldsplit import BlockDiagonal, Recipe
from dolfin_sand.solvers.matching import mismatch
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
    methods = _iterative(system)
    if name == "iterative" or not fits_in_memory(system, options, kkt_copies(system)):
        return methods
    steered = options.given_under(*INNER_PREFIXES, "ksp_max_it", "ksp_atol", "ksp_gmres_")
    steered |= options.string("ksp_type", "preonly") != "preonly"
    if _direct_is_faster(system, methods[0]) and not steered:
        return [Direct]
    return [methods[0], Direct]


def _for_pc_type(pc_type: str, options: Options) -> type[Method]:
    if pc_type in ("lu", "cholesky"):
        return Direct
    regrouped = options.given("pc_fieldsplit_0_fields")
    if pc_type != "fieldsplit" or regrouped or options.string("pc_fieldsplit_type") == "schur":
        return Recipe
    return BlockDiagonal


def _iterative(system: KKTSystem) -> list[type[Method]]:
    methods: list[type[Method]] = []
    if mismatch(system) <= 30:
        methods.append(PRESB)
    only_scalars = everywhere(system.comm, system.global_controls | ~system.free_control)
    if obstacle(system) is None and not only_scalars:
        methods.append(CoupledMultigrid)
    return [*methods, BirosGhattas]


def _direct_is_faster(system: KKTSystem, rival: type[Method]) -> bool:
    if system.state.dimension <= 1:
        return True
    return factor_bytes(system, kkt_copies(system)) <= (1e7 if rival is PRESB else 2e8)
