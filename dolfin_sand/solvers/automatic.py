"""The rule behind ``auto`` and ``iterative``."""

from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.options import INNER_PREFIXES, Options
from dolfin_sand.parallel import everywhere
from dolfin_sand.solvers.biros_ghattas import BirosGhattas
from dolfin_sand.solvers.coupled_multigrid import CoupledMultigrid, obstacle
from dolfin_sand.solvers.direct import Direct, kkt_copies
from dolfin_sand.solvers.factorization import factor_bytes, fits_in_memory
from dolfin_sand.solvers.matching import mismatch
from dolfin_sand.solvers.method import Method
from dolfin_sand.solvers.presb import PRESB


def automatic_methods(system: KKTSystem, options: Options) -> list[type[Method]]:
    """The methods for this system, each a fallback for the one before. Collective."""
    name = options.choice("preconditioner")
    methods = _iterative(system)
    if name == "iterative" or not fits_in_memory(system, options, kkt_copies(system)):
        return methods
    steered = options.given_under(*INNER_PREFIXES, "ksp_max_it", "ksp_atol", "ksp_gmres_")
    steered |= options.string("ksp_type", "preonly") != "preonly"
    if _direct_is_faster(system, methods[0]) and not steered:
        return [Direct]
    return [methods[0], Direct]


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
