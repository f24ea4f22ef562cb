"""The value, gradient and Hessian of an expression of Integrals.

UFL differentiates each small piece, and the chain rule joins the pieces as numbers. Differentiating
the whole by each pair of Integrals would cost their number cubed.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import numpy.typing as npt
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr
from ufl.utils.stacks import StackDict

type _Array = npt.NDArray[np.floating]
type Values = Mapping[ufl.Constant, object]

# Operators of one or two numbers.
_SCALAR_OPERATORS = (classes.Product, classes.Division, classes.Power, classes.MathFunction)


class Jet:
    """An expression with its first two derivatives by some of its Constants.

    Args:
        expression: A scalar without free indices.
        variables: The Constants to differentiate by, in order.
    """

    def __init__(self, expression: Expr, variables: Sequence[ufl.Constant]) -> None:
        self._count, self._parts = len(variables), list[tuple[list[int], Jet]]()
        self._outer: Jet | None = None
        is_sum = isinstance(expression, classes.Sum)
        operands = _summands(expression) if is_sum else expression.ufl_operands
        is_scalar = not any(o.ufl_shape or o.ufl_free_indices for o in operands)
        if len(variables) <= 2 or not (is_scalar and (is_sum or _is_operator(expression))):
            self._symbolic = _derivatives(expression, variables)
            return
        places = {variable: i for i, variable in enumerate(variables)}
        for operand in operands:
            own = [constant for constant in extract_constants(operand) if constant in places]
            self._parts.append(([places[constant] for constant in own], Jet(operand, own)))
        if not is_sum:
            # An operand without variables stays, as a power has no derivative by its exponent at 0.
            pairs = list(zip(operands, self._parts, strict=True))
            domain = variables[0].ufl_domain()
            inputs = [ufl.Constant(domain) if part[0] else operand for operand, part in pairs]
            self._inputs = [
                new for new, old in zip(inputs, operands, strict=True) if new is not old
            ]
            self._parts = [part for part in self._parts if part[0]]
            self._outer = Jet(expression._ufl_expr_reconstruct_(*inputs), self._inputs)

    def evaluate(self, values: Values) -> tuple[float, _Array, _Array]:
        """The three, given a value for each Constant; NaN where they are undefined."""
        count = self._count
        if not self._parts:
            found = np.array([_value(expression, values) for expression in self._symbolic])
            return float(found[0]), found[1 : 1 + count], found[1 + count :].reshape(count, count)
        inner = [part.evaluate(values) for _, part in self._parts]
        value = sum(jet[0] for jet in inner)
        bends: _Array = np.zeros((len(inner), 0))
        slopes: _Array = np.ones(len(inner))
        if self._outer is not None:
            given = dict(zip(self._inputs, (jet[0] for jet in inner), strict=True))
            value, slopes, bends = self._outer.evaluate({**values, **given})
        gradient, hessian = np.zeros(count), np.zeros((count, count))
        with np.errstate(all="ignore"):
            for i, ((rows, _), (_, first, second)) in enumerate(
                zip(self._parts, inner, strict=True)
            ):
                gradient[rows] += slopes[i] * first
                hessian[np.ix_(rows, rows)] += slopes[i] * second
                for j, (columns, _) in enumerate(self._parts[: bends.shape[1]]):
                    hessian[np.ix_(rows, columns)] += bends[i, j] * np.outer(first, inner[j][1])
        return value, gradient, hessian


def _is_operator(expression: Expr) -> bool:
    return isinstance(expression, _SCALAR_OPERATORS)


def _summands(expression: Expr) -> list[Expr]:
    """Without recursion, as a sum of many terms is as deep as it is long."""
    found, waiting = [], [expression]
    while waiting:
        if isinstance(term := waiting.pop(), classes.Sum):
            waiting += term.ufl_operands
        else:
            found.append(term)
    return found


def _derivatives(expression: Expr, constants: Sequence[ufl.Constant]) -> list[Expr]:
    variables = [ufl.variable(constant) for constant in constants]
    value = ufl.replace(expression, dict(zip(constants, variables, strict=True)))
    first = [expand_derivatives(ufl.diff(value, variable)) for variable in variables]
    second = [expand_derivatives(ufl.diff(f, v)) for f in first for v in variables]
    return [expand_derivatives(value), *first, *second]


def _value(expression: Expr, values: Values) -> float:
    try:
        return float(expression.evaluate((), values, (), StackDict()))
    except (ArithmeticError, ValueError, TypeError):
        return np.nan
