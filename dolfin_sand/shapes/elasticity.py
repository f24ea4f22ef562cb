"""The mesh as an elastic body, whose nodes are guided."""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfin_sand import linalg
from dolfin_sand.block_solvers.costs import (
    MatrixShape,
    cheapest_package,
    cycles_cost,
    package_cost,
)
from dolfin_sand.block_solvers.factor_size import factors_fit
from dolfin_sand.errors import ConvergenceError
from dolfin_sand.fem.assembly import assemble_matrix
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.layout import Layout
from dolfin_sand.kkt.convection import Convection
from dolfin_sand.linalg.factors import Factors, Ordering
from dolfin_sand.linalg.inner_solver import InnerSolver
from dolfin_sand.multigrid.cycles import multigrid
from dolfin_sand.options.database import Options
from dolfin_sand.runtime.parallel import Array, anywhere, largest, total
from dolfin_sand.shapes.skeleton import Skeleton

_PREFIX = "shape_"
# The solves that a matrix can expect: those of a few Newton steps.
_SOLVES = 40
# What such a solve misses is no allowed deformation, so it must stay far below a step's accuracy.
_ACCURATE_CG = {"ksp_type": "cg", "ksp_rtol": 1e-7, "ksp_max_it": 500}


class ElasticBody:
    """The stiffness matrix of the mesh as it is. Everything is collective.

    A cell's modulus is the inverse of its size, so small cells move rather than deform. It also
    grows as the cell loses quality, or the layer in front of a moving facet would take all the
    strain. A weak spring at each point keeps a free body from floating.
    """

    def __init__(self, space: fem.FunctionSpace, compiler: Compiler) -> None:
        mesh = self._mesh = space.mesh
        self._modulus = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        self._spring = fem.Constant(mesh, 0.0)
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        strains = ufl.inner(ufl.sym(ufl.grad(trial)), ufl.sym(ufl.grad(test)))
        energy = (
            2 * strains + ufl.div(trial) * ufl.div(test) + self._spring * ufl.inner(trial, test)
        )
        degree = 2 * space.ufl_element().degree
        self._form = compiler(self._modulus * energy * ufl.dx(mesh, degree=degree))
        self._matrix: PETSc.Mat | None = None

    def assemble(self, volumes: Array, kept: Array) -> PETSc.Mat:
        """The matrix, given each cell's volume in any unit and the share of quality it has kept."""
        mesh, comm, dim = self._mesh, self._mesh.comm, self._mesh.geometry.dim
        owned = volumes[: mesh.topology.index_map(dim).size_local]
        mean = total(comm, owned) / total(comm, len(owned))
        cells = self._modulus.function_space.dofmap.list[:, 0]
        self._modulus.x.array[cells] = (volumes / mean) ** (-1 / dim) / kept
        extents = [largest(comm, x) + largest(comm, -x) for x in mesh.geometry.x.T]
        self._spring.value = max(extents) ** -2
        self._matrix = assemble_matrix(self._form, self._matrix)
        return self._matrix


class GuidedSolver:
    """Solves with a stiffness matrix where each node may move in a subspace. All is collective.

    Args:
        layout: That of the displacement.
        options: The problem's; the sub-prefix is ``shape_``.
    """

    _solver: Factors | InnerSolver

    def __init__(self, layout: Layout, options: Options) -> None:
        self._space, self._options, self._comm = layout.space, options, layout.comm
        self._factors: Factors | None = None
        self._skeleton: Skeleton | None = None

    def factorises(self, matrix: PETSc.Mat, whole: PETSc.Mat) -> bool:
        """Whether the factors of a matrix are allowed, and cheaper than multigrid for all nodes."""
        options, comm, dim = self._options, self._comm, self._space.dimension
        if options.choice("preconditioner") == "iterative" or options.given_under(_PREFIX):
            return False
        shape = _shape_of(matrix, dim)
        package = cheapest_package(comm, shape, _SOLVES, symmetric=True)
        price = package_cost(comm, shape, package).of(_SOLVES)
        is_cheap = price < cycles_cost(_shape_of(whole, dim), self._space).of(_SOLVES)
        return is_cheap and factors_fit(comm, options, shape.rows * shape.fill)

    def of(self, stiffness: PETSc.Mat, projectors: Array, skeleton: Skeleton | None) -> None:
        """Set up for a matrix, and for each owned node the projector on its subspace.

        With a skeleton the matrix is that one's, and is factorised.
        """
        if skeleton is not self._skeleton:
            self._skeleton, self._factors = skeleton, None
        if skeleton is not None:
            projectors = projectors[skeleton.nodes]
        space, options, (field,) = self._space, self._options, self._space.fields
        dim, self._projectors = field.block_size, projectors
        guides = _block_diagonal(stiffness, projectors)
        matrix = stiffness.ptap(guides)
        # The other directions get the same stiffness, so that the matrix is regular.
        sizes = linalg.diagonal_of(stiffness).reshape(-1, dim).mean(axis=1)
        rest = _block_diagonal(stiffness, sizes[:, None, None] * (np.eye(dim) - projectors))
        matrix.axpy(1.0, rest, PETSc.Mat.Structure.SUBSET_NZ)
        if skeleton is not None or self.factorises(matrix, matrix):
            shape = _shape_of(matrix, dim)
            package = cheapest_package(self._comm, shape, _SOLVES, symmetric=True)
            self._factors = self._factors or Factors(package, options, _PREFIX, Ordering(dim <= 2))
            self._solver = self._factors.of(matrix.copy())
            return
        options.clear_defaults(_PREFIX)
        block = linalg.submatrix(matrix, field.indices, field.indices, dim)
        block.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        free = np.repeat(projectors.any(axis=(1, 2)), dim)
        self._solver = multigrid(
            block, space, field, free, Convection.NONE, options, _PREFIX, _ACCURATE_CG
        )

    def solve(self, force: Array) -> Array:
        """The displacement under a force.

        Raises:
            ConvergenceError: The iteration failed.
        """
        if (skeleton := self._skeleton) is None:
            return self._solve(force)
        return skeleton.prolonged(self._solve(skeleton.restricted(force)))

    def _solve(self, force: Array) -> Array:
        if not anywhere(self._comm, load := projected(self._projectors, force)):
            return load
        displacement = self._solver.solve(load)
        if isinstance(self._solver, InnerSolver) and self._solver.ksp.getConvergedReason() < 0:
            raise ConvergenceError(
                "the elastic deformation of the mesh was not found. Its cells may be too flat for "
                f"multigrid; try -{self._options.prefix}{_PREFIX}pc_type lu"
            )
        return projected(self._projectors, displacement)


def projected(projectors: Array, vector: Array) -> Array:
    """The product of each node's projector with its part of a vector."""
    lines = vector.reshape(projectors.shape[:2])
    return np.asarray(np.einsum("nxy,ny->nx", projectors, lines)).ravel()


def _shape_of(matrix: PETSc.Mat, dim: int) -> MatrixShape:
    return MatrixShape(matrix.getSize()[0], matrix.getInfo()["nz_used"], dim)


def _block_diagonal(like: PETSc.Mat, blocks: Array) -> PETSc.Mat:
    size, dim = like.getLocalSize()[0], blocks.shape[1]
    firsts = like.getOwnershipRange()[0] + np.arange(size) // dim * dim
    columns = (firsts[:, None] + np.arange(dim)).ravel()
    pointers = dim * np.arange(size + 1)
    return linalg.from_csr(like.comm.tompi4py(), size, pointers, columns, blocks.ravel())
