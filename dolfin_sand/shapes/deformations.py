"""The deformations that a mesh is allowed, and those that would spoil it."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.errors import ProblemError
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.layout import Layout
from dolfin_sand.fem.locating import locate
from dolfin_sand.kkt.manifold import Objection
from dolfin_sand.options.database import Options
from dolfin_sand.runtime.parallel import Array, Mask, anywhere, everywhere, largest, smallest, total
from dolfin_sand.shapes.cells import Cells, Jacobians
from dolfin_sand.shapes.elasticity import ElasticBody, GuidedSolver, projected
from dolfin_sand.shapes.facets import COPLANAR, FacetNodes
from dolfin_sand.shapes.sensors import Anchors
from dolfin_sand.shapes.shape import MeshDisplacement
from dolfin_sand.shapes.skeleton import skeleton_of

# A direction counts as normal if it has this share of the normal's square.
_NORMAL_SHARE = 0.25
# A point this far beyond a facet, in units of its cell, shows whether the mesh lies there too.
_JUST_OUTSIDE = 1e-3
# A cell that has lost this much of its size in every direction is vanishing.
_VANISHED = 1e-4


class Deformations:
    """The `Manifold` of a shape. Every method is collective.

    A step is the response of an elastic body to normal forces on the moving facets (Etling, Herzog,
    Loayza and Wachsmuth, 2020). Any other motion of the nodes changes nothing but the
    discretisation error, which the optimiser would exploit. The body is the mesh at the centre of
    the chart. Near the optimum that stays put, so Newton's method works in one fixed subspace.

    Args:
        displacement: The unknown.
        where: Its entries in the control.
        anchors: The sensors on the mesh.
        compiler: The user's settings.
        options: The problem's.
    """

    _held: Mask

    def __init__(
        self,
        displacement: MeshDisplacement,
        where: Mask,
        anchors: Sequence[Anchors],
        compiler: Compiler,
        options: Options,
    ) -> None:
        space = displacement.function_space
        self.displacement, self.where, self._anchors = displacement, where, anchors
        self._comm, self._dim, self._number = space.mesh.comm, space.dofmap.bs, options.number
        self._layout, self._cells = Layout(self._comm, [displacement]), Cells(space)
        self._body = ElasticBody(space, compiler)
        self._moving, self._outer = (
            FacetNodes(space, facets) for facets in (displacement.moving, displacement.outer)
        )
        self._whole, self._slipping = (GuidedSolver(self._layout, options) for _ in range(2))
        self._present: tuple[Array, Jacobians] | None = None
        self._measured_start: Array | None = None

    def restart(self) -> None:
        """Call this before each solve. A mesh that somebody else has moved is the new start."""
        displacement = self.displacement
        displacement.follow_mesh()
        start = displacement.start.x.array
        if everywhere(self._comm, np.array_equal(start, np.asarray(self._measured_start))):
            return
        self._measured_start, self._present = start.copy(), None
        self._centre: Jacobians | None = None
        self._start = self._cells.jacobians(start.reshape(-1, self._dim))
        signs = np.sign(self._start.determinants)
        if anywhere(self._comm, signs * signs[0] <= 0):
            self._measured_start = None
            raise ProblemError("The mesh of a Shape has cells that are flat or fold over. Remesh.")
        space, positions = displacement.function_space, start.reshape(-1, self._dim)
        blocked = FacetNodes(space, displacement.sliding).normal_tensors(positions)
        blocked[FacetNodes(space, displacement.fixed).counts() > 0] = np.eye(self._dim)
        self._blocked, self._guides = blocked, _null_projectors(blocked)
        self.extent = max(largest(self._comm, x) + largest(self._comm, -x) for x in positions.T)
        if not anywhere(self._comm, self._moving.normals(positions, self._guides)):
            self._measured_start = None
            raise ProblemError(
                "No node of the moving facets can move: all belong to fixed facets too. Refine "
                "the mesh there, or let the facets beside them slide."
            )
        on_facets = blocked.any(axis=(1, 2)) | (self._moving.counts() > 0)
        self._skeleton = skeleton_of(space, positions, on_facets)
        self._overlaps = self._overlapping(np.zeros(len(self.where)))

    def require_sound(self, control: Array) -> None:
        """Refuse a first guess that the steps could not have led to."""
        own = control[self.where]
        if not anywhere(self._comm, own):
            return
        stray = np.abs(own - projected(self._guides, own))
        if largest(self._comm, stray) > COPLANAR**0.5 * largest(self._comm, np.abs(own)):
            raise ProblemError(
                "The first displacement of the Shape moves fixed facets, or takes sliding ones out "
                "of their plane. Start from zero, or from a result for the same facets."
            )
        if (fault := self._fault(control)) is not None:
            raise ProblemError(f"With the first displacement of the Shape, {fault}. Start nearer.")

    def times(self, step: Array) -> Array:
        return self._embedded(linalg.multiply(self._stiffness, step[self.where]))

    def reduced(self, gradient: Array, free: Mask) -> Array:
        self._hold(~free[self.where])
        own = gradient[self.where]
        left = own - linalg.multiply(self._stiffness, self._slipping.solve(own))
        if (skeleton := self._skeleton) is not None:
            left[skeleton.has] = skeleton.restricted(left)
        normal = (self._forced * left.reshape(self._forced.shape)).sum(axis=1, keepdims=True)
        on_bounds = self._presses * projected(self._guides, left)
        return self._embedded((normal * self._forced).ravel() + on_bounds)

    def solve(self, reduced: Array, free: Mask) -> Array:
        self._hold(~free[self.where])
        return self._embedded(self._whole.solve(reduced[self.where] * ~self._held))

    def extended(self, change: Array, free: Mask) -> Array:
        self._hold(~free[self.where])
        held = self._held.reshape(-1, self._dim)
        nodes = np.flatnonzero(held.any(axis=1))
        # The least motion of each node along its guides that has these components.
        inverses = np.linalg.pinv(held[nodes, :, None] * self._guides[nodes], rcond=COPLANAR**0.5)
        moved = np.zeros(held.shape)
        moved[nodes] = projected(inverses, change[self.where].reshape(held.shape)[nodes]).reshape(
            -1, self._dim
        )
        response = self._whole.solve(linalg.multiply(self._stiffness, moved.ravel()))
        return self._embedded(moved.ravel() - response)

    def strain(self, control: Array, step: Array) -> float:
        change = self._cells.jacobians(self._with_ghosts(step))
        return largest(self._comm, self._jacobians(control).strain_of(change))

    def objection(self, control: Array, step: Array) -> Objection | None:
        before = self._jacobians(control)
        after = self._cells.jacobians(self._positions(control + step))
        shrinkage = self._number("shape_shrinkage")
        volumes, qualities = (
            after.determinants / before.determinants,
            after.qualities / before.qualities,
        )
        if not everywhere(self._comm, (np.minimum(volumes, qualities) >= shrinkage).all()):
            return Objection("a cell would be squeezed too much in one step", False)
        fault = self._fault(control + step, after)
        return None if fault is None else Objection(fault, True)

    def recentre(self, control: Array) -> bool:
        self._move_to(control)
        is_new = any([anchors.recentre() for anchors in self._anchors])
        present = self._jacobians(control)
        if self._centre is not None:
            change = Jacobians(present.entries - self._centre.entries)
            if largest(self._comm, self._centre.strain_of(change)) <= self._number("shape_chart"):
                return is_new
        self._centre, self._is_set_up = present, False
        kept = np.minimum(present.qualities / self._start.qualities, 1.0).min(axis=0)
        self._stiffness = self._body.assemble(np.abs(present.determinants).mean(axis=0), kept)
        self._normals = self._moving.normals(self.displacement.positions, self._guides)
        return True

    def _hold(self, held: Mask) -> None:
        """Set up the solvers for these components on their bounds.

        A node that bounds hold in its normal direction gets no other force, and slips.
        """
        if self._is_set_up and everywhere(self._comm, held == self._held):
            return
        self._held, self._is_set_up = held, False
        axes, projectors = held.reshape(-1, self._dim), self._guides.copy()
        nodes = np.flatnonzero(axes.any(axis=1))
        blocked = self._blocked[nodes] + axes[nodes, :, None] * np.eye(self._dim)
        projectors[nodes] = _null_projectors(blocked) * ~axes[nodes, :, None] * ~axes[nodes, None]
        whole = (self._normals**2).sum(axis=1, keepdims=True)
        normals = projected(projectors, self._normals).reshape(axes.shape)
        squares = (normals**2).sum(axis=1, keepdims=True)
        is_forced = (squares >= _NORMAL_SHARE * whole) & (squares > COPLANAR)
        self._forced = normals * is_forced / np.where(is_forced, squares, 1.0) ** 0.5
        self._presses = held & (self._normals**2 > _NORMAL_SHARE * whole).ravel()
        stiffness = self._stiffness_for(held)
        self._whole.of(stiffness, projectors, self._skeleton)
        along = self._forced[:, :, None] * self._forced[:, None, :]
        self._slipping.of(stiffness, projectors - along, self._skeleton)
        self._is_set_up = True

    def _stiffness_for(self, held: Mask) -> PETSc.Mat:
        """The skeleton's, unless that cannot hold these components. It is then given up."""
        skeleton = self._skeleton
        if skeleton is not None and not anywhere(self._comm, held & ~skeleton.has):
            stiffness = skeleton.stiffness(self._stiffness)
            if self._whole.factorises(stiffness, self._stiffness):
                return stiffness
        self._skeleton = None
        return self._stiffness

    def _fault(self, control: Array, cells: Jacobians | None = None) -> str | None:
        """What is wrong with the mesh of this control, in words."""
        cells, least = cells or self._jacobians(control), self._number("shape_least_quality")
        if not smallest(self._comm, cells.qualities / self._start.qualities) >= least:
            return f"a cell would keep less than {least:g} of its quality"
        if (
            smallest(self._comm, cells.determinants / self._start.determinants)
            < _VANISHED**self._dim
        ):
            return "a part of the mesh would shrink to nothing"
        if self._overlapping(control) > self._overlaps:
            return "the boundary would run into itself"
        if any([anchors.are_outside() for anchors in self._anchors]):
            return "a sensor would lie outside the mesh"
        return None

    def _overlapping(self, control: Array) -> float:
        """How many moving facets of the boundary have the mesh on both sides. It moves the mesh."""
        self._move_to(control)
        points = self._outer.just_outside(self.displacement.positions, _JUST_OUTSIDE)
        if not anywhere(self._comm, len(points)):
            return 0.0
        mesh = self.displacement.function_space.mesh
        return total(
            self._comm, ~locate(mesh, np.pad(points, ((0, 0), (0, 3 - self._dim)))).missing
        )

    def _move_to(self, control: Array) -> None:
        self._layout.write(control[self.where])
        self.displacement.move_mesh()

    def _jacobians(self, control: Array) -> Jacobians:
        own, known = control[self.where], self._present
        if known is None or not everywhere(self._comm, np.array_equal(own, known[0])):
            known = self._present = own, self._cells.jacobians(self._positions(control))
        return known[1]

    def _positions(self, control: Array) -> Array:
        return self.displacement.start.x.array.reshape(-1, self._dim) + self._with_ghosts(control)

    def _with_ghosts(self, control: Array) -> Array:
        (vector,) = self._layout.scratch
        vector.array[: self._layout.size] = control[self.where]
        vector.scatter_forward()
        return np.reshape(vector.array, (-1, self._dim))

    def _embedded(self, own: Array) -> Array:
        control = np.zeros(len(self.where))
        control[self.where] = own
        return control


def _null_projectors(tensors: Array) -> Array:
    """For each semidefinite tensor, the projector on its null space."""
    projectors = np.tile(np.eye(tensors.shape[1]), (len(tensors), 1, 1))
    present = tensors.any(axis=(1, 2))
    values, vectors = np.linalg.eigh(tensors[present])
    kept = vectors * (values < COPLANAR)[:, None, :]
    projectors[present] = kept @ kept.transpose(0, 2, 1)
    return projectors
