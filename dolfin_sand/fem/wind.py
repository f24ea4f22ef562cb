"""How the wind of LPS compares with the convection in the equation of a field."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr

from dolfin_sand.errors import ProblemError
from dolfin_sand.fem.assembly import assemble_vector
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.layout import Layout
from dolfin_sand.forms import lagrangian
from dolfin_sand.forms.expressions import substitute
from dolfin_sand.forms.statement import Statement
from dolfin_sand.forms.transport import transport_coefficients
from dolfin_sand.runtime.parallel import Array, everywhere, largest, total

# The wind and the convection get the same rule, so that the ratio of their means is exact if one is
# a multiple of the other. Its accuracy matters little: it only weighs the stabilisation.
MEAN_DEGREE = 2
# In a symmetric term the two parts of b cancel, up to this fraction of the diffusion over a cell.
_CANCELLED = 1e-12


class Match(NamedTuple):
    """A column or an entry for each component of a field, with b the equation's convection.

    Attributes:
        overlap: |b·w| times the volume, in each owned cell.
        sign: That of the equation: +1 if it reads −Δy + …, and −1 if it is the negative of that.
        cosine: That of the mean angle between b and the wind w; zero where either vanishes.
        convected: Whether b is anywhere nonzero.
    """

    overlap: Array
    sign: Array
    cosine: Array
    convected: Array


class EquationWind:
    """The convection b·∇y in the equation of one field. Every method is collective.

    It must not move within a solve. So a vector unknown in b, such as the velocity of a flow, is
    taken to be the wind, and any other unknown keeps the value that `freeze` finds.

    Args:
        statement: The problem.
        layouts: Those of its states and controls.
        field: The number of the field among those of the states.
        wind: The wind of LPS.
        compiler: The user's settings.

    Attributes:
        form: The integrals of the equation's coefficients over each cell.
        switchable: Whether b holds data and no unknown, so that it may be zero for a while.
        follows_guess: Whether b depends on the values that `freeze` finds.
    """

    def __init__(
        self,
        statement: Statement,
        layouts: tuple[Layout, Layout],
        field: int,
        wind: Expr,
        compiler: Compiler,
    ) -> None:
        space, state = layouts[0].leaves[field], layouts[0].owners[field]
        number = next(i for i, y in enumerate(statement.states) if y is state)
        stiffness, *rates = (
            lagrangian.derivative(statement.residuals[number], operand[number], ufl.TrialFunction)
            for operand in (statement.states, *statement.derivatives)
        )
        inertia = next((form for form in reversed(rates) if not form.empty()), ufl.Form([]))
        components = _components(layouts[0])[field]
        self._shape = len(components), wind.ufl_shape[0] + 2
        self._cells = fem.functionspace(space.mesh, ("DG", 0, (math.prod(self._shape),)))
        convection, others = transport_coefficients(stiffness, inertia, components, self._cells)
        form = ufl.Form([*convection.integrals(), *others.integrals()])
        self._copies = {f: f.copy() for f in statement.unknowns if f in set(form.coefficients())}
        held = {*convection.coefficients(), *convection.constants()}
        self.switchable = bool(held) and held.isdisjoint(self._copies)
        # An equation that holds the wind's own data has no other carrier.
        data = {*extract_coefficients(wind), *extract_constants(wind)}
        carried = {} if data and data <= held else _carried_by(wind, layouts, self._copies)
        mapping = {**self._copies, **carried}
        mapping |= {ufl.grad(f): ufl.grad(copy) for f, copy in self._copies.items()}
        form, convection = (
            map_integrands(lambda integrand: substitute(integrand, mapping), part)
            for part in (form, convection)
        )
        self.follows_guess = not set(convection.coefficients()).isdisjoint(self._copies.values())
        rule = {"quadrature_degree": MEAN_DEGREE}
        self.form = ufl.Form([i.reconstruct(metadata=rule) for i in form.integrals()])
        self._compiled = compiler(self.form)

    def freeze(self) -> None:
        """Take the present values of the unknowns."""
        for function, copy in self._copies.items():
            copy.x.array[:] = function.x.array

    def match(self, wind: Array, volume: Array, size: Array) -> Match:
        """Compare with the wind, given its mean, the volume and the size of each owned cell."""
        comm = self._cells.mesh.comm
        integrals = assemble_vector(self._cells, self._compiled).reshape(len(volume), *self._shape)
        if not everywhere(comm, np.isfinite(integrals)):
            raise ProblemError(
                "The coefficients of the residual, which LPS follows, hold NaN or infinity. Look "
                "for a division by zero, or a root or logarithm of a negative number."
            )

        def summed(values: Array) -> Array:
            return np.array([total(comm, column) for column in values.T])

        means = integrals / volume[:, None, None]
        b, diffusion, inertia = means[..., :-2], means[..., -2], means[..., -1]
        b = np.where(np.abs(b) * size[:, None, None] > _CANCELLED * abs(diffusion[..., None]), b, 0)
        overlap = np.einsum("cki,ci->ck", b, wind) * volume[:, None]
        # Angles count where the wind blows: it may leave a part of the domain unstabilised. Each
        # cell counts by its wind, lest a factor that is large in a few cells decide.
        speed, own_speed = np.linalg.norm(wind, axis=1)[:, None], np.linalg.norm(b, axis=2)
        weight = np.where(own_speed > 0, volume[:, None] * speed, 0.0)
        along = np.abs(overlap) / np.where(own_speed > 0, own_speed, 1.0)
        weights = summed(weight)
        cosine = np.divide(summed(along), weights, out=np.zeros_like(weights), where=weights > 0)
        # The term is even in the wind, so the wind's sign is the last resort, for pure transport.
        sign = np.sign(summed(overlap))
        for coefficient in (inertia, diffusion):
            found = np.sign(summed(coefficient * volume[:, None]))
            sign = np.where(found != 0, found, sign)
        convected = np.array([largest(comm, column) > 0 for column in own_speed.T])
        return Match(np.abs(overlap), sign, cosine, convected)


def _components(layout: Layout) -> list[range]:
    """For each field, its places in the flattened value of its Function."""
    ranges: list[range] = []
    for i, (space, owner) in enumerate(zip(layout.leaves, layout.owners, strict=True)):
        start = ranges[-1].stop if i and layout.owners[i - 1] is owner else 0
        ranges.append(range(start, start + math.prod(space.value_shape)))
    return ranges


def _carried_by(
    wind: Expr, layouts: tuple[Layout, Layout], copies: Mapping[fem.Function, fem.Function]
) -> dict[fem.Function, Expr]:
    """The copies of the unknowns, with the wind in place of each field that has its shape."""
    entries: dict[fem.Function, list[Expr]] = {}
    for layout in layouts:
        for space, owner, places in zip(
            layout.leaves, layout.owners, _components(layout), strict=True
        ):
            if owner in copies and space.value_shape == wind.ufl_shape:
                own = [copies[owner][i] for i in range(owner.ufl_shape[0])]
                entries.setdefault(owner, own)[places.start : places.stop] = list(wind)
    return {function: ufl.as_vector(values) for function, values in entries.items()}
