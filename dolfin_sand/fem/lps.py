"""Local projection stabilisation of convection."""

import math
from collections.abc import Sequence
from functools import reduce

from petsc4py import PETSc

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr

from dolfin_sand import linalg
from dolfin_sand.errors import ProblemError, warn
from dolfin_sand.fem.assembly import DataWatch, assemble_matrix, assemble_vector
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.layout import Layout
from dolfin_sand.fem.patches import Patches, membership
from dolfin_sand.fem.wind import MEAN_DEGREE, EquationWind, Match
from dolfin_sand.forms.expressions import degree_in
from dolfin_sand.forms.reading import check_data
from dolfin_sand.forms.statement import Statement
from dolfin_sand.kkt.block import Block
from dolfin_sand.runtime.parallel import Array, Indices, anywhere, everywhere

type Scalar = float | Expr
type Vector = Expr | Sequence[Scalar] | npt.NDArray[np.floating]

# A wind that is further than this from the convection, in degrees, acts more across it than along.
_MATCHING_ANGLE = 44.0
# The interpolant of a wind stays within this angle on any mesh that resolves the wind.
_CLOSE_ANGLE = 10.0
# A Péclet number of exactly 1 must count as convective on every patch, despite rounding.
_PECLET_THRESHOLD = 1 - 1e-12


class LPS:
    """Local projection stabilisation for an equation c (−ε Δy + w·∇y) = f.

    It adds Σ_P c_P δ_P (κ(w·∇y), κ(w·∇v))_P to the equation of each component that the wind
    convects, where κ removes the mean over the patch P. The factor c, which may be negative and
    vary in space and time, is read from the residual. The convection may be spelt in any way, such
    as ``div(w * y) * v`` or ``-y * dot(w, grad(v))``. A wind that matches no term is an error.

    Args:
        wind: w, as a UFL vector (a Function, a Constant, an expression) or a sequence of numbers.
            It may be an approximation of the equation's, such as its interpolant.
        diffusivity: ε, as a number or a scalar UFL expression.
        patches: A global integer label for each cell: cell tags, or a callable of the midpoints,
            which have shape ``(3, n)``. By default the cells round each vertex form a patch, and
            a cell has an equal share in each of its patches.
        delta: δ, as a number or a scalar UFL expression, of which each patch takes its mean. By
            default h/‖w‖ on patches where h‖w‖/ε ≥ 1, and zero on the others.
    """

    def __init__(
        self,
        wind: Vector,
        diffusivity: Scalar,
        *,
        patches: Patches | None = None,
        delta: Scalar | None = None,
    ) -> None:
        if not (patches is None or callable(patches) or isinstance(patches, mesh.MeshTags)):
            raise ProblemError("The patches of LPS must be cell tags or a callable of midpoints.")
        self.wind, self.diffusivity, self.patches, self.delta = wind, diffusivity, patches, delta


class Stabilization:
    """The LPS term of every state field that the wind convects. Every method is collective.

    Args:
        lps: The user's description.
        statement: The problem.
        layouts: Those of its states and controls.
        compiler: The user's settings.
    """

    def __init__(
        self, lps: LPS, statement: Statement, layouts: tuple[Layout, Layout], compiler: Compiler
    ) -> None:
        if not isinstance(lps, LPS):
            raise ProblemError(f"stabilization must be an LPS, got {type(lps).__name__}.")
        self._states = states = layouts[0]
        unknowns = statement.unknowns
        domain = max((space.mesh for space in states.leaves), key=lambda m: m.topology.dim)
        gdim = domain.geometry.dim
        wind = _expression(domain, lps.wind, "wind", (gdim,), unknowns)
        diffusivity = _expression(domain, lps.diffusivity, "diffusivity", (), unknowns)
        self._given_delta = lps.delta is not None
        delta = _expression(domain, 0.0 if lps.delta is None else lps.delta, "delta", (), unknowns)

        self._moment_space = fem.functionspace(domain, ("DG", 0, (4,)))
        self._members = membership(domain, lps.patches, _owned_cells(self._moment_space))
        moments = ufl.as_vector([1.0, ufl.dot(wind, wind), diffusivity, delta])
        moments = ufl.dot(moments, ufl.TestFunction(self._moment_space)) * ufl.dx(domain)
        self._moments = compiler(moments)
        self._wind_space = fem.functionspace(domain, ("DG", 0, (gdim,)))
        flux = ufl.dot(wind, ufl.TestFunction(self._wind_space))
        self._wind = compiler(flux * ufl.dx(domain, degree=MEAN_DEGREE))
        self._terms = [
            (
                EquationWind(statement, layouts, i, wind, compiler),
                _FieldTerm(space, field.indices, wind, self._members, lps.patches, compiler),
            )
            for i, (space, field) in enumerate(zip(states.leaves, states.space.fields, strict=True))
            if space.mesh is domain and field.degree > 0
        ]
        if any(equation.follows_guess for equation, _ in self._terms):
            warn(
                "The convection depends on a scalar state or control, so LPS is weighted with "
                "its value at the start of each solve. Start near the solution, or solve twice."
            )
        self._watch = DataWatch(states.comm, [moments, *(own.form for own, _ in self._terms)])
        self._matrix: Block | None = None
        self._warned = False

    def restart(self) -> None:
        """Call this before each solve."""
        for equation, _ in self._terms:
            equation.freeze()

    def matrix(self) -> Block | None:
        """The term to add to the state operator, or None: the same object while it holds."""
        if self._watch.changed():
            self._matrix = None
            try:
                self._matrix = self._assemble()
            except BaseException:
                self._watch.forget()
                raise
        return self._matrix

    def _assemble(self) -> Block | None:
        domain = self._moment_space.mesh
        moments = assemble_vector(self._moment_space, self._moments).reshape(-1, 4)
        if not everywhere(domain.comm, np.isfinite(moments)):
            raise ProblemError("The wind, diffusivity or delta of LPS holds NaN or infinity.")
        if anywhere(domain.comm, moments[:, 2:] < 0):
            raise ProblemError("The diffusivity and delta of LPS must not be negative.")
        volume = moments[:, 0]
        # The edge of a square or cube; the leg of a right-angled simplex.
        size = (volume / basix.cell.volume(domain.basix_cell())) ** (1 / domain.topology.dim)
        wind = assemble_vector(self._wind_space, self._wind).reshape(-1, domain.geometry.dim)
        wind = wind / volume[:, None]
        matches = [equation.match(wind, volume, size) for equation, _ in self._terms]
        self._check(matches, anywhere(domain.comm, wind))
        delta, patch_volume = self._parameters(moments, size)
        # The factor of a patch is the c that fits c w to the equation's b best.
        squares = self._by_patch(volume * (wind**2).sum(axis=1))
        per_overlap = np.divide(delta, squares, out=np.zeros_like(delta), where=squares > 0)
        parts = []
        for (_, term), match in zip(self._terms, matches, strict=True):
            signs = match.sign * (match.cosine > math.cos(math.radians(_MATCHING_ANGLE)))
            overlaps = np.column_stack([self._by_patch(column) for column in match.overlap.T])
            weights = per_overlap[:, None] * overlaps * signs
            if anywhere(domain.comm, weights):
                part = term.assemble(weights, patch_volume)
                if len(self._states.leaves) > 1:
                    part = part.ptap(self._states.restriction(term.indices))
                parts.append(Block(part))
        return reduce(Block.plus, parts) if parts else None

    def _check(self, matches: Sequence[Match], blowing: bool) -> None:
        """Require the wind to be, nearly, that of some component."""
        convected = any(match.convected.any() for match in matches)
        if not convected and (not blowing or any(own.switchable for own, _ in self._terms)):
            return
        cosine = max((match.cosine.max() for match in matches), default=0.0)
        angle = math.degrees(math.acos(min(cosine, 1.0)))
        remedy = "Pass the wind w of the term dot(w, grad(y)) * v."
        if blowing and angle >= _MATCHING_ANGLE:
            raise ProblemError(
                f"The wind of LPS does not match any convection term of the residual. {remedy} If "
                "that term depends on a scalar unknown, start from a value where it is not zero."
            )
        if angle > _CLOSE_ANGLE and not self._warned:
            self._warned = True
            how = f"{angle:.0f}° off" if blowing else "zero, unlike"
            warn(f"The wind of LPS is {how} the convection in the residual. {remedy}")

    def _by_patch(self, values: Array) -> Array:
        """Sums over the cells of each patch, weighted by their shares."""
        return linalg.multiply(self._members, np.ascontiguousarray(values), transpose=True)

    def _parameters(self, moments: Array, size: Array) -> tuple[Array, Array]:
        """δ of each patch, and its volume weighted by the cells' shares."""
        volume, *integrals = map(self._by_patch, (*moments.T, size * moments[:, 0]))
        volume[volume == 0] = 1.0  # A vertex that belongs to no cell.
        square_speed, diffusivity, delta, h = (integral / volume for integral in integrals)
        if not self._given_delta:
            speed = np.sqrt(square_speed)
            convective = (h * speed >= diffusivity * _PECLET_THRESHOLD) & (speed > 0)
            delta = np.divide(h, speed, out=np.zeros_like(h), where=convective)
        return delta, volume


class _FieldTerm:
    """The term of one field: streamline diffusion minus Gᵀ diag(cδ/|P|) G, G = ∫_P w·∇φ."""

    def __init__(
        self,
        space: fem.FunctionSpace,
        indices: Indices,
        wind: Expr,
        members: PETSc.Mat,
        patches: Patches | None,
        compiler: Compiler,
    ) -> None:
        self.indices = indices
        domain, components = space.mesh, math.prod(space.value_shape)
        cellwise = fem.functionspace(domain, ("DG", 0, (components,)))
        self._weight = fem.Function(cellwise)
        self._members = members
        if components > 1:
            self._members = membership(domain, patches, _owned_cells(cellwise), components)
        along_y, along_v = (
            [ufl.dot(ufl.grad(f[i] if i else f), wind) for i in np.ndindex(f.ufl_shape)]
            for f in (ufl.TrialFunction(space), ufl.TestFunction(space))
        )
        streamline = sum(self._weight[k] * along_y[k] * along_v[k] for k in range(components))
        # One rule for both parts keeps their difference semidefinite.
        degree = estimate_total_polynomial_degree(expand_derivatives(streamline))
        dx = ufl.dx(domain, degree=degree)
        self._streamline = compiler(streamline * dx)
        means = ufl.dot(ufl.as_vector(along_y), ufl.TestFunction(cellwise))
        self._cell_integrals = compiler(means * dx)

    def assemble(self, weights: Array, volume: Array) -> PETSc.Mat:
        """The matrix, given cδ for each patch and component, and the patches' volumes."""
        by_cell = linalg.multiply(self._members, weights.ravel())
        self._weight.x.array[: len(by_cell)] = by_cell
        self._weight.x.scatter_forward()
        G = self._members.transposeMatMult(assemble_matrix(self._cell_integrals))
        weighted = linalg.copy(G)
        linalg.scale(weighted, (weights / volume[:, None]).ravel())
        matrix = assemble_matrix(self._streamline)
        linalg.add(matrix, G.transposeMatMult(weighted), -1.0)
        return matrix


def _owned_cells(space: fem.FunctionSpace) -> Indices:
    """The cell of each owned node of a piecewise constant space."""
    return np.argsort(space.dofmap.list[:, 0])[: space.dofmap.index_map.size_local]


def _expression(
    domain: mesh.Mesh,
    value: Scalar | Vector,
    name: str,
    shape: tuple[int, ...],
    unknowns: list[fem.Function],
) -> Expr:
    if not isinstance(value, Expr):
        try:
            parts = value if isinstance(value, list | tuple) else ()
            if any(isinstance(part, Expr) for part in parts):
                value = ufl.as_vector(value)
            else:
                value = fem.Constant(domain, np.array(value, dtype=np.float64))
        except (TypeError, ValueError) as error:
            raise ProblemError(f"The {name} of LPS must be numbers or UFL: {error}") from error
    if value.ufl_shape != shape:
        raise ProblemError(f"The {name} of LPS must have shape {shape}, got {value.ufl_shape}.")
    check_data(value, unknowns, f"the {name} of LPS")
    if degree_in(value, unknowns):
        raise ProblemError(f"The {name} of LPS must not depend on the state or the control.")
    return value
