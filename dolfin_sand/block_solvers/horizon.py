"""What the choice of a method needs to know about a time horizon.

All of it is false, or None, for a stationary system. Every function is collective.
"""

from dataclasses import replace

import numpy as np

from dolfin_sand.block_solvers.time_sweep import response_time
from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.cache import SolverCache
from dolfin_sand.kkt.evolution import END
from dolfin_sand.kkt.nullspaces import pins
from dolfin_sand.kkt.periodic import PeriodicRecurrence
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.kkt.time_block import TimeBlock
from dolfin_sand.kkt.time_factors import Row, Shift
from dolfin_sand.runtime.parallel import Array, Mask, anywhere, everywhere, largest, random_vector

# With more response times than this in the horizon, the matching Schur approximation takes fewer
# iterations on waves than the null-space method.
_MANY_RESPONSE_TIMES = 25


def is_wave(system: KKTSystem) -> bool:
    """Whether the state equation is of second order in time."""
    return system.evolution is not None and system.evolution.order == 2


def is_periodic(system: KKTSystem) -> bool:
    """Whether the horizon ends where it starts."""
    return isinstance(system.evolution and system.evolution.recurrence, PeriodicRecurrence)


def responds_quickly(system: KKTSystem, shift: Block) -> bool:
    """Whether the control can steer a wave in a time that is short beside the horizon."""
    if system.evolution is None:
        return False
    duration = system.steps * system.evolution.dt
    return largest(system.comm, response_time(system, shift)) < duration / _MANY_RESPONSE_TIMES


def objective_couples_steps(system: KKTSystem) -> bool:
    """Whether W has blocks off its diagonal in time, as it has if the objective holds a rate."""
    return system.evolution is not None and not system.evolution.local_objective


def control_couples_all_steps(system: KKTSystem) -> bool:
    """Whether B is dense in time, as a DirichletControl makes it under a second-order scheme."""
    if system.evolution is None or system.evolution.recurrence.banded:
        return False
    assert isinstance(system.B, TimeBlock)
    return any(isinstance(factor, Row) for term in system.B.terms() for factor in term)


def has_irregular_scheme(system: KKTSystem) -> bool:
    """Whether the steps differ in more than a factor, so that the scheme is no multistep method."""
    blocks = [block for block in (system.W, system.A) if isinstance(block, TimeBlock)]
    factors = (factor for block in blocks for term in block.terms() for factor in term)
    return any(isinstance(factor, Row) and not factor.recurrence.uniform for factor in factors)


def misses_a_mode(system: KKTSystem) -> bool:
    """Whether W cannot see what alternates, as under a periodic midpoint rule with even steps."""
    recurrence = system.evolution and system.evolution.recurrence
    return isinstance(recurrence, PeriodicRecurrence) and recurrence.alternates


def full_observation(system: KKTSystem) -> Block:
    """W, with that mode too."""
    if not misses_a_mode(system) or not isinstance(system.W, TimeBlock):
        return system.W
    terms = [[f for f in term if not isinstance(f, Row) or f.row] for term in system.W.terms()]
    size = system.state.size // system.steps
    return TimeBlock.of(system.comm, terms, system.steps, (size, size))


def hides_alternating_modes(system: KKTSystem) -> bool:
    """Whether a periodic midpoint rule has modes that its form as a multistep method loses."""
    recurrence = system.evolution and system.evolution.recurrence
    if not isinstance(recurrence, PeriodicRecurrence) or not recurrence.alternates:
        return False
    assert isinstance(system.W, TimeBlock)
    rows = (f.row for term in system.W.terms() for f in term if isinstance(f, Row))
    return not all(recurrence.orders) or any(row >= END + min(recurrence.orders) for row in rows)


def spans_steps(system: KKTSystem) -> bool:
    """Whether the control's vector holds several steps."""
    return system.control.steps > 1


def controls_in_a_step(system: KKTSystem) -> float:
    """Their number on all ranks."""
    return system.control.global_size / system.control.steps


def regularization_couples_steps(system: KKTSystem) -> bool:
    """Whether R has blocks off its diagonal in time, as it has for a rate of the control."""
    terms = system.R.terms() if isinstance(system.R, TimeBlock) and spans_steps(system) else []
    return any(isinstance(factor, Shift | Row) for term in terms for factor in term)


def control_pins(system: KKTSystem, kernel: Array) -> Mask:
    """The entries that fix null vectors of R. Steps that R does not couple each need their own."""
    steps = 1 if regularization_couples_steps(system) else system.control.steps
    return np.tile(pins(system.comm, kernel[:, : system.control.size // steps]), steps)


def has_parameters(system: KKTSystem) -> bool:
    """Whether some controls hold for all steps."""
    return system.evolution is not None and system.evolution.parameters is not None


def has_parameter_fields(system: KKTSystem) -> bool:
    """Whether some of these are more than scalars."""
    if system.evolution is None or (kept := system.evolution.parameters) is None:
        return False
    return anywhere(
        system.comm, kept & ~system.global_controls[: len(kept)] & system.free_control[: len(kept)]
    )


def parameters_alone(system: KKTSystem) -> KKTSystem | None:
    """If only the first step has free controls, a system of which only R and the control count."""
    if system.evolution is None or system.evolution.parameters is None:
        return None
    size = system.evolution.control.size
    return _first_step(system) if everywhere(system.comm, ~system.free_control[size:]) else None


def repeated_step(system: KKTSystem) -> KKTSystem | None:
    """Such a system too, if R is the same in every step and joins no two of them."""
    if system.evolution is None or not spans_steps(system) or regularization_couples_steps(system):
        return None
    noise = np.tile(random_vector(system.comm, system.evolution.control.size), system.steps)
    marks = np.stack([system.R @ noise, system.free_control]).reshape(
        2, system.steps, len(noise) // system.steps
    )
    return _first_step(system) if everywhere(system.comm, marks == marks[:, :1]) else None


def _first_step(system: KKTSystem) -> KKTSystem:
    assert system.evolution is not None and isinstance(system.R, TimeBlock)
    size = system.evolution.control.size
    first = replace(
        system,
        control=system.evolution.control,
        free_control=system.free_control[:size],
        R=system.R.at(0),
        evolution=None,
        surrogate=None,
        unrestricted=None,
        cache=SolverCache(),
    )
    vars(first)["control_scale"] = system.control_scale[:size]
    return first
