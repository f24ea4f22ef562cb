"""The misfit at sensors, as an ordinary form on a mesh that has one cell for each of them."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, mesh
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from dolfin_sand.errors import ProblemError
from dolfin_sand.fem.assembly import assemble_vector, checksum
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.images import Image, PlainSum, spelt, unit_cells
from dolfin_sand.fem.sampling import sampling_matrix
from dolfin_sand.forms.expressions import substitute
from dolfin_sand.forms.proxies import Proxy, Source, proxies_in
from dolfin_sand.forms.time import TimeDerivative
from dolfin_sand.runtime import compatibility
from dolfin_sand.runtime.parallel import Array, Indices, anywhere, shared_failure

_EVERYWHERE_ALIKE = (classes.Constant, classes.ConstantValue, classes.MultiIndex, classes.Label)


class PointMisfit(PlainSum):
    """The term ½ Σ wᵢ ‖expression(xᵢ) − dᵢ‖², for data at sensors. Construction is collective.

    A point counts once, wherever cells or ranks meet. Where the expression jumps there, it has
    the value in one of the cells, whatever the partition.

    Args:
        expression: What the sensors read: any UFL expression of Functions, their derivatives and
            `Dt`, Constants and the coordinates.
        points: xᵢ, as (n, gdim) or (n, 3). They are the same on all ranks, as all arguments are.
        data: dᵢ, as (n,) or (n, *shape). It is read for each solve and each step, so ``update``
            may refill it in place.
        weights: wᵢ: a number, a Constant, one for each point, or one for each entry of the data.
            They are read like the data. A zero marks a missing reading, which may be NaN.

    Raises:
        ProblemError: A point lies outside the mesh, or an argument has the wrong shape or NaN.
    """

    def __init__(
        self,
        expression: Expr,
        points: npt.ArrayLike,
        data: npt.ArrayLike,
        *,
        weights: npt.ArrayLike | fem.Constant = 1.0,
    ) -> None:
        sampled = _sampled_parts(expression)
        home = next(iter(sampled.values()))[0].ufl_function_space().mesh
        sensors = Sensors(home, points)
        mapping: dict[Expr, Expr] = {}
        for part, (function, derivatives) in sampled.items():
            mapping[part] = Sampled(sensors, part.ufl_shape, function, derivatives)
        for terminal in traverse_unique_terminals(expression):
            if isinstance(terminal, ufl.SpatialCoordinate):
                mapping[terminal] = Readings(sensors, terminal.ufl_shape, sensors.coordinates)
        shape = expression.ufl_shape
        read = partial(_read, sensors, shape, data, weights)
        table = Readings(sensors, (2, int(np.prod(shape))), read)
        value = substitute(expression, mapping)
        squares = (
            table[1, i] * ((value[index] if index else value) - table[0, i]) ** 2
            for i, index in enumerate(np.ndindex(shape))
        )
        super().__init__(0.5 * sum(squares), sensors.mesh)
        self._sensors, self._value, self._table = sensors, value, table

    def values(
        self,
        *,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> Array:
        """What the sensors read of the Functions' present values, on every rank. Collective.

        Args:
            form_compiler_options: By default, those of the last problem that has this term.
            jit_options: Likewise.

        Raises:
            ProblemError: The expression holds `Dt`, which has values only during a solve.
        """
        sensors, shape = self._sensors, self._value.ufl_shape
        space = sensors.space(shape)
        form = ufl.inner(self._value, ufl.TestFunction(space)) * ufl.dx(sensors.mesh, degree=0)
        for proxy in proxies_in([form]):
            if isinstance(proxy.source, TimeDerivative):
                raise ProblemError("Dt has no present value. Read the states, and subtract them.")
            if isinstance(proxy, Image):
                proxy.follow_meshes()
            proxy.refresh()
        values = np.zeros((len(sensors.points), *shape))
        known = self._table.compiler
        compiler = Compiler(
            [],
            dict(form_compiler_options or known.form_compiler_options),
            dict(jit_options or known.jit_options),
        )
        own = assemble_vector(space, compiler(form))
        values[sensors.by_dof] = own.reshape(-1, *shape)
        return np.asarray(sensors.mesh.comm.allreduce(values))


class Sensors:
    """The points, and a mesh with an interval of unit length for each. Collective.

    Attributes:
        points: All of them, as (n, 3).
        numbers: Those of this rank's cells.
    """

    def __init__(self, home: mesh.Mesh, points: npt.ArrayLike) -> None:
        comm, self._gdim = home.comm, home.geometry.dim
        with shared_failure(comm, "The points of a PointMisfit are wrong"):
            self.points = _points(points, self._gdim)
        _require_agreement(comm, self.points, "points")
        count = len(np.array_split(self.points, comm.size)[comm.rank])
        self.mesh = unit_cells(comm, count, self._gdim)
        corners = self.mesh.geometry.x[compatibility.cell_corners(self.mesh), 0]
        self.numbers = np.rint(corners.min(axis=1)).astype(int)

    @property
    def own(self) -> Array:
        """The points in the order of this rank's dofs."""
        return self.points[self.by_dof]

    @property
    def by_dof(self) -> Indices:
        """The number of the point of each node of `space`."""
        return self.numbers[np.argsort(self.space(()).dofmap.list[:, 0])]

    def space(self, shape: tuple[int, ...]) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, ("DG", 0, shape) if shape else ("DG", 0))

    def coordinates(self) -> Array:
        return self.points[:, : self._gdim]

    def outside(self, missing: Indices) -> ProblemError:
        found = np.sort(np.concatenate(self.mesh.comm.allgather(self.by_dof[missing])))
        point = self.points[found[0]]
        more = f", as do {len(found) - 1} more" * (len(found) > 1)
        return ProblemError(
            f"Point {found[0]} of a PointMisfit, {spelt(point[: 3 if point[2] else self._gdim])}, "
            f"lies outside the mesh{more}. Check the units; on a curved boundary, move it inwards."
        )


class Sampled(Image):
    """A Function at the sensors, after its gradient has been taken so many times."""

    def __init__(
        self, sensors: Sensors, shape: tuple[int, ...], source: Source, derivatives: int
    ) -> None:
        self.sensors, self.derivatives, space = sensors, derivatives, source.ufl_function_space()
        build = partial(sampling_matrix, space, derivatives, sensors.own, sensors.outside)
        super().__init__(sensors.space(shape), source, build)


class Readings(Proxy):
    """Numbers for each sensor, which all ranks know.

    Attributes:
        points: The sensors, as (n, 3).
        compiler: That of the last problem which reads them.
    """

    compiler = Compiler([], {}, {})

    def __init__(self, sensors: Sensors, shape: tuple[int, ...], read: Callable[[], Array]) -> None:
        super().__init__(sensors.space(shape))
        self.points, self._numbers, self._read = sensors.points, sensors.by_dof, read
        self.refresh()

    def refresh(self) -> None:
        self.x.array[:] = self._read()[self._numbers].ravel()


def _sampled_parts(expression: Expr) -> dict[Expr, tuple[fem.Function, int]]:
    """The Functions and their gradients in the expression, each with its number of derivatives."""
    if not isinstance(expression, Expr) or expression.ufl_free_indices:
        raise ProblemError(
            f"PointMisfit needs a UFL expression such as y or grad(y)[0], without a measure; got "
            f"{type(expression).__name__}."
        )
    parts, pending, seen = {}, [expand_derivatives(expression)], set()
    while pending:
        node = inner = pending.pop()
        derivatives = 0
        while isinstance(inner, classes.Grad):
            inner, derivatives = inner.ufl_operands[0], derivatives + 1
        whole = isinstance(inner, fem.Function) and not len(inner.function_space.component())
        if (whole and not isinstance(inner, Proxy)) or isinstance(inner, TimeDerivative):
            parts[node] = inner, derivatives
        elif inner._ufl_is_terminal_ and not isinstance(
            node, (*_EVERYWHERE_ALIKE, ufl.SpatialCoordinate)
        ):
            raise ProblemError(
                f"The expression of a PointMisfit holds a {type(inner).__name__} that cannot be "
                "read at a point. Use whole Functions and their parts from ufl.split, Constants "
                "and the coordinates."
            )
        else:
            pending += [operand for operand in node.ufl_operands if operand not in seen]
            seen.update(node.ufl_operands)
    if not parts:
        raise ProblemError("The expression of a PointMisfit holds no Function. Give it the state.")
    return parts


def _numbers(given: object) -> Array:
    array = np.ma.filled(np.ma.asarray(given).astype(float), np.nan) if _is_real(given) else None
    if array is None:
        raise ValueError("they must be real numbers, in an array or in lists of equal length")
    return np.asarray(array)


def _is_real(given: object) -> bool:
    try:
        return np.asarray(given).dtype.kind in "fiub"
    except ValueError:
        return False


def _points(given: npt.ArrayLike, gdim: int) -> Array:
    points = _numbers(given)
    if points.ndim == 1:
        points = points[:, None] if gdim == 1 else points[None]
    if points.ndim != 2 or points.shape[1] not in (gdim, 3) or not len(points):
        raise ValueError(
            f"they have the shape {np.shape(given)}. Give one or more, with a row for each: "
            f"(n, {gdim})" + " or (n, 3)" * (gdim < 3)
        )
    if not np.isfinite(points).all():
        number = np.flatnonzero(~np.isfinite(points).all(axis=1))[0]
        raise ValueError(f"point {number} holds NaN or infinity. Leave it out")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _read(sensors: Sensors, shape: tuple[int, ...], data: object, weights: object) -> Array:
    """For each sensor, a line of data and a line of weights. Collective."""
    comm, count = sensors.mesh.comm, len(sensors.points)
    with shared_failure(comm, "The data of a PointMisfit are wrong"):
        values = _numbers(data)
        single = count == 1 and values.shape == shape
        if not single and values.shape not in ((count, *shape), (count, *(shape or [1]))):
            raise ValueError(
                f"they have the shape {values.shape}, but {count} points and this expression need "
                f"{(count, *shape)}"
            )
        values = values.reshape(count, -1)
    with shared_failure(comm, "The weights of a PointMisfit are wrong"):
        factors = _numbers(weights.value if isinstance(weights, fem.Constant) else weights)
        if factors.shape not in ((), (count,), (count, 1), (count, *shape)):
            raise ValueError(
                f"they have the shape {factors.shape}. Give one number, one for each of the "
                f"{count} points, or one for each entry of the data"
            )
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise ValueError("one is negative, NaN or infinite. Give 0 for a missing reading")
        factors = np.broadcast_to(factors.reshape(count if factors.ndim else 1, -1), values.shape)
    table = np.stack([np.where(factors > 0, values, 0.0), factors], axis=1)
    _require_agreement(comm, table, "data or weights")
    if not np.isfinite(table).all():
        number = np.flatnonzero(~np.isfinite(table).all(axis=(1, 2)))[0]
        raise ProblemError(
            f"The data of a PointMisfit hold NaN or infinity at point {number}. If that reading "
            "is missing, give it the weight 0."
        )
    return table


def _require_agreement(comm: MPI.Comm, array: Array, name: str) -> None:
    own = checksum([array])
    if anywhere(comm, own != comm.bcast(own)):
        raise ProblemError(
            f"The {name} of a PointMisfit differ between the ranks. Give each rank all of them; "
            "seed random numbers, or broadcast them."
        )
