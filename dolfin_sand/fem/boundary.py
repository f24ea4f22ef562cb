"""All boundary conditions: the states' as an affine map from the controls, and the controls'."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from dolfin_sand.errors import ProblemError
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.dirichlet import DirichletData, values_of
from dolfin_sand.fem.dirichlet_control import BoundarySubstitution, DirichletControl
from dolfin_sand.fem.layout import Layout
from dolfin_sand.fem.multipoint import is_multipoint, read_ties
from dolfin_sand.forms.statement import Statement
from dolfin_sand.kkt.block import Block
from dolfin_sand.runtime.parallel import Array, Mask

type Condition = fem.DirichletBC | DirichletControl


class BoundaryArguments(NamedTuple):
    """The arguments ``bcs`` and ``control_bcs``, as lists."""

    state: Sequence[Condition]
    control: Sequence[fem.DirichletBC]


def boundary_controls(conditions: BoundaryArguments, statement: Statement) -> list[fem.Function]:
    """The Functions that the values of the DirichletControls use.

    Raises:
        ProblemError: A control is the value of a plain condition, where it would count as data.
    """
    bcs = conditions.state
    for bc in (*bcs, *conditions.control):
        # Parts and views of a Function share its vector. A Constant has none.
        vector = getattr(bc.g, "x", None) if isinstance(bc, fem.DirichletBC) else None
        for control in statement.controls:
            if vector is control._cpp_object.x:
                raise ProblemError(
                    f"The value of a DirichletBC is {statement.describe(control)}, but a "
                    "DirichletBC holds fixed data. To control the boundary values, use "
                    "DirichletControl(control, V, facets); to fix them, give it a copy."
                )
    values = [bc.value for bc in bcs if isinstance(bc, DirichletControl)]
    return [function for value in values for function in extract_coefficients(value)]


class Fixed(NamedTuple):
    """Entries of the control that are no unknowns, and a vector with their values."""

    where: Mask
    values: Array


class Lift(NamedTuple):
    """The state is ``values + T @ control`` where it is not free."""

    values: Array
    T: Block | None


class Boundary:
    """The conditions in ``bcs`` and ``control_bcs``. Collective.

    Attributes:
        given: The entries of the state that a DirichletBC sets, or that are ``tied``.
        tied: Those that depend on others. Their values in a vector play no part.
        free: Those that no condition sets.
        data: Views of the values of the plain conditions.
    """

    def __init__(
        self, conditions: BoundaryArguments, layouts: tuple[Layout, Layout], compiler: Compiler
    ) -> None:
        bcs = conditions.state
        controlled = [bc for bc in bcs if isinstance(bc, DirichletControl)]
        plain = [bc for bc in bcs if bc not in controlled and not is_multipoint(bc)]
        self._dirichlet, self._of_controls = DirichletData(plain, layouts[0]), None
        if conditions.control:
            self._of_controls = DirichletData(conditions.control, layouts[1], of_controls=True)
        self.data = [values_of(bc) for bc in (*plain, *conditions.control)]
        self.given = self._dirichlet.fixed
        self.free = ~self.given
        self._substitution = None
        if controlled:
            self._substitution = BoundarySubstitution(controlled, *layouts, self.given, compiler)
            self.free = self.free & ~self._substitution.fixed
        self.tied = np.zeros_like(self.free)
        if ties := read_ties(list(filter(is_multipoint, bcs)), layouts[0], ~self.free):
            layouts[0].expansion, self.tied = ties
            self.given, self.free = self.given | self.tied, self.free & ~self.tied

    def control_values(self) -> Fixed | None:
        """The control's entries that have a condition, and the current values of these."""
        data = self._of_controls
        return None if data is None else Fixed(data.fixed, data.values())

    def values(self) -> Array:
        """The current values of the plain conditions, and zero elsewhere."""
        return self._dirichlet.values()

    def sizes(self, *, of_controls: bool = False) -> Array:
        """For each entry with a plain condition, the largest value of that one's Function."""
        data = self._of_controls if of_controls else self._dirichlet
        assert data is not None
        return data.sizes()

    def substitution(self) -> tuple[Array | float, Block | None]:
        """The current t and T of the controlled conditions; T is the same while it holds."""
        if self._substitution is None:
            return 0.0, None
        self._substitution.refresh()
        return self._substitution.offset(), self._substitution.T
