"""The Functions through which the forms see the unknowns, and the maps that lead to them.

An operand is the state or the control with a number of time derivatives. The forms see an operand
through its own Functions, and through any proxies of them. Derivatives are taken by each of these,
and then pulled back to the operand's vector.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfin_sand import linalg
from dolfin_sand.fem.assembly import FormVector
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.images import Image
from dolfin_sand.fem.layout import Layout
from dolfin_sand.forms import lagrangian
from dolfin_sand.forms.expressions import Displacement, at_zero
from dolfin_sand.forms.statement import Statement
from dolfin_sand.kkt.block import Block
from dolfin_sand.runtime.parallel import Array

STATE, CONTROL = 0, 1


class Operand(NamedTuple):
    """`STATE` or `CONTROL`, and the order of its time derivative."""

    side: int
    order: int


type ByOperand = dict[Operand, Array]


@dataclass(eq=False)
class View:
    """Some Functions that are a linear map of an operand's vector.

    Attributes:
        layout: That of the Functions.
        whole: That of the operand.
        image: The one Function, if it is a proxy; else they are the operand's own.
        number: Which of the operand's Functions the proxy is the image of.
    """

    operand: Operand
    functions: Sequence[fem.Function]
    layout: Layout
    whole: Layout
    image: Image | None = None
    number: int = 0
    _known: tuple[PETSc.Mat, Block] | None = None

    @property
    def map(self) -> Block | None:
        """None for the identity; the same object for as long as it holds. Collective."""
        whole = self.whole
        if self.image is None:
            return whole.expansion
        if self._known is None or self._known[0] is not self.image.matrix:
            matrix = self.image.matrix
            if len(whole.sizes) > 1:
                row = [matrix if i == self.number else None for i in range(len(whole.sizes))]
                matrix = linalg.stack(whole.comm, [row], self.layout.sizes, whole.sizes)
            block = Block(matrix)
            self._known = (
                self.image.matrix,
                block.times(whole.expansion) if whole.expansion else block,
            )
        return self._known[1]

    @property
    def are_shapes(self) -> list[bool]:
        """For each Function, whether it is the displacement of a mesh, or an image of that."""
        return [isinstance(getattr(f, "root", f), Displacement) for f in self.functions]

    def pull_back(self, gradient: Array) -> Array:
        """A derivative by the Functions, as one by the operand's vector. Collective."""
        return gradient if (block := self.map) is None else block.T @ gradient


class Variables:
    """The views of one statement. Everything is collective.

    Attributes:
        own: For each operand, the view of its own Functions.
        views: All of them, the states' first.
    """

    def __init__(self, statement: Statement, layouts: tuple[Layout, Layout]) -> None:
        self._statement = statement
        groups = [statement.states, *statement.derivatives], [statement.controls, statement.rates]
        self.own = {
            Operand(side, order): View(Operand(side, order), functions, layout, layout)
            for side, layout in enumerate(layouts)
            for order, functions in enumerate(groups[side])
            if functions
        }
        self.views = sorted([*self.own.values(), *self._proxies(layouts)], key=lambda v: v.operand)

    def load(self, values: ByOperand) -> None:
        """Put vectors into the Functions of those operands that exist."""
        for operand, view in self.own.items():
            if operand in values:
                view.layout.write(values[operand], view.functions)
        self.follow()

    def follow(self) -> None:
        """Let the mesh and the proxies follow the Functions of their operands."""
        for control in self._statement.controls:
            if isinstance(control, Displacement):
                control.move_mesh()
        for view in self.views:
            if view.image is not None:
                view.image.take(self.own[view.operand].functions[view.number])

    def _proxies(self, layouts: tuple[Layout, Layout]) -> Iterator[View]:
        for image in self._statement.proxies:
            for side, whole in enumerate(layouts):
                for number, function in enumerate(whole.functions):
                    if isinstance(image, Image) and image.root is function:
                        operand = Operand(side, getattr(image.source, "order", 0))
                        yield View(
                            operand, [image], Layout(whole.comm, [image]), whole, image, number
                        )


class Gradient:
    """The derivatives of a functional by the operands that it holds. Everything is collective.

    Args:
        form: The functional.
        variables: The views of the unknowns.
        compiler: The user's settings.
        zeroed: Take the derivatives where these Functions are zero.
    """

    def __init__(
        self,
        form: ufl.Form,
        variables: Variables,
        compiler: Compiler,
        zeroed: Sequence[fem.Function] = (),
    ) -> None:
        self._vectors: list[tuple[View, FormVector]] = []
        for view in variables.views:
            forms = lagrangian.gradient(form, view.functions)
            if not all(form.empty() for form in forms):
                forms = [at_zero(form, zeroed) if zeroed else form for form in forms]
                self._vectors.append((view, FormVector(forms, view.layout, compiler)))

    def assemble(self) -> ByOperand:
        """At the values that the Functions hold."""
        found: ByOperand = {}
        for view, vector in self._vectors:
            part = view.pull_back(vector.assemble())
            found[view.operand] = (
                np.add(found[view.operand], part) if view.operand in found else part
            )
        return found
