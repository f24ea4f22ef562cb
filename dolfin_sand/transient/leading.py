"""The equations of the leading step, which finds initial rates that depend on parameters."""

from collections.abc import Mapping

import numpy as np

from dolfin_sand.errors import ProblemError
from dolfin_sand.kkt.block import Block
from dolfin_sand.runtime.parallel import Array, anywhere, largest, norm, random_vector
from dolfin_sand.transient.dynamics import Dynamics, operand_values

# A probe moves the state and the control by this share, and may change a constraint by the second.
_NEARBY, _ROUNDING = 1e-3, 1e-12


class LeadingEquations:
    """They are those of any step, but a constraint holds for the highest derivatives.

    One such as incompressibility has none of this step's unknowns. Everything is collective.

    Args:
        dynamics: The forms, at the initial time.
        history: The initial values.
        control: That of the leading step.

    Raises:
        ProblemError: The equations do not determine the rates, or a constraint is not linear.
    """

    def __init__(self, dynamics: Dynamics, history: Array, control: Array) -> None:
        comm, free, orders = dynamics.comm, dynamics.boundary.free, dynamics.orders
        dynamics.running.load(operand_values(history, control, 0 * control))
        blocks, self._orders = dynamics.running.blocks(), orders
        names = {a: name for a in range(3) if (name := f"A{a}") in blocks}
        own = [blocks[name].scaled(right=1.0 * (orders == a)) for a, name in names.items()]
        self._are_constraints = free & (sum(block.row_squares() for block in own) == 0)
        self._constraints: Block | None = None
        self._last: dict[str, tuple[Block, Block]] = {}
        is_sound = not anywhere(comm, free & (orders > 0) & (sum(b.diagonal() for b in own) == 0))
        if is_sound and anywhere(comm, self._are_constraints):
            self._constraints = blocks["A0"].scaled(1.0 * self._are_constraints, 1.0 * (orders > 0))
            is_sound = _stays(self._constraints, dynamics, history, control)
        if not is_sound:
            raise ProblemError(
                "With parameters, this scheme needs a time derivative in every equation of a state "
                "that has one, so a pressure must be a state of its own. A constraint such as "
                "incompressibility must be linear, and hold no parameter. Or use BackwardEuler(), "
                "or Midpoint() without Dt in the terminal objective."
            )

    def residual(self, residual: Array, values: Array) -> Array:
        """Theirs, given that of the forms at these values of the state and its derivatives."""
        if self._constraints is None:
            return residual
        highest = np.choose(self._orders, values)
        return np.where(self._are_constraints, self._constraints @ highest, residual)

    def adjoint(self, adjoint: Array) -> Array:
        """The multipliers of those that come from the forms."""
        return adjoint * ~self._are_constraints

    def blocks(self, blocks: Mapping[str, Block]) -> dict[str, Block]:
        """Theirs, given those of the forms. Each stays the same object for as long as it holds."""
        changed = dict(blocks)
        for name, block in blocks.items() if self._constraints is not None else ():
            if name[0] in "AB":
                if name not in self._last or self._last[name][0] is not block:
                    self._last[name] = block, self._replaced(name, block)
                changed[name] = self._last[name][1]
        return changed

    def _replaced(self, name: str, block: Block) -> Block:
        assert self._constraints is not None
        rest = block.scaled(1.0 * ~self._are_constraints)
        if name[0] == "B":
            return Block(rest.assemble())
        return rest.plus(self._constraints.scaled(right=1.0 * (self._orders == int(name[1]))))


def _stays(constraints: Block, dynamics: Dynamics, history: Array, control: Array) -> bool:
    """Whether these rows of the Jacobian are the same at a nearby state and control."""
    comm = dynamics.comm
    state, other = (
        part + _NEARBY * (largest(comm, np.abs(part)) or 1.0) * (2 + random_vector(comm, len(part)))
        for part in (history[0], control)
    )
    dynamics.running.load(operand_values(np.array([state, *history[1:]]), other, 0 * other))
    nearby = dynamics.running.blocks()["A0"].scaled(constraints.left, constraints.right)
    # The first guess of the parameters is read from their Functions.
    dynamics.running.load(operand_values(history, control, 0 * control))
    image = constraints @ (noise := random_vector(comm, len(state)))
    return norm(comm, nearby @ noise - image) <= _ROUNDING * norm(comm, image)
