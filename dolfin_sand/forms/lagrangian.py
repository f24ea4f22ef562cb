"""Derivatives of the Lagrangian L = J + F(y, u; p), one form for each pair of Functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import ufl
from ufl.algorithms import expand_derivatives

from dolfin_sand.forms.expressions import at_zero
from dolfin_sand.forms.statement import Statement

type FormGrid = list[list[ufl.Form]]


@dataclass(frozen=True)
class Derivatives:
    """The KKT system of a linear-quadratic problem. A block that vanishes is an empty form.

    Attributes:
        blocks: W = L_yy, C = L_yu, R = L_uu, A = F_y and B = F_u, by name.
        gradient: L_y, L_u and L_p at y = u = p = 0.
    """

    blocks: dict[str, FormGrid]
    gradient: tuple[list[ufl.Form], list[ufl.Form], list[ufl.Form]]


def differentiate(statement: Statement) -> Derivatives:
    """Derive the KKT system. F is linear, so only J contributes second derivatives."""
    states, controls, residuals = statement.states, statement.controls, statement.residuals
    by_state = [derivative(statement.objective, y, ufl.TestFunction) for y in states]
    by_control = [derivative(statement.objective, u, ufl.TestFunction) for u in controls]

    def at_origin(forms: list[ufl.Form]) -> list[ufl.Form]:
        return [at_zero(form, statement.unknowns) for form in forms]

    return Derivatives(
        blocks={
            "W": jacobian(by_state, states),
            "C": jacobian(by_state, controls),
            "R": jacobian(by_control, controls),
            "A": jacobian(residuals, states),
            "B": jacobian(residuals, controls),
        },
        gradient=(at_origin(by_state), at_origin(by_control), at_origin(residuals)),
    )


def jacobian(forms: Sequence[ufl.Form], functions: Sequence[ufl.Coefficient]) -> FormGrid:
    """The derivative of each linear form by each Function."""
    return [[derivative(form, f, ufl.TrialFunction) for f in functions] for form in forms]


def derivative(form: ufl.Form, function: ufl.Coefficient, argument: Callable) -> ufl.Form:
    """The expanded derivative in the direction of a test or trial function."""
    if function not in form.coefficients():
        return ufl.Form([])
    direction = argument(function.ufl_function_space())
    return expand_derivatives(ufl.derivative(form, function, direction))
