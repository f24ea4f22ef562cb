"""The inverse of the reduced Hessian of a projected horizon."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from dolfin_sand.block_solvers.reduction.inputs import ControlSolver, Inputs
from dolfin_sand.block_solvers.reduction.projection import Projection, Term, recurrences_in
from dolfin_sand.block_solvers.reduction.riccati import Cost, Riccati, Stage
from dolfin_sand.kkt.elimination import lumped_inverse
from dolfin_sand.kkt.evolution import END
from dolfin_sand.kkt.system import KKTSystem
from dolfin_sand.runtime.parallel import Array, largest

# A weight of the history below this share of the largest in its row is the rounding of a zero.
_ROUNDING = 1e-13


class ReducedModel:
    """Applies H̃⁻¹, for H̃ = R + the objective's terms on the projected state. All is collective.

    The control enters the projected equations through a few inputs v = U u. Woodbury's formula
    leaves the small problem of `Riccati`, with G = U R⁻¹ Uᵀ. A mass matrix is lumped in G, and a
    second pass makes up for that on the rough controls, which the inputs hardly see.

    Args:
        system: The matrix.
        projection: On the shapes of the model.
        solver: Of R.
    """

    def __init__(self, system: KKTSystem, projection: Projection, solver: ControlSolver) -> None:
        near, self._solver = system.for_preconditioner, solver
        # Newton's W is indefinite at worst, which the recursion can bear. A mixed term it cannot.
        curved = (system if system.C is None else near).without_bounds
        equations, costs = projection.between("A", system.A), projection.between("W", curved.W)
        inputs = self._inputs = Inputs(system.comm, projection.tested("B", system.without_bounds.B))
        self._lumped: Array | None = None
        if near.mass_regularization:
            inverse = lumped_inverse(near.R, near.control, near.free_control, mass=True)
            self._lumped = np.where(near.unregularized, near.control_scale**2, inverse)
            freedoms = inputs.freedoms(self._lumped)
        else:
            freedoms = inputs.solved_freedoms(solver)
        scheme = _Scheme(curved, projection.counts, equations + costs)
        self._riccati = Riccati(
            [
                Stage(response, scheme.carry(k), list(scheme.costs(k, costs)), freedoms[k])
                for k, response in enumerate(scheme.responses(equations, inputs.effects))
            ]
        )

    def __call__(self, gradient: Array) -> Array:
        """The step for a negative gradient."""
        solve, lumped = self._solver.solve, self._lumped
        if lumped is None:
            return solve(gradient - self._reaction(solve(gradient)))
        left = gradient - self._reaction(lumped * gradient)
        step = solve(left)
        return step - lumped * self._reaction(step - lumped * left)

    def _reaction(self, control: Array) -> Array:
        """Uᵀ π, for v₀ = U control."""
        return self._inputs.pull_back(self._riccati.solve(self._inputs.of(control)))


class _Scheme:
    """The tables of the recurrence for the coordinates of a basis, without unused history."""

    def __init__(self, system: KKTSystem, counts: Sequence[int], terms: Sequence[Term]) -> None:
        assert system.evolution is not None
        # Where the steps vary, the rows that do not notice it come from a uniform scheme.
        found = recurrences_in(system.A, system.W) or []
        self._recurrence = found[0] if len(found) == 1 else system.evolution.recurrence
        tables, fields = self._recurrence.tables, system.evolution.state.fields
        owners = np.repeat(np.arange(len(tables)), [part.stop - part.start for part, _ in tables])
        # The coordinates of each field, and the number of its table.
        self._parts = [
            (slice(first, end), int(largest(system.comm, owners[field.indices])))
            for field, (first, end) in zip(fields, pairwise(np.cumsum([0, *counts])), strict=True)
            if first < end
        ]
        sizes = np.abs(np.reshape([tables[i][1] for _, i in self._parts], (-1, 2 * END, END + 1)))
        feeds = (sizes > _ROUNDING * sizes.max(axis=2, keepdims=True)).any(axis=0)[:, :END]
        used = feeds[[row for term in terms for row in term[:2] if row is not None]].any(axis=0)
        for _ in range(END):
            used = used | feeds[END:][used].any(axis=0)
        self._size, self._columns = sum(counts), np.append(np.flatnonzero(used), END)
        self._known: dict[tuple[int, int | None], Array] = {}

    def carry(self, k: int) -> list[tuple[slice, Array]]:
        tables, places = self._recurrence.at(k).tables, (END + self._columns[:-1], self._columns)
        return [(part, tables[i][1][np.ix_(*places)]) for part, i in self._parts]

    def costs(self, k: int, terms: Sequence[Term]) -> Iterator[Cost]:
        for left, right, steps in terms:
            if (part := steps[k]) is not None:
                yield Cost(part[0] * self._weights(k, left), part[1], self._weights(k, right))

    def responses(
        self, equations: Sequence[Term], effects: Sequence[tuple[float, Array]]
    ) -> Iterator[Array]:
        """[Φ Γ] of each step; the same array for as long as the equations are the same."""
        last, response, r = None, np.zeros(0), self._size
        for k, (factor, effect) in enumerate(effects):
            parts = [(*p, self._weights(k, t.right)) for t in equations if (p := t.steps[k])]
            key = factor, id(effect), [(f, id(block), id(weights)) for f, block, weights in parts]
            if key != last:
                terms = [block[:, None] * (f * weights) for f, block, weights in parts]
                matrix = np.sum(terms, axis=0).reshape(r, -1)
                loads = np.hstack([matrix[:, :-r], factor * effect])
                last, response = key, -np.linalg.inv(matrix[:, -r:]) @ loads
            yield response

    def _weights(self, k: int, row: int | None) -> Array:
        """Those of (h, z) in a row, for each coordinate."""
        key = 0 if self._recurrence.uniform else k, row
        if key not in self._known:
            weights = self._known[key] = np.zeros((len(self._columns), self._size))
            weights[-1] = 1.0
            for part, i in self._parts if row is not None else ():
                weights[:, part] = self._recurrence.at(k).tables[i][1][row, self._columns, None]
        return self._known[key]
