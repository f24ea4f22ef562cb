"""The user's bounds and L¹ weights, checked and read into vectors."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from dolfin_sand import linalg
from dolfin_sand.errors import ProblemError, warn
from dolfin_sand.fem.assembly import FormMatrix
from dolfin_sand.fem.boundary import Boundary
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.layout import Layout, owned_size
from dolfin_sand.forms.statement import Statement
from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.constraints import Box
from dolfin_sand.runtime.parallel import Array, Indices, Mask, anywhere, largest, total

type Reader = Callable[[], Array]

# An interpolated value is off by this share of its Function's size, on a mesh at the origin.
_ROUNDING = 1e-12
# Far from the origin, it is off by what this error of a coordinate does to a few waves.
_COORDINATE_ROUNDING = 64 * float(np.finfo(float).eps)


class BoundArguments(NamedTuple):
    """The arguments of a problem, as the user gave them."""

    control_bounds: Any = None
    state_bounds: Any = None
    sparsity: Any = None
    parameter_bounds: Any = None
    parameter_sparsity: Any = None


class BoundsReader:
    """Reads the current values of a problem's `BoundArguments`. Collective."""

    def __init__(
        self,
        limits: BoundArguments,
        statement: Statement,
        layouts: tuple[Layout, Layout],
        compiler: Compiler,
    ) -> None:
        def side(role: str, bounds: Any, sparsity: Any, layout: Layout | None) -> _Side | None:
            if bounds is None and sparsity is None:
                return None
            if layout is None:
                raise ProblemError(
                    f"There are bounds or a sparsity for a {role}, but there is no {role}. "
                    "Controls take control_bounds and sparsity, and parameters take "
                    "parameter_bounds and parameter_sparsity."
                )
            return _Side(role, bounds, sparsity, layout, statement, compiler)

        controls, parameters = layouts[1].divided(statement.parameters)
        self._sizes = [0 if layout is None else layout.size for layout in (controls, parameters)]
        self._state = side("state", limits.state_bounds, None, layouts[0])
        self._controls = (
            side("control", limits.control_bounds, limits.sparsity, controls),
            side("parameter", limits.parameter_bounds, limits.parameter_sparsity, parameters),
        )

    def control(self, boundary: Boundary) -> Box | None:
        """The box of the controls and the parameters, which must hold their Dirichlet values."""
        if not any(self._controls):
            return None
        boxes, first, fixed = [], 0, boundary.control_values()
        for side, size in zip(self._controls, self._sizes, strict=True):
            boxes.append(Box.boundless(size) if side is None else side.read())
            if side is not None and fixed is not None:
                own = slice(first, first + size)
                sizes = boundary.sizes(of_controls=True)[own]
                boxes[-1] = side.holding(boxes[-1], fixed.where[own], fixed.values[own], sizes)
            first += size
        return Box.joined(boxes)

    def state(self, values: Array, boundary: Boundary) -> Box | None:
        """The state's box, which must hold the Dirichlet ``values``."""
        if (side := self._state) is None:
            return None
        box = side.read()
        box = side.holding(box, boundary.given & ~boundary.tied, values, boundary.sizes())
        if (ties := side.layout.expansion) is not None:
            side.refuse(
                boundary.tied & ~_follows(box, ties, *side.roundings(box.lower, box.upper)),
                "The state_bounds are tighter than those of the dofs that they are tied to",
                "Give bounds that satisfy the MultiPointConstraint too, such as periodic ones.",
            )
        return box.on(~boundary.given)


class _Side:
    """The bounds of all states, or the bounds and L¹ weights of all controls."""

    def __init__(
        self,
        role: str,
        bounds: Any,
        sparsity: Any,
        layout: Layout,
        statement: Statement,
        compiler: Compiler,
    ) -> None:
        self.layout, self._role, self._statement = layout, role, statement
        self._readers: list[list[tuple[Indices, Reader]]] = [[], [], []]
        name = f"{role}_bounds"
        for space, indices, pair in _distribute(bounds, layout, name, _is_pair):
            for readers, bound in zip(self._readers, pair, strict=False):
                if bound is not None:
                    readers.append((indices, _reader(bound, space, name)))
        for space, indices, weight in _distribute(sparsity, layout, "sparsity", _is_value):
            self._readers[2].append((indices, _reader(weight, space, "sparsity")))
        self._warn_about_elements()
        masses = [[ufl.Form([]) for _ in layout.functions] for _ in layout.functions]
        for i, function in enumerate(layout.functions):
            masses[i][i] = _mass(function, statement.forms if role != "state" else [])
        self._mass = FormMatrix(masses, layout, layout, compiler)
        self._weights: Array = np.zeros(0)

    def read(self) -> Box:
        lower, upper, sparsity = vectors = [
            np.full(self.layout.size, v) for v in (-np.inf, np.inf, 0.0)
        ]
        for vector, readers in zip(vectors, self._readers, strict=True):
            for indices, reader in readers:
                vector[indices] = reader()
        name = f"The {self._role}_bounds"
        self.refuse(np.isnan(lower) | np.isnan(upper), f"{name} hold NaN", "Use ±inf for no bound.")
        if anywhere(self.layout.comm, lower >= upper):
            slack = np.add(*self.roundings(lower, upper))
            self.refuse(
                (lower > upper + slack) | (lower == np.inf) | (upper == -np.inf),
                f"{name} are crossed: the lower bound exceeds the upper, or every finite value,",
                "Give them as (lower, upper).",
            )
            lower = np.minimum(lower, upper)
        self.refuse(
            ~(np.isfinite(sparsity) & (sparsity >= 0)),
            "The sparsity is negative, NaN or infinite",
            "Give a weight of zero or more.",
        )
        if self._mass.watch.changed():
            self._weights = self._volumes()
        return Box(lower, upper, sparsity * self._weights, self._weights)

    def holding(self, box: Box, given: Mask, values: Array, sizes: Array) -> Box:
        """The box, widened to the given values, which come from Functions of these sizes.

        Raises:
            ProblemError: One lies outside by more than rounding.
        """
        if not anywhere(self.layout.comm, excess := given * box.excess(values)):
            return box
        slack = np.where(excess < 0, *self.roundings(box.lower, box.upper))
        self.refuse(
            np.abs(excess) > slack + self._relative_rounding() * sizes,
            f"The {self._role}_bounds contradict the Dirichlet data",
            "Widen the bounds there, with a Function if need be.",
        )
        lower, upper = (
            np.where(excess < 0, values, box.lower),
            np.where(excess > 0, values, box.upper),
        )
        return replace(box, lower=lower, upper=upper)

    def roundings(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """How far interpolation may have moved each entry of the two bounds."""
        comm, space, share = self.layout.comm, self.layout.space, self._relative_rounding()

        def rounding(bound: Array) -> Array:
            # The loosest value may be a huge number that stands for no bound, and sets no scale.
            sizes, finite = [], np.isfinite(bound)
            for field in space.fields:
                values = bound[field.indices][finite[field.indices]]
                sizes.append(largest(comm, np.abs(values[values < largest(comm, values)])))
            return share * np.maximum(space.spread(sizes), np.where(finite, np.abs(bound), 0.0))

        return rounding(-lower), rounding(upper)

    def _relative_rounding(self) -> float:
        comm, x = self.layout.comm, self.layout.functions[0].function_space.mesh.geometry.x
        extent = max(largest(comm, along) + largest(comm, -along) for along in x.T)
        return max(_ROUNDING, _COORDINATE_ROUNDING * largest(comm, np.abs(x)) / (extent or np.inf))

    def refuse(self, flags: Mask, what: str, remedy: str) -> None:
        """Raise an error that says where, if any entry is flagged."""
        layout = self.layout
        if not anywhere(layout.comm, flags):
            return
        for field, owner in zip(layout.space.fields, layout.owners, strict=True):
            found = np.flatnonzero(flags[field.indices])
            if not (count := int(total(layout.comm, len(found)))):
                continue
            place = ""
            if field.nodal and not field.is_global:
                points = field.points()[found[:1] // field.block_size]
                point = min(p for ps in layout.comm.allgather(points.tolist()) for p in ps)
                coordinates = ", ".join(f"{x + 0.0:.4g}" for x in np.round(point, 14))
                place = f", such as the one at ({coordinates})"
            raise ProblemError(
                f"{what} at {count} dofs of {self._statement.describe(owner)}{place}. {remedy}"
            )

    def _volumes(self) -> Array:
        """The integrals of the basis functions; where these may vanish, the scaled diagonal."""
        layout, mass = self.layout, self._mass.assemble()
        sums, volumes = mass @ np.ones(layout.size), mass.diagonal()
        for field in layout.space.fields:
            part = field.indices
            if field.nodal and field.degree <= 1:
                volumes[part] = sums[part]
            elif field.nodal:
                volumes[part] *= total(layout.comm, sums[part]) / total(layout.comm, volumes[part])
            # Dofs outside the region have no volume, but their bounds hold all the same.
            mean = total(layout.comm, volumes[part]) / total(layout.comm, volumes[part] > 0)
            volumes[part] = np.where(volumes[part] > 0, volumes[part], mean)
        return volumes

    def _warn_about_elements(self) -> None:
        layout, bounded = self.layout, np.zeros(self.layout.size, dtype=bool)
        for indices, _ in (*self._readers[0], *self._readers[1]):
            bounded[indices] = True
        for field, owner in zip(layout.space.fields, layout.owners, strict=True):
            if (field.degree > 1 or not field.nodal) and anywhere(
                layout.comm, bounded[field.indices]
            ):
                warn(
                    f"Bounds act on dofs. The element of {self._statement.describe(owner)} is not "
                    "Lagrange of degree 0 or 1, so the function may exceed them between its nodes."
                )


def _follows(box: Box, expansion: Block, below: Array, above: Array) -> Mask:
    """Where every state within the box still lies in it after the expansion. Collective."""
    up, down = (
        Block(linalg.without_zeros(linalg.map_entries(expansion.stored, partial(side, 0.0))))
        for side in (np.maximum, np.minimum)
    )
    lower, upper = up @ box.lower + down @ box.upper, up @ box.upper + down @ box.lower
    return np.asarray((lower >= box.lower - below) & (upper <= box.upper + above))


def _is_value(given: Any) -> bool:
    return not isinstance(given, list | tuple)


def _is_pair(given: Any) -> bool:
    return not _is_value(given) and len(given) == 2 and all(map(_is_value, given))


def _distribute(
    given: Any, layout: Layout, name: str, is_entry: Callable[[Any], bool]
) -> list[tuple[fem.FunctionSpace, Indices, Any]]:
    """Each entry with its space and its place: one for each Function, or for each field."""
    if given is None or (not _is_value(given) and all(entry is None for entry in given)):
        return []
    wholes = [
        (function.function_space, start + np.arange(size))
        for function, start, size in zip(
            layout.functions, layout.starts, layout.sizes, strict=False
        )
    ]
    leaves = [
        (V, field.indices) for V, field in zip(layout.leaves, layout.space.fields, strict=True)
    ]
    if is_entry(given) and (len(wholes) == 1 or is_entry is _is_value):
        return [(*part, given) for part in wholes]
    if not _is_value(given) and all(entry is None or is_entry(entry) for entry in given):
        for parts in (wholes, leaves):
            if len(parts) == len(given):
                return [(*p, e) for p, e in zip(parts, given, strict=True) if e is not None]
    entry = "a weight" if name == "sparsity" else "a pair (lower, upper)"
    several = f", or a list with one, or None, for each of the {len(leaves)} fields"
    if len(wholes) > 1:
        entry, several = (
            f"a list with {entry}, or None, for each of the {len(wholes)} Functions",
            "",
        )
    raise ProblemError(f"{name} must be {entry}{several if len(leaves) > 1 else ''}.")


def _reader(value: Any, space: fem.FunctionSpace, name: str) -> Reader:
    size, components = owned_size(space), space.dofmap.bs
    if isinstance(value, fem.Function):
        other = value.function_space
        if (
            other.mesh is not space.mesh
            or other.ufl_element() != space.ufl_element()
            or len(other.component())
        ):
            raise ProblemError(
                f"A Function in {name} is on the wrong space: {other.ufl_element()}"
                f"{'' if other.mesh is space.mesh else ' on another mesh'}. Interpolate it into "
                f"a Function in the space that it bounds, {space.ufl_element()}."
            )
        # Two spaces of one element may be numbered differently, as a collapsed one is.
        nodes = np.zeros(size // components + space.dofmap.index_map.num_ghosts, dtype=np.int64)
        nodes[space.dofmap.list] = other.dofmap.list
        nodes = nodes[: size // components]
        return lambda: value.x.array.reshape(-1, components)[nodes].ravel()
    if isinstance(value, fem.Constant):
        value = value.value
    if (
        not isinstance(value, numbers.Real | np.ndarray)
        or np.asarray(value).dtype.kind not in "fiu"
    ):
        raise ProblemError(
            f"Each value in {name} must be None, a number, a Constant or a Function, got "
            f"{type(value).__name__}. Interpolate an expression into a Function."
        )
    value = np.asarray(value)
    if np.size(value) not in (1, components):
        raise ProblemError(
            f"A value in {name} has {np.size(value)} components, but its field has {components}."
        )
    return lambda: np.resize(np.asarray(value, dtype=float), components)[
        np.arange(size) % components
    ]


def _mass(function: fem.Function, forms: Sequence[ufl.Form]) -> ufl.Form:
    """The mass matrix on the region where the first of the forms that holds the Function does."""
    space = function.function_space
    product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
    for form in forms:
        for kind in ("cell", "exterior_facet"):
            integrals = {
                i.subdomain_id(): i.reconstruct(product, metadata={})
                for i in form.integrals_by_type(kind)
                if function in extract_coefficients(i.integrand())
            }
            if integrals:
                whole = integrals.get("everywhere")
                return ufl.Form(list(integrals.values()) if whole is None else [whole])
    return product * ufl.dx(space.mesh)
