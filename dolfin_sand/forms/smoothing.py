"""Smooth stand-ins for the kinks, jumps and roots in a statement's forms.

Each gets a Constant, its width. While that is zero, the forms have exactly the user's values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.checks import is_true_ufl_scalar
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from dolfin_sand.forms.quantities import Integral, Quantity
from dolfin_sand.forms.statement import Statement

_CORNERS = (classes.Abs, classes.MaxValue, classes.MinValue)
_ORDERINGS = {classes.GT: 1, classes.GE: 1, classes.LT: -1, classes.LE: -1}


@dataclass(frozen=True)
class Kink:
    """A place where a form is not smooth in the unknowns.

    Attributes:
        width: How far to each side the smoothing reaches, in the units of the switch.
        square: The square of the switch, which vanishes at the kink.
        step: For a conditional, the difference between its branches; else None.
        is_root: Whether it is a root, which is smooth for as long as its argument is positive.
        integral: The first integral that holds it; None in an expression of Integrals.
        in_state_equation: Whether a residual holds it.
    """

    width: fem.Constant
    square: Expr
    step: Expr | None
    is_root: bool
    integral: ufl.Integral | None
    in_state_equation: bool


def smooth_kinks(statement: Statement) -> Statement:
    """The statement with its kinks smoothed, and listed in ``kinks``."""
    smoother = _Smoother(statement.unknowns)
    smooth = statement.rewritten(smoother.form)
    quantities = [smoother.quantity(quantity) for quantity in statement.quantities]
    return replace(smooth, quantities=quantities, kinks=list(smoother.kinks.values()))


class _Smoother:
    """Rewrites forms. Equal expressions share one kink."""

    _integral: ufl.Integral | None
    _domain: ufl.Mesh
    _in_state_equation: bool

    def __init__(self, unknowns: Sequence[fem.Function]) -> None:
        self._unknowns = set(unknowns)
        self.kinks: dict[Expr, Kink] = {}

    def form(self, form: ufl.Form) -> ufl.Form:
        self._in_state_equation, integrals = bool(form.arguments()), []
        for integral in form.integrals():
            self._integral, self._domain = integral, integral.ufl_domain()
            integrals.append(integral.reconstruct(self._integrand(integral.integrand())))
        return ufl.Form(integrals) if self.kinks else form

    def quantity(self, quantity: Quantity) -> Quantity:
        if quantity.is_affine:
            return quantity
        self._integral, self._in_state_equation = None, False
        self._domain = quantity.integrals[0].ufl_domain()
        smooth = self._integrand(quantity.expression)
        return quantity if smooth is quantity.expression else replace(quantity, expression=smooth)

    def _integrand(self, integrand: Expr) -> Expr:
        kinds = (*_CORNERS, classes.Conditional, classes.Sqrt, classes.Power)
        found = [n for n in unique_pre_traversal(integrand) if isinstance(n, kinds)]
        found = [
            n
            for n in found
            if (_is_root(n) or not isinstance(n, classes.Power)) and self._varies(n)
        ]
        if not found:
            return integrand
        integrand = expand_derivatives(integrand)
        if any(isinstance(n, classes.Abs) and not is_true_ufl_scalar(n) for n in found):
            integrand = expand_indices(integrand)
        new: dict[Expr, Expr] = {}
        harmless = _under_squares(integrand)
        for node in unique_post_traversal(integrand):
            operands = [new[operand] for operand in node.ufl_operands]
            same = all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
            new[node] = node if same else node._ufl_expr_reconstruct_(*operands)
            if isinstance(node, kinds) and node not in harmless and self._varies(node):
                new[node] = self._smoothed(new[node])
        return new[integrand]

    def _smoothed(self, node: Expr) -> Expr:
        operands = node.ufl_operands
        if _is_root(node):
            width = self._width(node, operands[0], is_root=True)
            return node._ufl_expr_reconstruct_(operands[0] + width**2, *operands[1:])
        if isinstance(node, _CORNERS):
            switch = operands[0] if isinstance(node, classes.Abs) else operands[0] - operands[1]
            width = self._width(node, switch**2)
            smooth = ufl.sqrt(switch**2 + width**2)
            if not isinstance(node, classes.Abs):
                sign = 1 if isinstance(node, classes.MaxValue) else -1
                smooth = 0.5 * (operands[0] + operands[1] + sign * smooth)
            return ufl.conditional(ufl.gt(width, 0), smooth, node)
        if isinstance(node, classes.Conditional):
            condition, first, second = operands
            share, widths = self._share(condition, first - second)
            if widths:
                return ufl.conditional(
                    ufl.gt(sum(widths), 0), second + share * (first - second), node
                )
        return node

    def _share(self, condition: Expr, step: Expr) -> tuple[Expr, list[fem.Constant]]:
        """A smooth function between 0 and 1 that stands for the condition, and its widths."""
        if isinstance(condition, classes.AndCondition | classes.OrCondition):
            (a, left), (b, right) = (self._share(part, step) for part in condition.ufl_operands)
            both = isinstance(condition, classes.AndCondition)
            return a * b if both else a + b - a * b, left + right
        if isinstance(condition, classes.NotCondition):
            share, widths = self._share(condition.ufl_operands[0], step)
            return 1 - share, widths
        if type(condition) not in _ORDERINGS or not self._varies(condition):
            return ufl.conditional(condition, 1.0, 0.0), []
        left, right = condition.ufl_operands
        switch = _ORDERINGS[type(condition)] * (left - right)
        width = self._width(ufl.conditional(condition, step, 0 * step), switch**2, step=step)
        # With this sign function, t · sign(t) is convex, so a hinge stays convex.
        return 0.5 + 0.5 * switch / (ufl.sqrt(switch**2 + width**2) + width), [width]

    def _width(
        self, key: Expr, square: Expr, *, step: Expr | None = None, is_root: bool = False
    ) -> fem.Constant:
        if key not in self.kinks:
            width = fem.Constant(self._domain, 0.0)
            self.kinks[key] = Kink(
                width, square, step, is_root, self._integral, self._in_state_equation
            )
        return self.kinks[key].width

    def _varies(self, node: Expr) -> bool:
        subject = node.ufl_operands[0] if isinstance(node, classes.Conditional) else node
        return any(
            isinstance(part, Integral)
            or (isinstance(part, ufl.Coefficient) and part in self._unknowns)
            for part in unique_pre_traversal(subject)
        )


def _exponent(node: Expr) -> float:
    """That of a power with a literal exponent; else zero."""
    literal = isinstance(node, classes.Power) and isinstance(
        node.ufl_operands[1], classes.RealValue
    )
    return float(node.ufl_operands[1]) if literal else 0.0


def _is_root(node: Expr) -> bool:
    return isinstance(node, classes.Sqrt) or 0 < _exponent(node) < 1


def _under_squares(integrand: Expr) -> set[Expr]:
    """The |t|, max(t, 0) and min(t, 0) that occur only in squares and higher powers.

    These have continuous derivatives, which is all that Newton's method needs.
    """
    squared, bare = set[Expr](), {integrand}
    for node in unique_pre_traversal(integrand):
        for operand in node.ufl_operands:
            vanishes = isinstance(operand, classes.Abs) or (
                isinstance(operand, _CORNERS)
                and any(isinstance(part, classes.Zero) for part in operand.ufl_operands)
            )
            (squared if vanishes and _exponent(node) >= 2 else bare).add(operand)
    return squared - bare
