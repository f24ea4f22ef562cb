"""Functions that are sparse linear images of others, such as interpolants on another mesh."""

from collections.abc import Callable, Sequence
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.core.expr import Expr

from dolfin_sand import linalg
from dolfin_sand.errors import ProblemError
from dolfin_sand.fem.assembly import checksum
from dolfin_sand.fem.compiler import with_constants_on
from dolfin_sand.fem.layout import owned_size
from dolfin_sand.fem.sampling import sampling_matrix
from dolfin_sand.forms.proxies import Proxy, Source
from dolfin_sand.forms.time import TimeDerivative
from dolfin_sand.runtime import compatibility
from dolfin_sand.runtime.parallel import Array, Indices, anywhere, total


class Image(Proxy):
    """A Function that equals a matrix times its source. Everything is collective.

    Args:
        space: Its own.
        source: A Function, or its `Dt`.
        build: Returns the matrix. It is called again if one of the two meshes has moved.
        watched: Or if one of these arrays has changed.
    """

    source: Source

    def __init__(
        self,
        space: fem.FunctionSpace,
        source: Source,
        build: Callable[[], PETSc.Mat],
        watched: Sequence[Array] = (),
    ) -> None:
        super().__init__(space)
        self.source, self._build, self._watched = source, build, watched
        self._meshes = space.mesh, source.ufl_function_space().mesh
        self._built: tuple[int, PETSc.Mat] | None = None
        self.follow_meshes()
        self.refresh()

    @property
    def matrix(self) -> PETSc.Mat:
        """From the owned dofs of the source to its own."""
        assert self._built is not None
        return self._built[1]

    def follow_meshes(self) -> None:
        """Renew the matrix if a mesh has moved, or a watched array has changed."""
        now = checksum([*(domain.geometry.x for domain in self._meshes), *self._watched])
        if self._built is None or anywhere(self._meshes[0].comm, self._built[0] != now):
            self._built = now, self._build()

    def refresh(self) -> None:
        if isinstance(self.source, fem.Function):
            self.take(self.source)

    def take(self, function: fem.Function) -> None:
        """Become the image of this Function."""
        values = linalg.multiply(self.matrix, function.x.array[: self.matrix.getLocalSize()[1]])
        self.x.array[: len(values)] = values
        self.x.scatter_forward()


def Interpolated(u: fem.Function, V: fem.FunctionSpace) -> fem.Function:
    """The interpolant of ``u`` in ``V``, for use in forms. It follows ``u``. Collective.

    Terms in ``u`` alone, such as its regularisation, are integrated on its own mesh.

    Args:
        u: A control, a parameter, a state, the `Dt` of one, or data. It may live on any mesh that
            covers that of ``V``, with any partition.
        V: A space with values of the same shape. On another mesh, its dofs must be point values,
            as in Lagrange, DG and quadrature spaces.

    Raises:
        ProblemError: The arguments do not fit, or the mesh of ``u`` does not cover that of ``V``.
    """
    whole = isinstance(u, fem.Function) and not len(u.function_space.component())
    if not (whole or isinstance(u, TimeDerivative)) or isinstance(u, Proxy):
        raise ProblemError(
            "Interpolated takes a whole fem.Function or its Dt, and no part, expression or other "
            "interpolant. Take parts and apply operators outside, as in Interpolated(u, V)[0]."
        )
    if not isinstance(V, fem.FunctionSpace) or len(V.component()):
        raise ProblemError("Interpolated needs a whole FunctionSpace. Collapse a subspace first.")
    if tuple(V.value_shape) != u.ufl_shape:
        raise ProblemError(
            f"Interpolated is given values of shape {u.ufl_shape}, and a space for those of shape "
            f"{tuple(V.value_shape)}. Choose a space of the same shape."
        )
    return Image(V, u, partial(_interpolation, u.ufl_function_space(), V))


def _interpolation(source: fem.FunctionSpace, target: fem.FunctionSpace) -> PETSc.Mat:
    element = target.ufl_element()
    if source.mesh.comm.size != target.mesh.comm.size:
        raise ProblemError("The meshes of Interpolated must be on the same communicator.")
    same_cells = source.mesh is target.mesh and not compatibility.is_real(source)
    if same_cells and not (element.is_mixed or source.ufl_element().is_mixed):
        matrix = dolfinx.fem.petsc.interpolation_matrix(source, target)
        matrix.assemble()
        return linalg.without_zeros(matrix)
    if element.is_mixed or element.is_symmetric or not target.element.interpolation_ident:
        raise ProblemError(
            f"Interpolated needs a space whose dofs are point values here, which {element} is "
            "not. Take a Lagrange or DG space of that shape."
        )
    points = target.tabulate_dof_coordinates()[: owned_size(target) // target.dofmap.bs]
    return sampling_matrix(source, 0, points, partial(_not_covered, target, points))


def _not_covered(space: fem.FunctionSpace, points: Array, missing: Indices) -> ProblemError:
    comm = space.mesh.comm
    point = min(p for found in comm.allgather(sorted(points[missing].tolist())[:1]) for p in found)
    return ProblemError(
        f"The mesh of the Function in Interpolated does not cover that of its space: "
        f"{int(total(comm, len(missing)))} dofs lie outside, such as the one at "
        f"{spelt(np.array(point)[: space.mesh.geometry.dim])}. Make it a little larger; where a "
        "boundary is curved, a coarse mesh cuts the corners of a fine one."
    )


def unit_cells(comm: MPI.Comm, count: int, gdim: int) -> mesh.Mesh:
    """A mesh with this many intervals on this rank; number i is [i, i + 1]. Collective.

    An integral over it is a plain sum, so any vector can stand in a form as a DG0 Function. A
    rank's cells form one chain, as DOLFINx takes time for the square of the number of pieces.
    """
    x = np.zeros((count + bool(count), gdim))
    x[:, 0] = linalg.offset(comm, count) + np.arange(len(x))
    cells = linalg.offset(comm, len(x)) + np.arange(count)[:, None] + np.arange(2)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(gdim,)))
    return compatibility.unpartitioned_mesh(comm, cells, element, x)


class PlainSum(ufl.Form):
    """The sum of an expression over `unit_cells`. DOLFINx can assemble it and its multiples."""

    def __init__(self, summand: Expr, cells: mesh.Mesh) -> None:
        form = with_constants_on(cells.ufl_domain(), summand) * ufl.dx(cells, degree=0)
        super().__init__(form.integrals())

    def __rmul__(self, factor: object) -> ufl.Form:
        if isinstance(factor, Expr):
            factor = with_constants_on(self.integrals()[0].ufl_domain(), factor)
        return super().__rmul__(factor)


def spelt(point: Array) -> str:
    """Coordinates for a message."""
    return f"({', '.join(f'{x + 0.0:.10g}' for x in point)})"
