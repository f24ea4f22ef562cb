"""Takes the Functions of a start to a problem's own, which may live on another mesh."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfin_sand.checkpoint import cells, nodes
from dolfin_sand.checkpoint.errors import Unusable
from dolfin_sand.checkpoint.fields import Field, split_all, vector_size
from dolfin_sand.errors import ProblemError
from dolfin_sand.fem.images import spelt
from dolfin_sand.fem.layout import owned_size
from dolfin_sand.fem.sampling import sampling_matrix
from dolfin_sand.kkt.block import Block
from dolfin_sand.runtime import compatibility
from dolfin_sand.runtime.parallel import Array, Indices, anywhere, everywhere

# From the owned dofs of one field to those of another. Collective.
type _Map = Callable[[Array], Array]

# A field that jumps is read this share of the way to the centre of the cell that asks. That is far
# more than the tolerance of `locate`, so the value comes from the right side of the jump.
_INWARDS = 1e-5


class Transfer:
    """Gives a vector like that of the ``targets`` for other Functions. Everything is collective.

    A field on the same cells and of the same element is copied, whatever the partition. Any other
    is interpolated.

    Args:
        comm: The problem's communicator.
        role: What the targets are to the problem, for messages.
        targets: The vector has their owned dofs, one Function after another.
    """

    def __init__(self, comm: MPI.Comm, role: str, targets: Sequence[fem.Function]) -> None:
        self._comm, self._role, self._fields = comm, role, split_all(role, targets)
        self._maps: dict[tuple[int, ...], list[tuple[Field, _Map]]] = {}

    def __call__(self, functions: Sequence[fem.Function]) -> Array:
        """The vector for these Functions.

        Raises:
            ProblemError: They are other unknowns, do not cover the targets, or hold NaN.
        """
        if (spaces := tuple(id(f.function_space) for f in functions)) not in self._maps:
            pairs = zip(self._sources(functions), self._fields, strict=True)
            self._maps[spaces] = [(source, _map(source, target)) for source, target in pairs]
        parts = (f.x.array[: owned_size(f.function_space)] for f in functions)
        given, vector = np.concatenate([[], *parts]), np.empty(vector_size(self._fields))
        require_finite(self._comm, given)
        for (source, carry), target in zip(self._maps[spaces], self._fields, strict=True):
            vector[target.indices] = carry(given[source.indices])
        return vector

    def _sources(self, functions: Sequence[fem.Function]) -> list[Field]:
        relations = (self._comm.Compare(f.function_space.mesh.comm) for f in functions)
        if anywhere(self._comm, [r not in (MPI.IDENT, MPI.CONGRUENT) for r in relations]):
            raise ProblemError(
                "The start lives on other ranks than this problem. Create both meshes on the same "
                "communicator."
            )
        sources = split_all(self._role, functions)
        there, here = (", ".join(map(_kind, own)) or "absent" for own in (sources, self._fields))
        if there != here:
            raise ProblemError(
                f"The start has other unknowns: its {self._role} is {there}, and this problem's is "
                f"{here}. Start from a result with the same unknowns, in the same order."
            )
        return sources


def require_finite(comm: MPI.Comm, values: Array) -> None:
    """Refuse NaN and infinity in a part of a start. Collective."""
    if not everywhere(comm, np.isfinite(values)):
        raise ProblemError(
            "The start holds NaN or infinity. Pass a result as solve() returned it, or no start."
        )


def _kind(field: Field) -> str:
    """What two fields must share to stand for the same unknown."""
    shape = tuple(map(int, field.space.value_shape))
    name = "number" if field.is_real else f"field in {field.space.mesh.geometry.dim}D"
    return f"a {name} of shape {shape}" if shape else f"a scalar {name}"


def _map(source: Field, target: Field) -> _Map:
    if source.function.function_space is target.function.function_space and (
        source.space.ufl_element() == target.space.ufl_element()
        and everywhere(target.space.mesh.comm, np.array_equal(source.places, target.places))
    ):
        return lambda dofs: dofs
    # Only the attempt shows whether the cells and the elements are the same.
    with suppress(Unusable):
        return _renumbering(source, target)
    return _interpolation(source, target)


def _renumbering(source: Field, target: Field) -> _Map:
    if target.is_real:
        renumber = nodes.unchanged(target)
    else:
        target.require_like(source.entry())
        match = cells.match(target.space.mesh, cells.cell_table(source.space.mesh), target.role)
        renumber = nodes.renumbering(target, nodes.node_table(source), match)
    return lambda dofs: nodes.lines_of(target, renumber(nodes.value_table(source, dofs[None])))[0]


def _interpolation(source: Field, target: Field) -> _Map:
    space, size = target.space, int(np.prod(target.space.value_shape))
    if space.element.interpolation_ident and space.dofmap.bs == size:
        homes = target.node_places()[0]
        values = _sampling(source, target, space.tabulate_dof_coordinates()[: len(homes)], homes)
        return lambda dofs: values @ dofs

    # Other dofs combine the values at several points of a cell, which `interpolate` asks for.
    function, asked = fem.Function(space), []

    def note(x: Array) -> Array:
        asked.append(x.T.copy())
        return np.zeros((size, x.shape[1]))

    function.interpolate(note)
    homes = np.arange(len(asked[0])) // len(space.element.interpolation_points)
    values = _sampling(source, target, asked[0], homes)

    def carry(dofs: Array) -> Array:
        found = (values @ dofs).reshape(-1, size).T.copy()
        function.interpolate(lambda _: found)
        return np.array(function.x.array[: target.owned_size])

    return carry


def _sampling(source: Field, target: Field, points: Array, homes: Indices) -> Block:
    """The map from the source's dofs to its values at points in these cells of the target."""
    domain, element = target.space.mesh, source.space.ufl_element()

    def outside(missing: Indices) -> ProblemError:
        point = np.concatenate(domain.comm.allgather(points[missing[:1]]))[0]
        return ProblemError(
            f"The mesh of the start's {target.role} does not cover this problem's: it lacks the "
            f"point {spelt(point[: domain.geometry.dim])}. Start from a result on the same domain "
            "or a larger one; a coarser mesh of a curved domain is often smaller."
        )

    if element.is_quadrature or source.space.mesh.topology.dim == 0:
        raise ProblemError(
            f"The start's {target.role} has values at single points only, and this problem needs "
            "them at others. Start from a result with the same mesh and the same element."
        )
    if element not in ufl.H1:
        centres = domain.geometry.x[compatibility.cell_corners(domain)].mean(axis=1)
        points = points + _INWARDS * (centres[homes] - points)
    return Block(sampling_matrix(source.space, 0, points, outside))
