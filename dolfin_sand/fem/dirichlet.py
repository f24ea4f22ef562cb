"""Dirichlet data of the states, or of the controls."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem, la

from dolfin_sand.errors import ProblemError, warn
from dolfin_sand.fem.layout import Layout, owned_size
from dolfin_sand.runtime.parallel import Array, Mask, anywhere, everywhere, largest


def values_of(bc: fem.DirichletBC) -> Array:
    """A view of the values of the condition's Function or Constant."""
    return np.asarray(bc.g.x.array if hasattr(bc.g, "x") else bc.g.value)


def _fixed_dofs(state: fem.Function, bcs: Sequence[fem.DirichletBC]) -> Mask:
    """The owned dofs that the conditions set. Collective."""
    flags, size = state.copy().x, owned_size(state.function_space)
    flags.array[:] = 0.0
    for bc in bcs:
        flags.array[bc.dof_indices()[0]] = 1.0
    fixed = flags.array[:size] > 0
    flags.scatter_reverse(la.InsertMode.add)
    if anywhere(state.function_space.mesh.comm, (flags.array[:size] > 0) & ~fixed):
        raise ProblemError(
            "A DirichletBC sets a dof on one rank, but not on the rank that owns it. Locate the "
            "dofs with locate_dofs_topological, and leave its argument remote True."
        )
    return np.asarray(fixed)


class DirichletData:
    """The conditions of each Function. As in DOLFINx, they match by space, and the last one wins.

    Args:
        bcs: The conditions.
        states: The Functions.
        of_controls: Whether these are controls after all.

    Attributes:
        fixed: Which entries of the vector have a condition.
    """

    def __init__(
        self, bcs: Sequence[fem.DirichletBC], states: Layout, *, of_controls: bool = False
    ) -> None:
        self._states = states
        spaces = [state.function_space._cpp_object for state in states.functions]
        for i, bc in enumerate(bcs):
            if not isinstance(bc, fem.DirichletBC):
                raise ProblemError(
                    f"control_bcs must hold DirichletBC, got {type(bc).__name__}."
                    if of_controls
                    else "bcs must hold DirichletBC, DirichletControl and MultiPointConstraint, "
                    f"got {type(bc).__name__}."
                )
            if (dtype := values_of(bc).dtype) != np.float64:
                raise ProblemError(f"A DirichletBC holds {dtype}; create its value with float64.")
            if not any(space.contains(bc.function_space) for space in spaces):
                role = "control" if of_controls else "state"
                raise ProblemError(
                    f"Boundary condition {i} is on a foreign space, which is not that of a {role}. "
                    f"Create it on the very FunctionSpace object of the {role}, or on one of its "
                    "subspaces. Conditions on the state go into bcs, and those on the control into "
                    "control_bcs; the adjoint needs none."
                )
            if not anywhere(states.comm, len(bc.dof_indices()[0])):
                warn(
                    "A DirichletBC has no dofs, and so no effect. Check the marker or tag that "
                    "located them. A discontinuous space has no dofs on facets: impose its "
                    "boundary values by terms of the residual."
                )
        self._bcs = [[bc for bc in bcs if V.contains(bc.function_space)] for V in spaces]
        self.fixed = np.concatenate(list(map(_fixed_dofs, states.functions, self._bcs)))

    def sizes(self) -> Array:
        """For each fixed entry, the largest value of its condition's Function. Collective."""
        parts = []
        states = self._states
        for state, size, conditions in zip(states.functions, states.sizes, self._bcs, strict=True):
            local = np.zeros_like(state.x.array)
            for bc in conditions:
                values = np.abs(values_of(bc))
                local[bc.dof_indices()[0]] = largest(states.comm, values[np.isfinite(values)])
            parts.append(local[:size])
        return np.concatenate(parts)

    def values(self) -> Array:
        """The current values on the fixed entries, and zero elsewhere. Collective."""
        parts = []
        states = self._states
        for state, size, conditions in zip(states.functions, states.sizes, self._bcs, strict=True):
            local = np.zeros_like(state.x.array)
            for bc in conditions:
                bc.set(local)
            parts.append(local[:size])
        values = np.concatenate(parts)
        if not everywhere(states.comm, np.isfinite(values)):
            raise ProblemError("The Dirichlet data hold NaN or infinity. Give finite values.")
        return values
