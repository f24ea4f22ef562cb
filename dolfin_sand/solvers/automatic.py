"""The rule behind ``auto`` and ``iterative``."""

import math
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary, ref

from dolfin_sand.block_solvers import horizon
from dolfin_sand.block_solvers.coupled.cycle import needed_strength, patch_bytes
from dolfin_sand.block_solvers.factor_size import factor_bytes, fits_in_memory
from dolfin_sand.kkt.directions import Directions
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.linalg.named import named_types
from dolfin_sand.options.database import INNER_PREFIXES, Options
from dolfin_sand.preconditioners.biros_ghattas import BirosGhattas, PricedCG, ReducedCG
from dolfin_sand.preconditioners.catalogue.block import BlockTriangular
from dolfin_sand.preconditioners.coupled_multigrid import CoupledMultigrid, coupling_obstacle
from dolfin_sand.preconditioners.direct import Direct, kkt_copies
from dolfin_sand.preconditioners.homogenized_presb import HomogenizedPRESB, has_dense_sensors
from dolfin_sand.preconditioners.kept_factors import KeptFactors
from dolfin_sand.preconditioners.method import Allowance, Method
from dolfin_sand.preconditioners.parts.matching import diagonal_mismatch, matching_shift
from dolfin_sand.preconditioners.parts.observed_constraint import observed_constraints
from dolfin_sand.preconditioners.presb import PRESB
from dolfin_sand.preconditioners.unconstrained_presb import UnconstrainedPRESB, control_cost
from dolfin_sand.runtime.memory import free_bytes
from dolfin_sand.runtime.parallel import anywhere, everywhere
from dolfin_sand.solvers.prices import (
    LEAST_NULL_SPACE_PRICE,
    direct_price,
    has_reduced_model,
    multigrid_price,
    null_space_price,
)

# PRESB's condition number grows with the spread of diag(W) / diag(N). Beyond this spread, coupled
# multigrid takes fewer iterations.
_LARGEST_MISMATCH = 10
# Above this βλ², the control reaches only a few smooth modes, so an active set changes few
# eigenvalues.
_COSTLY_CONTROL = 0.02
# Factors of the KKT matrix that are larger than this are worth keeping for the next one.
_FACTOR_BYTES_WORTH_KEEPING = 1e7
_SHARE_FOR_PATCHES = 0.5
# A second system belongs to an outer loop, which will bring about this many more.
_RELATED_SYSTEMS = 8


@dataclass
class Stalled:
    """The methods that stalled on a related system, and that ``auto`` therefore skips."""

    methods: set[type[Method]] = field(default_factory=set)


@dataclass
class _Seen:
    """What earlier choices have left.

    Attributes:
        first: The first system that a method was chosen for.
        may_borrow: Whether CG has yet to take its credit.
        against_factors: Whether its last rival was a factorisation, and not multigrid.
    """

    first: "ref[KKTSystem] | None" = None
    may_borrow: bool = True
    against_factors: bool = False

    def has_others(self, system: KKTSystem) -> bool:
        """Whether this is not it."""
        self.first = self.first or ref(system)
        return self.first() is not system


@dataclass
class _Mismatches:
    """The `diagonal_mismatch` of each system that is still in use."""

    by_system: WeakKeyDictionary[KKTSystem, float] = field(default_factory=WeakKeyDictionary)


def automatic_methods(system: KKTSystem, options: Options) -> list[type[Method]]:
    """The methods for this system, each a fallback for the one before. Collective."""
    is_auto = options.choice("preconditioner") != "iterative"
    direct = _direct(system, options) if is_auto else []
    inner = set(INNER_PREFIXES) - {"forward_", "state_", "initial_", "kept_factors_", "shape_"}
    steered = options.given_under(*inner, "ksp_max_it", "ksp_atol", "ksp_gmres_")
    steered |= options.given("ksp_type") and options.string("ksp_type") != "preonly"
    methods = _iterative(system, options)
    named = [prefix for prefix in ("elliptic_", "coupled_") if named_types(options, prefix)]
    if using := [method for method in methods if method.state_prefix in named]:
        # No method that has no use for the solver may take over from it.
        return _without_stalled(system, using)
    if system.may_be_indefinite and methods[0] is CoupledMultigrid:
        # A step with the convex Hessian costs less than any other method but planar factors.
        planar = system.state.dimension <= 2 and not system.matrix_free
        methods, direct = [CoupledMultigrid], direct * planar
    elif direct:
        methods = methods[: 2 if methods[0] in (UnconstrainedPRESB, HomogenizedPRESB) else 1]
    if is_auto and not steered and not _asks_for_null_space(system, options):
        return _without_stalled(system, _by_price(system, options, methods, direct))
    return _without_stalled(system, [*methods, *direct])


def _by_price(
    system: KKTSystem, options: Options, iterative: list[type[Method]], direct: list[type[Method]]
) -> list[type[Method]]:
    """The cheapest first. It gets an `Allowance`, so that a wrong estimate costs little."""
    seen = system.cache.entry(_Seen)
    related = _RELATED_SYSTEMS * seen.has_others(system)
    allowance, coupled = system.cache.entry(Allowance), iterative[0] is CoupledMultigrid
    by_factors = direct_price(system, related) if direct else math.inf
    plain = by_multigrid = math.inf
    if iterative[0] not in (BirosGhattas, ReducedCG, *system.cache.entry(Stalled).methods):
        plain = multigrid_price(system, related, coupled=coupled)
        by_multigrid = plain * (needed_strength(system).price if coupled else 1)
    rival, by_cg, iteration = min(by_factors, by_multigrid), math.inf, math.inf
    if rival == math.inf and system.cache.entry(Directions).count:
        return [ReducedCG]
    if by_factors < by_multigrid and not seen.against_factors:
        # CG has yet to be measured against this rival.
        system.cache.entry(Stalled).methods.discard(PricedCG)
    seen.against_factors = by_factors < by_multigrid
    if by_factors > (1 + related) * LEAST_NULL_SPACE_PRICE:
        by_cg, iteration, allowance.expected = null_space_price(system, options, related)
    if by_cg < rival and has_reduced_model(system, options):
        # What it has spent on learning would be lost, and the rest takes few iterations.
        return [ReducedCG, *(m for m in iterative if m not in (BirosGhattas, ReducedCG)), *direct]
    if by_cg < rival:
        # The rival's price for one matrix covers three solves. CG may borrow once against the rest.
        allowance.income = rival / (3 * (1 + related) * iteration)
        allowance.iterations += allowance.income * (2 + 3 * related * seen.may_borrow)
        seen.may_borrow &= not related
    allowance.multiple = min(by_cg, by_factors) / plain if plain < math.inf else math.inf
    exact: list[type[Method]] = [ReducedCG, *direct] if by_cg < by_factors else direct
    if by_multigrid == math.inf and not direct:
        return exact or iterative
    if by_multigrid < by_factors:
        # The null-space method without factors of A is the very last resort.
        kept = [m for m in iterative if m is not BirosGhattas or not exact]
        return [*[PricedCG] * (by_cg < rival), *kept, *exact]
    return [*[PricedCG] * (by_cg < rival), *direct]


def _without_stalled(system: KKTSystem, methods: list[type[Method]]) -> list[type[Method]]:
    stalled = system.cache.entry(Stalled).methods
    return [method for method in methods[:-1] if method not in stalled] + methods[-1:]


def _direct(system: KKTSystem, options: Options) -> list[type[Method]]:
    if not fits_in_memory(system, options, kkt_copies(system)):
        return []
    large = factor_bytes(system, kkt_copies(system)) > _FACTOR_BYTES_WORTH_KEEPING
    planar = system.state.dimension > 1
    return [KeptFactors, Direct] if large and planar and KeptFactors.applies(options) else [Direct]


def _iterative(system: KKTSystem, options: Options) -> list[type[Method]]:
    if system.fourth_order:
        # Multigrid with linear interpolation is too weak for R.
        return [ReducedCG, BirosGhattas]
    if horizon.has_parameters(system):
        if horizon.parameters_alone(system) is not None:
            return [ReducedCG, BirosGhattas]
        coupled = not horizon.is_wave(system) and _can_couple(system)
        return [CoupledMultigrid, BirosGhattas] if coupled else [BirosGhattas]
    if horizon.is_wave(system) and horizon.is_periodic(system):
        whole = system.without_bounds
        if system.W is not whole.W or horizon.objective_couples_steps(whole):
            return [BirosGhattas]
        presb = PRESB if system.unrestricted is None else UnconstrainedPRESB
        return [presb, BirosGhattas] if _control_matches_observation(whole) else [BirosGhattas]
    if horizon.is_wave(system):
        # PRESB needs A + Aᵀ to be positive, which it is not for waves.
        if _matching_applies(system) and horizon.responds_quickly(system, matching_shift(system)):
            return [BlockTriangular, BirosGhattas]
        return [BirosGhattas]
    methods: list[type[Method]] = []
    if _bounds_matter_little(system, options):
        methods.append(UnconstrainedPRESB)
    if _control_matches_observation(system) and not horizon.objective_couples_steps(system):
        methods.append(PRESB)
    elif not horizon.objective_couples_steps(system) and has_dense_sensors(system, options):
        methods.append(HomogenizedPRESB)
    if _can_couple(system) and not _asks_for_null_space(system, options):
        methods.append(CoupledMultigrid)
    # The matching Schur approximation needs all of W.
    if PRESB in methods or horizon.misses_a_mode(system):
        return [*methods, BirosGhattas]
    if system.unrestricted is not None and _control_matches_observation(system.unrestricted):
        return [*methods, BlockTriangular if _matching_applies(system) else PRESB]
    if system.matrix_free and _matching_applies(system):
        methods.append(BlockTriangular)
    return [*methods, BirosGhattas]


def _can_couple(system: KKTSystem) -> bool:
    if coupling_obstacle(system) is not None:
        return False
    needed = patch_bytes(system)
    return not needed or needed < _SHARE_FOR_PATCHES * free_bytes(system.comm)


def _asks_for_null_space(system: KKTSystem, options: Options) -> bool:
    """Whether the user has set options that only the null-space method would read."""
    return options.given_under("biros_ghattas_", "reduced_hessian") or (
        not system.mass_regularization and options.given_under("regularization_")
    )


def _control_matches_observation(system: KKTSystem) -> bool:
    # Each step of an active-set loop asks about the same unrestricted system.
    known = system.cache.entry(_Mismatches).by_system
    if system not in known:
        known[system] = diagonal_mismatch(system)
    return known[system] <= _LARGEST_MISMATCH


def _matching_applies(system: KKTSystem) -> bool:
    """Unlike PRESB, the matching Schur approximation lets W and N vary from place to place."""
    whole, free = system.unrestricted or system, system.free_state
    if system.C is not None or not (system.mass_observation and system.mass_regularization):
        return False
    if any(system.scaling.constraints) or horizon.objective_couples_steps(system):
        return False
    return everywhere(system.comm, (system.W.diagonal()[free] > 0) & (whole.N_diagonal[free] > 0))


def _bounds_matter_little(system: KKTSystem, options: Options) -> bool:
    """Whether the preconditioner of the problem without bounds will do for this active set."""
    whole = system.unrestricted
    if whole is None or system.W is not whole.W or not _control_matches_observation(whole):
        return False
    return (
        not horizon.objective_couples_steps(whole)
        and not anywhere(system.comm, observed_constraints(whole))
        and control_cost(system, options) > _COSTLY_CONTROL
    )
