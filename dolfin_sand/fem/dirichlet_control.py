"""Controls that set the state's boundary values."""

from collections.abc import Sequence

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, mesh

from dolfin_sand import linalg
from dolfin_sand.errors import ProblemError
from dolfin_sand.fem.assembly import FormMatrix, FormVector
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.facets import Facets, Tag, locate_facets
from dolfin_sand.fem.layout import Layout, collapse
from dolfin_sand.fem.regions import check_submeshes
from dolfin_sand.forms.expressions import at_zero, degree_in
from dolfin_sand.forms.lagrangian import jacobian
from dolfin_sand.forms.reading import check_data
from dolfin_sand.kkt.block import Block
from dolfin_sand.runtime.parallel import Array, Mask, anywhere, everywhere

_NOT_FINITE = "The value of a DirichletControl holds NaN or infinity. Give it finite data."


class DirichletControl:
    """The condition that the state equals ``value`` at the dofs of some boundary facets.

    Put it in ``bcs``. A plain ``DirichletBC`` wins at shared dofs; of two such conditions, the
    later one. The adjoint is zero on these dofs. Construction is collective.

    Args:
        value: A control on a facet submesh or in a real space, or any UFL expression that is
            affine in the controls, such as ``amplitude * profile``.
        V: The state's space, or a subspace of it. It must be a continuous Lagrange space.
        facets: This rank's indices of the facets; or a marker function of the coordinates, as for
            `mesh.locate_entities_boundary`; or facet `MeshTags`; or the pair ``(tags, tag)``.
        tag: The value, or values, that select from the `MeshTags`. It may be left out if they
            have only one.

    Raises:
        ProblemError: An argument is of the wrong kind.
    """

    def __init__(
        self,
        value: ufl.core.expr.Expr,
        V: fem.FunctionSpace,
        facets: Facets,
        tag: Tag | None = None,
    ) -> None:
        if not isinstance(value, ufl.core.expr.Expr) or not isinstance(V, fem.FunctionSpace):
            raise ProblemError(
                "DirichletControl(value, V, facets) needs a control, or a UFL expression of "
                "one, and the state's FunctionSpace."
            )
        self.value = value
        self.function_space = V
        self.facets = locate_facets(V.mesh, facets, tag, "The facets of a DirichletControl")


class _Trace:
    """Interpolation of one condition's value at the dofs of its facets.

    With the facet's nodes as quadrature points the boundary mass matrix is diagonal, so
    interpolation is an assembly followed by a division.
    """

    def __init__(
        self, condition: DirichletControl, states: Layout, controls: Layout, compiler: Compiler
    ) -> None:
        V = condition.function_space
        owners = [i for i, y in enumerate(states.functions) if y.function_space.contains(V)]
        if len(owners) != 1:
            raise ProblemError(
                "The space of a DirichletControl must be that of exactly one state, or a subspace "
                "of it. Give states that share a space their own with V.clone()."
            )
        _check_value(condition, states, controls)
        space, dofs = collapse(V)
        self.indices = states.starts[owners[0]] + dofs
        test, ds = ufl.TestFunction(space), _nodal_measure(space, condition.facets)
        load = ufl.inner(condition.value, test) * ds
        check_submeshes(load.integrals()[0], compiler.entity_maps)
        ones = fem.Constant(space.mesh, np.ones(test.ufl_shape))
        rows = Layout(states.comm, [fem.Function(space)])
        self.weights = FormVector([ufl.inner(ones, test) * ds], rows, compiler)
        self.offset = FormVector([at_zero(load, controls.functions)], rows, compiler)
        self.matrix = FormMatrix(jacobian([load], controls.functions), rows, controls, compiler)
        self.touched = self.weights.assemble() > 0

    def inverse_weights(self, kept: Mask) -> Array:
        return np.divide(1.0, self.weights.assemble(), out=np.zeros(len(kept)), where=kept)


class BoundarySubstitution:
    """The map u ↦ T u + t from the controls to the state's controlled dofs.

    Attributes:
        fixed: Which entries of the state vector the controls set.
        T: Available after `refresh`.
    """

    T: Block

    def __init__(
        self,
        conditions: Sequence[DirichletControl],
        states: Layout,
        controls: Layout,
        taken: Mask,
        compiler: Compiler,
    ) -> None:
        self._states, self._controls = states, controls
        self._traces: list[tuple[_Trace, Mask]] = []
        self.fixed = np.zeros_like(taken)
        for condition in reversed(conditions):
            trace = _Trace(condition, states, controls, compiler)
            kept = trace.touched & ~(taken | self.fixed)[trace.indices]
            if not anywhere(states.comm, kept):
                raise ProblemError(
                    "A DirichletControl sets no dof: other conditions cover all of its facets. "
                    "Leave these facets out of the DirichletBC."
                )
            self.fixed[trace.indices[kept]] = True
            self._traces.append((trace, kept))

    def refresh(self) -> bool:
        """Renew T if its data changed, and say whether they did. Collective."""
        changes = [trace.matrix.watch.changed() for trace, _ in self._traces]
        if any(changes):
            states = self._states
            matrix = linalg.zero_matrix(states.comm, states.size, self._controls.size)
            for trace, kept in self._traces:
                values = trace.matrix.assemble().scaled(trace.inverse_weights(kept)).assemble()
                linalg.add(matrix, states.restriction(trace.indices).transposeMatMult(values))
            if not np.isfinite(matrix.norm()):
                self._traces[0][0].matrix.watch.forget()
                raise ProblemError(_NOT_FINITE)
            self.T = Block(linalg.without_zeros(matrix))
        return any(changes)

    def offset(self) -> Array:
        """The current t. Collective."""
        offset = np.zeros(self._states.size)
        for trace, kept in self._traces:
            offset[trace.indices] += trace.offset.assemble() * trace.inverse_weights(kept)
        if not everywhere(self._states.comm, np.isfinite(offset)):
            raise ProblemError(_NOT_FINITE)
        return offset


def _check_value(condition: DirichletControl, states: Layout, controls: Layout) -> None:
    value, space = condition.value, condition.function_space
    check_data(value, states.functions + controls.functions, "the value of a DirichletControl")
    if degree_in(value, controls.functions) != 1 or degree_in(value, states.functions):
        raise ProblemError(
            "The value of a DirichletControl must be affine in the problem's controls and free of "
            "its states. For a fixed value use fem.dirichletbc."
        )
    element = space.ufl_element()
    if element.is_mixed or element.element_family != basix.ElementFamily.P or element.discontinuous:
        raise ProblemError(
            "A DirichletControl needs a continuous Lagrange space; of a mixed space, pass W.sub(i)."
        )
    if not element.basix_element.interpolation_is_identity:
        raise ProblemError(
            "A DirichletControl needs a space whose dofs are values at points. Use the default "
            "variant of the Lagrange element."
        )
    if value.ufl_shape != space.value_shape:
        raise ProblemError(
            f"The value of a DirichletControl has shape {value.ufl_shape} but its space has "
            f"{space.value_shape}. To control one component, pass V.sub(i)."
        )


def _nodal_measure(space: fem.FunctionSpace, facets: npt.NDArray[np.int32]) -> ufl.Measure:
    """The measure of the facets, with the element's nodes on them as quadrature points."""
    domain, element = space.mesh, space.ufl_element()
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    exterior = mesh.exterior_facet_indices(domain.topology)
    owned = facets[facets < domain.topology.index_map(dim - 1).size_local]
    if not anywhere(domain.comm, len(owned)):
        raise ProblemError(
            "The region of a DirichletControl is empty: it holds no facets. Check "
            "the marker or tag that selects them."
        )
    if anywhere(domain.comm, ~np.isin(owned, exterior)):
        raise ProblemError("The facets of a DirichletControl must all lie on the boundary.")
    metadata = {}
    if dim > 1:
        facet = basix.cell.subentity_types(domain.basix_cell())[dim - 1][0]
        points = basix.create_element(
            basix.ElementFamily.P, facet, element.degree, element.lagrange_variant
        ).points
        metadata = {
            "quadrature_rule": "custom",
            "quadrature_points": points,
            "quadrature_weights": np.ones(len(points)),
        }
    tags = mesh.meshtags(domain, dim - 1, owned, np.ones(len(owned), dtype=np.int32))
    return ufl.Measure("ds", domain, subdomain_id=1, subdomain_data=tags, metadata=metadata)
