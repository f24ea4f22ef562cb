"""The Matérn prior, through its stochastic PDE (Lindgren, Rue and Lindström, 2011).

A field with (κ² − Δ) u = white noise has the Matérn covariance of smoothness ν = 2 − d/2. So the
prior's negative log-density is half the square of the noise that u implies.
"""

import math
import numbers
from collections.abc import Iterable
from functools import partial

from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem

from dolfin_sand import linalg
from dolfin_sand.errors import ProblemError, warn
from dolfin_sand.fem.images import Image, PlainSum, unit_cells
from dolfin_sand.fem.laplacian import laplacian_and_mass
from dolfin_sand.fem.layout import Layout, owned_size
from dolfin_sand.forms.proxies import Proxy
from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.root import Root
from dolfin_sand.runtime import compatibility
from dolfin_sand.runtime.parallel import Array, anywhere, total

type Number = float | fem.Constant

# A boundary that reflects would double the variance there. So it has the condition
# ∂u/∂n + (a κ + c H) u = white noise of variance b / κ, which stands for the field outside. These
# a and b keep the variance of a half space even: exactly in one and three dimensions, and to 1.2%
# in two. H is the curvature, and c was fitted to the corners of squares and cubes.
_BOUNDARY = {1: (1.0, 0.5, 0.0), 2: (0.851, 0.088, 0.09), 3: (1.0, 0.0, 0.13)}
# With fewer nodes in a correlation length, the deviation is off by more than a tenth.
_LEAST_NODES = 2.5


class Noise(Image):
    """The white noise that a field implies. The Hessian of its square is of fourth order."""

    def __init__(
        self, space: fem.FunctionSpace, source: fem.Function, given: dict[str, Number]
    ) -> None:
        watched = [number.value for number in given.values() if isinstance(number, fem.Constant)]
        # The matrix is the symmetric operator with its rows scaled by these.
        self.weights = np.zeros(owned_size(source.function_space))
        build = partial(_whitening, source.function_space, given, self.weights)
        super().__init__(space, source, build, watched)


def roots_of(proxies: Iterable[Proxy], controls: Layout) -> dict[int, Root]:
    """Those of the Matérn priors on the controls, by the number of their field."""
    return {
        number: Root(Block(noise.matrix, left=1 / noise.weights), noise.weights.copy())
        for noise in proxies
        for number, owner in enumerate(controls.owners)
        if isinstance(noise, Noise) and noise.source is owner
    }


class Matern(PlainSum):
    """A Gaussian prior with a correlation length and a standard deviation, as a term of J.

    The correlation has fallen to about 0.13 at the given length. The smoothness is ν = 2 − d/2 on
    a mesh of dimension d, and the deviation holds up to the boundary. The components of a vector
    are independent. Construction is collective.

    Args:
        u: A control or a parameter, in a continuous Lagrange space.
        length: A number or a Constant. It should span several cells.
        deviation: A number or a Constant.
        mean: A number, a Constant, or a Function in the space of ``u``.

    Raises:
        ProblemError: An argument is wrong.
    """

    def __init__(
        self, u: fem.Function, length: Number, deviation: Number, mean: Number | fem.Function = 0.0
    ) -> None:
        space = _checked_space(u)
        domain, count = space.mesh, owned_size(space)
        cells = unit_cells(domain.comm, count, domain.geometry.dim)
        values = fem.functionspace(cells, ("DG", 0))
        noise = partial(Noise, values, given={"length": length, "deviation": deviation})
        excess = noise(u)
        if isinstance(mean, fem.Function) and mean.function_space == space:
            excess -= noise(mean)
        elif isinstance(mean, fem.Constant | numbers.Real) and not getattr(mean, "ufl_shape", ()):
            one = fem.Function(space)
            one.x.array[:] = 1.0
            excess -= mean * noise(one) if isinstance(mean, fem.Constant) or mean else 0
        else:
            raise ProblemError(
                "The mean of a Matern prior must be a number, a scalar Constant, or a Function in "
                "the very space of its field. Interpolate it."
            )
        super().__init__(0.5 * excess**2, cells)


def _checked_space(u: fem.Function) -> fem.FunctionSpace:
    if isinstance(u, fem.Function) and not len(u.function_space.component()):
        space, element = u.function_space, u.ufl_element()
        if element.cell_type in (basix.CellType.prism, basix.CellType.pyramid):
            raise ProblemError(
                "A Matern prior needs the boundary's facets, which DOLFINx does not give for "
                "prisms and pyramids. Put the field on other cells, and use Interpolated(u, V)."
            )
        plain = not (element.is_mixed or element.is_symmetric or compatibility.is_real(space))
        if plain and element.element_family == basix.ElementFamily.P and not element.discontinuous:
            return space
    raise ProblemError(
        "A Matern prior needs a whole Function in a continuous Lagrange space. For a field in "
        "another space V, let the forms use Interpolated(u, V)."
    )


def _whitening(space: fem.FunctionSpace, given: dict[str, Number], weights: Array) -> PETSc.Mat:
    """The matrix from the field to independent numbers of unit variance. Collective.

    ``weights`` receives the factors of its rows.
    """
    comm, dimension = space.mesh.comm, space.mesh.topology.dim
    length, deviation = (_positive(space, name, number) for name, number in given.items())
    smoothness = 2 - dimension / 2
    kappa = math.sqrt(8 * smoothness) / length
    variance = math.gamma(smoothness) / (
        (4 * math.pi) ** (dimension / 2) * kappa ** (2 * smoothness)
    )
    (matrix, mass), (along, rim) = (laplacian_and_mass(space, boundary=b) for b in (False, True))
    volume = total(comm, mass) / space.dofmap.bs
    spacing = (volume / space.dofmap.index_map.size_global) ** (1 / dimension)
    if length < _LEAST_NODES * spacing:
        warn(
            f"The length of a Matern prior is {length:g}, and the nodes are about {spacing:.2g} "
            "apart. The field will not have the deviation that was asked for. Refine the mesh."
        )
    absorption, outside, at_corners = _BOUNDARY[dimension]
    corners = at_corners * _convexity(space, matrix, along)
    linalg.add_diagonal(matrix, kappa**2 * mass + absorption * kappa * rim + corners)
    weights[:] = np.sqrt(variance / (mass + outside / kappa * rim)) / deviation
    linalg.scale(matrix, weights)
    return linalg.without_zeros(matrix)


def _convexity(space: fem.FunctionSpace, laplacian: PETSc.Mat, along: PETSc.Mat) -> Array:
    """The mean curvature of the boundary, integrated round each dof, where it is positive."""
    x = np.repeat(space.tabulate_dof_coordinates(), space.dofmap.bs, axis=0)[: owned_size(space)]
    normals, bends = (np.array([linalg.multiply(m, c) for c in x.T]) for m in (laplacian, along))
    lengths = np.linalg.norm(normals, axis=0)
    return np.asarray(np.maximum((normals * bends).sum(axis=0), 0) / np.where(lengths, lengths, 1))


def _positive(space: fem.FunctionSpace, name: str, number: Number) -> float:
    comm = space.mesh.comm
    value = number.value[()] if isinstance(number, fem.Constant) else number
    value = float(value) if isinstance(value, numbers.Real) else math.nan
    if anywhere(comm, not 0 < value < math.inf or value != comm.bcast(value)):
        raise ProblemError(
            f"The {name} of a Matern prior must be a positive number or a scalar Constant, and "
            "the same on all ranks."
        )
    return value
