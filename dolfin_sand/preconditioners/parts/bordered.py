"""A preconditioner for the fields, extended to the few unknowns that reach the whole mesh."""

from collections.abc import Callable

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.kkt.block import inverse_root
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.runtime.parallel import Array, total

# Up to this many responses are kept, which spares one of two applications.
_MOST_KEPT = 16


def concentrated_observation(system: KKTSystem) -> Array:
    """The part of W's diagonal at states that each outweigh a large share of all others together.

    A precise sensor on a node has such an entry, and so has a state that touches its bound in one
    point. Its force is a scalar unknown in all but name. Collective.
    """
    if system.matrix_free:
        return np.zeros(system.state.size)
    diagonal = system.W.diagonal()
    alone = diagonal - 2 * np.abs(system.W @ np.ones(len(diagonal)) - diagonal)
    heavy, count = np.zeros(len(diagonal), bool), 0.0
    while True:
        rest = system.state.spread(
            [total(system.comm, (diagonal * ~heavy)[f.part]) for f in system.state.fields]
        )
        more = heavy | (_MOST_KEPT * alone > np.abs(rest))
        if (found := total(system.comm, more)) == count or found > _MOST_KEPT:
            return np.where(
                heavy, np.maximum(alone - rest / system.state.global_size, 0.5 * alone), 0.0
            )
        heavy, count = more, found


class Bordered:
    """Block elimination with a dense Schur complement for a few scalars. Collective.

    They are the real-space controls, whose rows and columns are dense, and the forces of a
    `concentrated_observation`. The set-up applies the fields' preconditioner once for each.

    Args:
        system: The matrix.
        fields: The preconditioner of its other rows; it ignores the scalars, and leaves them zero.
        stiffness: What that lacks of W's diagonal.
    """

    def __init__(
        self, system: KKTSystem, fields: Callable[[KKTVector], KKTVector], stiffness: Array
    ) -> None:
        self._system, self._fields = system, fields
        self._controls, self._states = (
            np.flatnonzero(system.global_controls),
            np.flatnonzero(stiffness),
        )
        own = len(self._controls) + len(self._states)
        self._count = int(total(system.comm, own))
        self._numbers = linalg.offset(system.comm, own) + np.arange(own)
        self._compliance = 1 / stiffness[self._states]
        self._responses, columns = [], []
        for unit in np.eye(self._count):
            response = self._response(unit)
            columns.append(self._rows_times(response))
            self._responses += [response] * (self._count <= _MOST_KEPT)
        none = np.zeros(len(self._controls))
        schur = np.transpose(columns) - np.diag(self._gathered(none, self._compliance))
        self._scale = inverse_root(np.abs(np.diag(schur)))
        self._inverse = np.linalg.pinv(self._scale[:, None] * schur * self._scale)

    def __call__(self, residual: KKTVector) -> KKTVector:
        """The approximate solution."""
        # The load on a stiff state is huge too. It goes to the force's row, so nothing cancels.
        loads, rest = residual.state[self._states], residual.state.copy()
        rest[self._states] = 0.0
        x = self._fields(residual._replace(state=rest))
        left = self._gathered(residual.control[self._controls], self._compliance * loads)
        scalars = self._scale * (self._inverse @ (self._scale * (left - self._rows_times(x))))
        if not self._responses:
            return x.plus(self._response(scalars))
        for value, response in zip(scalars, self._responses, strict=True):
            x = x.plus(response, value)
        return x

    def _response(self, scalars: Array) -> KKTVector:
        """These values of the scalars, and the fields that balance them."""
        system = self._system
        control, zero = np.zeros(system.control.size), np.zeros(system.state.size)
        mixed = zero.copy()
        control[self._controls], mixed[self._states] = np.split(
            scalars[self._numbers], [len(self._controls)]
        )
        mixed = mixed if system.C is None else mixed + system.C @ control
        fields = self._fields(KKTVector(mixed, system.R @ control, system.B @ control))
        return KKTVector(zero, control, zero).plus(fields, -1.0)

    def _rows_times(self, x: KKTVector) -> Array:
        system = self._system
        image = system.R @ x.control + system.B.T @ x.adjoint
        image = image if system.C is None else image + system.C.T @ x.state
        return self._gathered(image[self._controls], x.state[self._states])

    def _gathered(self, *parts: Array) -> Array:
        values = np.zeros(self._count)
        values[self._numbers] = np.concatenate(parts)
        return np.asarray(self._system.comm.allreduce(values))
