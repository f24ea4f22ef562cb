"""A few directions that satisfy the linearised state equation, and the Hessian on their span."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.system import KKTSystem, KKTVector, Stiffness
from dolfin_sand.runtime.memory import spare_bytes
from dolfin_sand.runtime.parallel import Array, Indices, anywhere, norm, total

# With more directions, keeping a new one conjugate costs more than it spares.
MOST_DIRECTIONS = 320
# Up to this many controls, each gets a direction at once.
FEW_CONTROLS = 32
# A direction is dominant if the data outweigh the regularisation on it by this factor.
_DOMINANT = 2.0
# A share of a direction's curvature below this is rounding.
_ROUNDING = 1e-14
# A direction lies in the span of the others if these leave less than this share of it.
_DEPENDENT = 1e-6
# Beyond this ratio of curvatures, the Hessian on the directions would keep too few digits.
_WIDEST = 1e8
# So many products at a time make the multiplication with all directions efficient.
_BATCH, _PIECE = 32, 2048
_UNKNOWN = None, np.zeros((0, 0))


class Directions:
    """Related systems share them through their cache. Every method is collective.

    They are stored as they came, because combinations let the errors of the states grow. Only
    under a stiff barrier are they replaced by conjugate ones.

    Attributes:
        system: The last one. The states belong to its A and B.
        count: The number of directions.
        are_exact: Whether all states come from exact solves.
        are_outdated: Whether the horizon has moved on, so that new states for them would not pay.
        basis: Its columns are combinations that are conjugate in the Hessian of ``system``.
        signs: Their curvatures, ±1.
    """

    def __init__(self) -> None:
        self.system: KKTSystem | None = None
        self.are_exact, self.are_outdated = True, False
        self.count, self.basis, self.signs = 0, np.zeros((0, 0)), np.zeros(0)
        # Each row holds a state, and then the entries of a control that can be free.
        self._rows: Array = np.zeros((0, 0))
        self._acting: Indices | slice = slice(None)
        self._sizes = 0, 0
        # A system without a barrier, and this rank's share of its Hessian on the first directions.
        self._plain: tuple[KKTSystem | None, Array] = _UNKNOWN

    def have_states_for(self, system: KKTSystem) -> bool:
        """Whether that has the same A and B, and holds no further control."""
        if (last := self.system) is None:
            return False
        ours, theirs = last.without_bounds, system.without_bounds
        changed = [not Block.equals(ours.A, theirs.A), not Block.equals(ours.B, theirs.B)]
        changed.append(bool((last.free_control > system.free_control).any()))
        return not anywhere(system.comm, changed)

    def replace(self, system: KKTSystem, directions: Iterable[KKTVector]) -> None:
        """Start anew with as many of these as there is room for. `conjugate_for` must follow."""
        comm, acting = system.comm, system.without_bounds.free_control
        width, self._sizes = system.state.size + acting.sum(), (system.state.size, len(acting))
        self._acting = slice(None) if acting.all() else np.flatnonzero(acting)
        room, row_bytes = min(MOST_DIRECTIONS, int(total(comm, acting)) + 2), 8 * total(comm, width)
        room = max(int(spare_bytes(comm, room * row_bytes) / row_bytes), min(room, 4))
        if self._rows.shape != (room, width):
            # A row takes memory only once it is written to.
            self._rows = np.empty((room, width))
        self.system, self.count, self._plain, self.are_exact = None, 0, _UNKNOWN, True
        self.are_outdated = False
        for x in islice(directions, room - 1):
            self._rows[self.count] = self._packed(x.state, x.control)
            self.count += 1

    def conjugate_for(self, system: KKTSystem) -> None:
        """Find the ``basis`` for the Hessian of a system whose states these are."""
        rows, whole, added = self._rows[: self.count], system.unrestricted, system.stiffness
        if added is None or whole is None:
            gram = self._products(system, np.zeros((0, 0)))
        else:
            # Only the barrier's part is new, and that takes no product with a sparse matrix.
            known = self._plain[1] if self._plain[0] is whole else np.zeros((0, 0))
            self._plain = whole, self._products(whole, known)
            gram = self._plain[1] + self._stiffness(added)
        self.system = system
        if self._conjugate(system.comm.allreduce(gram)) > _WIDEST:
            self.count = len(self.signs)
            self._rows[: self.count], plain = self.basis.T @ rows, self._plain
            is_current = plain[0] is whole and len(plain[1]) == len(rows)
            self._plain = (whole, self.basis.T @ plain[1] @ self.basis) if is_current else _UNKNOWN
            self.basis = np.eye(self.count)

    def _products(self, system: KKTSystem, known: Array) -> Array:
        """This rank's share of the Hessian on the directions, given that on the first few."""
        rows, gram = self._rows[: self.count], np.pad(known, (0, self.count - len(known)))
        for first in range(len(known), self.count, _BATCH):
            batch, end = rows[first : first + _BATCH], first + _BATCH
            images = np.array([self._packed(*system.hessian(self._unpacked(r))) for r in batch])
            gram[first:end, :end] = images @ rows[:end].T
            gram[:first, first:end] = gram[first:end, :first].T
        return gram

    def _stiffness(self, added: Stiffness) -> Array:
        """The same for a barrier's part."""
        states, controls = np.hsplit(self._rows[: self.count], [self._sizes[0]])
        gram = np.zeros((self.count, self.count))
        if added.of_state is not None:
            states = np.reshape([added.of_state @ state for state in states], states.shape)
        for values, weights in ((states, added.state), (controls, added.control[self._acting])):
            # In pieces that stay in the cache.
            for first in range(0, len(weights) * bool(weights.any()), _PIECE):
                part = values[:, first : first + _PIECE] * np.sqrt(weights[first : first + _PIECE])
                gram += part @ part.T
        return gram

    def combined(self, weights: Array) -> KKTVector:
        """A combination of the directions."""
        return self._unpacked(weights @ self._rows[: self.count])

    def minimizer(self, by_state: Array, by_control: Array) -> KKTVector:
        """The Galerkin solution on their span, for this negative gradient."""
        assert self.system is not None
        loads = self._rows[: self.count] @ self._packed(by_state, by_control)
        weights = self.signs * (self.system.comm.allreduce(loads) @ self.basis)
        return self.combined(self.basis @ weights)

    def add(self, x: KKTVector) -> bool:
        """Keep a direction, unless it adds no curvature. The last column of ``basis`` has it."""
        assert self.system is not None
        if self.count == len(self._rows):
            self._make_room()
        count, row = self.count, self._rows[self.count]
        row[:] = self._packed(x.state, x.control)
        for _ in range(2):
            products = self._rows[: count + 1] @ self._packed(*self.system.hessian(x))
            products = self.system.comm.allreduce(products)
            along = products[:-1] @ self.basis
            curvature = products[-1] - self.signs @ along**2
            if abs(curvature) * _WIDEST > abs(products[-1]) + along @ along:
                break
            before = self._length(row)
            row -= (self.basis @ (self.signs * along)) @ self._rows[:count]
            if not self._length(row) > _DEPENDENT * before:
                return False
            x = self._unpacked(row)
        else:
            return False
        basis = np.zeros((count + 1, len(along) + 1))
        basis[:-1, :-1] = self.basis
        basis[:, -1] = np.append(-self.basis @ (self.signs * along), 1.0) / abs(curvature) ** 0.5
        self.basis, self.signs = basis, np.append(self.signs, np.sign(curvature))
        self.count += 1
        return True

    def dominant_controls(self) -> list[Array]:
        """The Ritz vectors on which the Hessian outweighs R, the strongest first."""
        if self.system is None or not len(self.signs):
            return []
        controls = self._rows[: self.count, self._sizes[0] :]
        return [
            self._control(row) for row in (self.basis @ self._dominant(self.basis)).T @ controls
        ]

    def _make_room(self) -> None:
        """Keep the dominant half, and the last conjugate direction for CG's recurrence."""
        count, dominant = self.count, self._dominant(self.basis[:, :-1])[:, : self.count // 2]
        coordinates = np.zeros((len(self.signs), dominant.shape[1] + 1))
        coordinates[:-1, :-1], coordinates[-1, -1] = dominant, 1.0
        self.count, self._plain = coordinates.shape[1], _UNKNOWN
        self._rows[: self.count] = (self.basis @ coordinates).T @ self._rows[:count]
        self._conjugate(coordinates.T @ (self.signs[:, None] * coordinates))

    def _dominant(self, basis: Array) -> Array:
        """The Ritz vectors, as combinations of some columns of the basis."""
        assert self.system is not None
        R, controls = self.system.for_preconditioner.R, self._rows[: self.count, self._sizes[0] :]
        images = np.array([(R @ self._control(row))[self._acting] for row in controls])
        gram = self.system.comm.allreduce(images @ controls.T)
        shares, vectors = np.linalg.eigh(basis.T @ gram @ basis)
        return np.asarray(vectors[:, shares < 1 / (1 + _DOMINANT)])

    def _conjugate(self, gram: Array) -> float:
        """Set the basis from the Hessian's lower triangle, and return its condition number."""
        lengths = np.sqrt(np.abs(np.diag(gram)))
        scale = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        values, vectors = np.linalg.eigh(scale[:, None] * gram * scale)
        kept = np.abs(values) > _ROUNDING * np.abs(values).max(initial=0.0)
        self.basis = scale[:, None] * vectors[:, kept] / np.abs(values[kept]) ** 0.5
        self.signs, sizes = np.sign(values[kept]), np.abs(values[kept])
        return float(sizes.max() / sizes.min()) if len(sizes) else 1.0

    def _length(self, row: Array) -> float:
        """That of a row's control, in units that no barrier changes."""
        assert self.system is not None
        scale = self.system.without_bounds.control_scale[self._acting]
        return norm(self.system.comm, row[self._sizes[0] :] / scale)

    def _packed(self, state: Array, control: Array) -> Array:
        return np.concatenate([state, control[self._acting]])

    def _unpacked(self, row: Array) -> KKTVector:
        size = self._sizes[0]
        return KKTVector(row[:size], self._control(row[size:]), np.zeros(size))

    def _control(self, values: Array) -> Array:
        control = np.zeros(self._sizes[1])
        control[self._acting] = values
        return control
