"""The shapes in space that the states and the adjoints of a horizon have shown so far."""

import numpy as np

from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.runtime.parallel import Array, norm

# A shape is new if a trajectory holds this share of it. With both states and adjoints in the basis,
# the model's error is about the square of that.
_NEW = 1e-3
# A longer trajectory is replaced by so many random combinations of its steps.
_MOST_SNAPSHOTS = 48


class SnapshotBasis:
    """A proper orthogonal decomposition that grows. Every method is collective.

    Each field has shapes of its own. A pressure has none: the velocities are free of divergence,
    so it drops out of the projected equations.

    Args:
        system: A horizon, which provides the fields and their scales.
    """

    def __init__(self, system: KKTSystem) -> None:
        assert system.evolution is not None
        space, scales = system.evolution.state, system.without_bounds.scaling
        self._comm, self._steps, self._fields = system.comm, system.steps, space.fields
        self._scale, self._are_pressures = scales.state[: space.size].copy(), scales.constraints
        # For each field, orthonormal rows in the units of the scale.
        self._shapes = [np.zeros((0, len(field.indices))) for field in space.fields]
        # The field of each shape, in the order in which they came.
        self._owners: list[int] = []

    @property
    def size(self) -> int:
        """The number of all shapes."""
        return len(self._owners)

    def oldest(self, size: int) -> tuple[Array, list[int]]:
        """So many shapes, field after field, as states of one step; and the count of each field."""
        counts = [self._owners[:size].count(i) for i in range(len(self._fields))]
        rows, first = np.zeros((size, len(self._scale))), 0
        for field, shapes, count in zip(self._fields, self._shapes, counts, strict=True):
            rows[first : first + count, field.part] = shapes[:count]
            first += count
        return np.multiply(rows, self._scale, out=rows), counts

    def extend(self, trajectory: Array, room: int) -> None:
        """Add what is new in a vector like the state, up to so many shapes in all."""
        if self.size >= room:
            return
        comm, lines = self._comm, trajectory.reshape(self._steps, len(self._scale)) / self._scale
        if self._steps > _MOST_SNAPSHOTS:
            lines = np.random.default_rng(0).normal(size=(_MOST_SNAPSHOTS, self._steps)) @ lines
        parts = {
            i: lines[:, field.part]
            for i, field in enumerate(self._fields)
            if not self._are_pressures[i]
        }
        whole = np.linalg.norm([norm(comm, part.ravel()) for part in parts.values()])
        for i, part in parts.items() if 0 < whole < np.inf else ():
            known = self._shapes[i]
            new = part - comm.allreduce(part @ known.T) @ known
            # Ranks with different processors might otherwise disagree on counts and signs.
            squares, mixtures = comm.bcast(np.linalg.eigh(comm.allreduce(new @ new.T)))
            if count := min(int((squares > (_NEW * whole) ** 2).sum()), room - self.size):
                shapes = (mixtures[:, -count:] / np.sqrt(squares[-count:])).T @ new
                # The division has magnified what rounding left of the known shapes.
                shapes -= comm.allreduce(shapes @ known.T) @ known
                self._shapes[i] = np.concatenate([known, shapes[::-1]])
                self._owners += [i] * count
