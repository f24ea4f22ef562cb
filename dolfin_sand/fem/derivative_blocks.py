"""The second derivatives of a functional, and the first of a residual, as blocks between operands.

Blocks are named by a letter and the orders of their operands: ``W01`` is the second derivative by
the state and by its rate, ``R`` belongs to the controls and ``C`` to both. ``A`` and ``B`` are the
derivatives of the residual by the state and by the control, and have one number.
"""

from collections.abc import Iterator, Sequence
from functools import cache, reduce

import ufl
from dolfinx import fem

from dolfin_sand.fem.assembly import FormMatrix
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.store import BlockStore
from dolfin_sand.fem.variables import CONTROL, STATE, Operand, Variables, View
from dolfin_sand.forms import lagrangian
from dolfin_sand.forms.expressions import is_mass_like
from dolfin_sand.kkt.block import Block

# In this order, later blocks may share the matrices of earlier ones.
_LETTERS = "WRCBA"
# With a residual, these exist even where their forms are empty.
_BASIC = ("W00", "R00", "B0", "A0")

type _Summand = tuple[Block | None, Block, Block | None]


def operands_of(name: str) -> tuple[Operand | None, Operand]:
    """Those of a block's rows and columns; None for the rows of the residual."""
    letter = name[0]
    columns = Operand(STATE if letter in "WA" else CONTROL, int(name[-1]))
    if letter in "AB":
        return None, columns
    return Operand(CONTROL if letter == "R" else STATE, int(name[1])), columns


class DerivativeBlocks:
    """Assembles what has changed, and keeps the rest. Everything is collective.

    Args:
        functional: It gives the upper triangle of its Hessian.
        residuals: They give their Jacobian; there may be none.
        variables: The views of the unknowns.
        compiler: The user's settings.
        varying: The Functions that change from one iterate to the next.
        of_shape: The functional for the rows and columns of a displacement, if that is another.

    Attributes:
        forms: By name. Those that involve a proxy have a suffix.
        mass_like: For W and for R, whether they are mass matrices with any weight.
    """

    def __init__(
        self,
        functional: ufl.Form,
        residuals: Sequence[ufl.Form],
        variables: Variables,
        compiler: Compiler,
        varying: Sequence[fem.Function],
        of_shape: ufl.Form | None = None,
    ) -> None:
        views, tests = variables.views, variables.own[Operand(STATE, 0)]
        wanted = [
            (tests, lagrangian.jacobian(residuals, view.functions), view, "AB"[view.operand.side])
            for view in views
            if residuals
        ]
        for rows in views:
            later = [view for view in views if rows.operand <= view.operand]
            grids = _hessians(functional, of_shape, rows, later)
            wanted += [
                (
                    rows,
                    grid,
                    view,
                    f"{'WCR'[rows.operand.side + view.operand.side]}{rows.operand.order}",
                )
                for view, grid in zip(later, grids, strict=True)
            ]
        self.forms: dict[str, FormMatrix] = {}
        self.mass_like = dict.fromkeys("WR", True)
        self._sides: dict[str, dict[str, tuple[View, View]]] = {}
        for rows, grid, columns, stem in sorted(wanted, key=lambda w: _LETTERS.index(w[3][0])):
            name = f"{stem}{columns.operand.order}"
            own = rows.image is None and columns.image is None
            present = [form for row in grid for form in row if not form.empty()]
            if present or (own and residuals and name in _BASIC):
                key = name if own else f"{name} of proxies {len(self.forms)}"
                self.forms[key] = FormMatrix(grid, rows.layout, columns.layout, compiler)
                self._sides.setdefault(name, {})[key] = rows, columns
            if present and name[0] in "WR":
                in_time = name[0] == "R" and name != "R00"
                self.mass_like[name[0]] &= own and not in_time and all(map(is_mass_like, present))
        self._store = BlockStore(self.forms, varying)
        self._sums: dict[str, tuple[list[_Summand], Block]] = {}

    def current(self) -> dict[str, Block]:
        """The blocks by name; each stays the same object for as long as it holds."""
        self._store.refresh()
        for name, sides in self._sides.items():
            keys = [key for key in sides if not self.forms[key].empty] or list(sides)
            summands = [(sides[k][0].map, self._store.blocks[k], sides[k][1].map) for k in keys]
            if name not in self._sums or self._sums[name][0] != summands:
                self._sums[name] = summands, reduce(Block.plus, map(_pulled_back, summands))
        return {name: block for name, (_, block) in self._sums.items()}


def _hessians(
    functional: ufl.Form, of_shape: ufl.Form | None, rows: View, others: Sequence[View]
) -> Iterator[lagrangian.FormGrid]:
    """The second derivatives by the Functions of one view, and by those of each of the others."""

    @cache
    def first(i: int, is_shape: bool) -> ufl.Form:
        whole = of_shape if is_shape and of_shape is not None else functional
        return lagrangian.derivative(whole, rows.functions[i], ufl.TestFunction)

    for columns in others:
        yield [
            [
                lagrangian.derivative(first(i, moves or is_shape), function, ufl.TrialFunction)
                for function, is_shape in zip(columns.functions, columns.are_shapes, strict=True)
            ]
            for i, moves in enumerate(rows.are_shapes)
        ]


def _pulled_back(summand: _Summand) -> Block:
    left, block, right = summand
    if left is None and right is None:
        return block
    block = block if right is None else block.times(right)
    block = block if left is None else left.T.times(block)
    # PETSc keeps the factors of a product for as long as it lives.
    return Block(block.stored.copy())
