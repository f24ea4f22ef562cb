"""The few combinations of the control that a projected state equation feels."""

from collections.abc import Sequence
from typing import Protocol

from mpi4py import MPI

import numpy as np

from dolfin_sand.block_solvers.reduction.projection import Term, weighted_products
from dolfin_sand.runtime.parallel import Array, everywhere

# A smaller share of the square of the strongest input is rounding.
_ROUNDING = 1e-14


class ControlSolver(Protocol):
    """A linear, approximate inverse of R.

    Attributes:
        repeats: Whether it does the very same in each step.
    """

    repeats: bool

    def solve(self, b: Array) -> Array: ...


class Inputs:
    """Splits the projected B of each step into its effect and the inputs v = U u. Collective.

    Args:
        comm: The communicator.
        terms: Those of B, tested with the basis.

    Attributes:
        effects: For each step, a factor and the matrix from the inputs to the equations.
    """

    def __init__(self, comm: MPI.Comm, terms: Sequence[Term]) -> None:
        steps = [list(filter(None, step)) for step in zip(*(t.steps for t in terms), strict=True)]
        self._comm, self._steps, first = comm, len(steps), next(filter(None, steps))[0][1]
        self._is_shared = all(len(parts) == 1 and parts[0][1] is first for parts in steps)
        blocks = first[None]
        if not self._is_shared:
            blocks = np.array([sum((f * part for f, part in parts), 0 * first) for parts in steps])
        products = comm.allreduce(blocks @ blocks.transpose(0, 2, 1))
        squares, effects = comm.bcast(np.linalg.eigh(products))
        count = max(int((squares > _ROUNDING * squares[:, -1:]).sum(axis=1).max()), 1)
        effects = effects[:, :, -count:]
        # U; for each step, unless all have the same.
        self._rows: Array = effects.transpose(0, 2, 1) @ blocks
        self.effects = [(1.0, effect) for effect in effects]
        if self._is_shared:
            self.effects = [(parts[0][0], self.effects[0][1]) for parts in steps]

    def of(self, control: Array) -> Array:
        """v, with a line for each step, on all ranks."""
        return np.asarray(self._comm.allreduce(self._own_share(control)))

    def pull_back(self, forces: Array) -> Array:
        """The transpose of `of`."""
        if self._is_shared:
            return np.ravel(forces @ self._rows[0])
        return np.ravel(np.matmul(forces[:, None], self._rows))

    def freedoms(self, diagonal: Array) -> list[Array]:
        """U diagonal Uᵀ in each step."""
        lines, found = self._lines(diagonal), list[Array]()
        for k, weights in enumerate(lines):
            repeats = self._is_shared and k > 0 and np.array_equal(weights, lines[k - 1])
            if everywhere(self._comm, repeats):
                found.append(found[-1])
            else:
                rows = self._rows[0 if self._is_shared else k]
                found.append(self._comm.allreduce(weighted_products(rows, weights)))
        return found

    def solved_freedoms(self, solver: ControlSolver) -> list[Array]:
        """U R⁻¹ Uᵀ in each step."""
        steps, (count, size) = self._steps, self._rows.shape[1:]
        if self._is_shared and solver.repeats:
            # Each step solves for another input.
            loads = np.pad(self._rows[0], ((0, -count % steps), (0, 0)))
            batches = np.split(loads, len(loads) // steps)
            images = np.concatenate([self._lines(solver.solve(b.ravel())) for b in batches])
            return [self._comm.allreduce(images[:count] @ self._rows[0].T)] * steps
        loads = np.broadcast_to(self._rows, (steps, count, size))
        columns = [self._own_share(solver.solve(loads[:, j].ravel())) for j in range(count)]
        return list(self._comm.allreduce(np.stack(columns, axis=1)))

    def _own_share(self, control: Array) -> Array:
        if self._is_shared:
            return np.asarray(self._lines(control) @ self._rows[0].T)
        return np.asarray(np.matmul(self._rows, self._lines(control)[:, :, None])[:, :, 0])

    def _lines(self, control: Array) -> Array:
        return control.reshape(self._steps, self._rows.shape[2])
