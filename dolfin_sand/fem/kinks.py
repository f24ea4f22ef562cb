"""The widths of a statement's kinks, and how close an iterate comes to each."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple
from weakref import WeakMethod

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments
from ufl.classes import Restricted
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from dolfin_sand.fem.assembler import Assembler
from dolfin_sand.fem.assembly import assemble_scalar
from dolfin_sand.fem.compiled_forms import CompiledForms
from dolfin_sand.forms.quantities import Quantity
from dolfin_sand.forms.smoothing import Kink
from dolfin_sand.kkt.system import KKTVector
from dolfin_sand.runtime.parallel import Array, Mask

# Within this share of a switch's size from a kink, two branches that meet differ by about that
# share of their usual difference. Much more than that is a jump.
_BAND, _JUMP = 0.05, 0.25


class FormKinks:
    """The `Kinks` of an assembler's statement. Everything is collective.

    Args:
        assembler: Has the statement, and puts points into its Functions.
        point: A weak reference to the method that gives an iterate its boundary values.
    """

    def __init__(
        self, assembler: Assembler, point: WeakMethod[Callable[[KKTVector], KKTVector]]
    ) -> None:
        self._assembler, self._point = assembler, point
        self._kinks: list[Kink] = list(assembler.statement.kinks)
        self.is_root: Mask = np.array([kink.is_root for kink in self._kinks], dtype=bool)
        self.in_state_equation = any(kink.in_state_equation for kink in self._kinks)

    def set_widths(self, widths: Array) -> None:
        for kink, width in zip(self._kinks, widths, strict=True):
            kink.width.value = width

    def sizes(self, x: KKTVector) -> Array:
        volume, square, _ = self._moments(x, np.full(len(self._kinks), np.inf))
        return np.sqrt(np.abs(square) / np.where(volume > 0, volume, 1.0))

    def are_near(self, x: KKTVector, distances: Array) -> Mask:
        return np.asarray(self._moments(x, distances, count=1)[0] != 0)

    def jump(self, x: KKTVector, sizes: Array) -> bool:
        if all(kink.step is None for kink in self._kinks):
            return False
        (volume, _, step), (band, _, near) = (
            self._moments(x, d) for d in (np.full_like(sizes, np.inf), _BAND * sizes)
        )
        return bool((near * volume > _JUMP**2 * step * band).any())

    def _moments(self, x: KKTVector, distances: Array, count: int = 3) -> Array:
        """Integrals of 1, the switch's square and the step's, up to a distance from each kink."""
        moments, point = np.zeros((3, len(self._kinks))), self._point()
        assert point is not None
        for instant in self._assembler.instants(point(x)):
            for k, (kink, probe) in enumerate(zip(self._kinks, self._probes, strict=True)):
                if isinstance(probe, _FormProbe):
                    for moment in range(count):
                        probe.selector.value[:] = [*np.eye(3)[moment], distances[k] ** 2]
                        moments[moment, k] += assemble_scalar(self._assembler.comm, probe.form)
                elif any(kink is own for own in instant.forms.statement.kinks):
                    moments[:, k] += _scalar_moments(probe, instant.forms, distances[k])
        return moments

    @cached_property
    def _probes(self) -> list["_FormProbe | list[Quantity]"]:
        return [self._probe(kink) for kink in self._kinks]

    def _probe(self, kink: Kink) -> "_FormProbe | list[Quantity]":
        """What gives the moments: a form, or for a number the two squares themselves."""
        if kink.integral is None:
            return [Quantity(e, None, "a kink") for e in (kink.square, _step_square(kink))]
        selector = fem.Constant(kink.integral.ufl_domain(), np.zeros(4))
        square, step = (_one_sided(e, kink.integral) for e in (kink.square, _step_square(kink)))
        # A branch that is not taken may be NaN, which must not spoil the other moments.
        stepped = ufl.conditional(ufl.gt(selector[2], 0), step, 0.0)
        moment = selector[0] + selector[1] * square + stepped
        probe = kink.integral.reconstruct(ufl.conditional(square <= selector[3], moment, 0.0))
        return _FormProbe(selector, self._assembler.compiler(ufl.Form([probe])))


class _FormProbe(NamedTuple):
    """A form, with the Constant that picks the moment and holds the distance."""

    selector: fem.Constant
    form: list[fem.Form]


def _scalar_moments(squares: list[Quantity], forms: CompiledForms, distance: float) -> Array:
    """The moments of a switch that is one number.

    That may be zero, so its size is taken at twice the Integrals too, which shows its terms.
    """
    values = dict(zip(forms.statement.integrals, forms.integral_values(), strict=True))

    def at(factor: float) -> Array:
        found = [
            q.evaluate(factor * np.array([values[i] for i in q.integrals]))[0] for q in squares
        ]
        return np.nan_to_num([1.0, *found])

    here = at(1.0)
    return np.maximum(here, at(2.0)) if np.isinf(distance) else here * (here[1] <= distance**2)


def _step_square(kink: Kink) -> Expr:
    """Branches that hold the test function cannot be compared, and count as a jump."""
    if kink.step is None:
        return ufl.as_ufl(0.0)
    if extract_arguments(kink.step) or kink.step.ufl_free_indices:
        return ufl.as_ufl(1.0)
    return ufl.inner(kink.step, kink.step)


def _one_sided(expression: Expr, integral: ufl.Integral) -> Expr:
    """On an interior facet, an expression may have got its side from an operator round it."""
    sided = any(isinstance(node, Restricted) for node in unique_pre_traversal(expression))
    return (
        expression("+")
        if integral.integral_type() == "interior_facet" and not sided
        else expression
    )
