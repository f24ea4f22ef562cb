"""The assembly of compiled forms into the vectors and matrices of a layout."""

import zlib
from collections.abc import Iterable, Sequence
from itertools import chain

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la

from dolfin_sand import linalg
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.geometry import has_affine_boxes
from dolfin_sand.fem.layout import Layout, owned_size
from dolfin_sand.fem.sparsity import Sparsity
from dolfin_sand.forms.expressions import moves_with
from dolfin_sand.forms.lagrangian import FormGrid
from dolfin_sand.forms.quadrature import with_cheapest_quadrature
from dolfin_sand.kkt.block import Block
from dolfin_sand.runtime.parallel import Array, anywhere, total


def checksum(arrays: Iterable[np.ndarray]) -> int:
    """A fingerprint of this rank's values."""
    value = 0
    for array in arrays:
        value = zlib.crc32(np.ascontiguousarray(array).data, value)
    return value


class DataWatch:
    """Notices changes to the Constants, Functions and mesh coordinates of some forms.

    The Functions in ``ignored`` may change unnoticed.

    Attributes:
        arrays: Views of the values that are watched.
    """

    def __init__(
        self, comm: MPI.Comm, forms: Iterable[ufl.Form], ignored: Sequence[fem.Function] = ()
    ) -> None:
        forms = [form for form in forms if not form.empty()]
        functions = {id(f): f for form in forms for f in form.coefficients()}
        self._comm, self._functions = comm, set(functions)
        for function in ignored:
            functions.pop(id(function), None)
        self.arrays = [c.value for form in forms for c in form.constants()]
        self.arrays += [function.x.array for function in functions.values()]
        domains = {domain: None for form in forms for domain in form.ufl_domains()}
        self.arrays += [domain.ufl_cargo().geometry.x for domain in domains]
        self._forms = forms
        self._checksum: int | None = None

    def changed(self) -> bool:
        """Whether anything changed, on any rank, since the last call. Collective."""
        previous, self._checksum = self._checksum, checksum(self.arrays)
        return anywhere(self._comm, previous != self._checksum)

    def sees(self, functions: Sequence[fem.Function]) -> bool:
        """Whether the forms depend on one of these."""
        is_moved = any(moves_with(form, functions) for form in self._forms)
        return is_moved or any(id(function) in self._functions for function in functions)

    def forget(self) -> None:
        """Make the next call of `changed` true."""
        self._checksum = None


def assemble_scalar(comm: MPI.Comm, summands: Sequence[fem.Form]) -> float:
    """The value of a functional. Collective."""
    return total(comm, [fem.assemble_scalar(form) for form in summands])


def assemble_vector(
    space: fem.FunctionSpace, summands: Sequence[fem.Form], vector: la.Vector | None = None
) -> Array:
    """The owned entries of a linear form; a view of ``vector``, if that is given. Collective."""
    vector = vector or la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
    vector.array[:] = 0.0
    for form in summands:
        fem.assemble_vector(vector.array, form)
    vector.scatter_reverse(la.InsertMode.add)
    return np.asarray(vector.array[: owned_size(space)])


def assemble_matrix(summands: Sequence[fem.Form], like: PETSc.Mat | None = None) -> PETSc.Mat:
    """A bilinear form, without boundary conditions; ``like`` lends its sparsity. Collective."""
    matrix = None
    for form in summands:
        part = dolfinx.fem.petsc.create_matrix(form) if like is None else like.duplicate()
        dolfinx.fem.petsc.assemble_matrix(part, form)
        part.assemble()
        if matrix is None:
            matrix = part
        else:
            linalg.add(matrix, part)
    return matrix


class FormVector:
    """One linear form for each Function of a layout."""

    def __init__(self, forms: Sequence[ufl.Form], layout: Layout, compiler: Compiler) -> None:
        self._spaces = [f.function_space for f in layout.functions]
        self._forms = [compiler(form) for form in forms] or [[] for _ in self._spaces]
        self._vectors = layout.scratch

    def assemble(self) -> Array:
        """The owned entries. Collective."""
        return np.concatenate(list(map(assemble_vector, self._spaces, self._forms, self._vectors)))


class FormMatrix:
    """One bilinear form for each pair of Functions of two layouts.

    Attributes:
        watch: Notices changes to the data of the forms.
        compiled: For each pair, the summands of its form.
        single: The form, where there is only one pair.
        is_repeated: Whether to keep what speeds up the next assembly. Most matrices have none.
    """

    def __init__(self, forms: FormGrid, rows: Layout, columns: Layout, compiler: Compiler) -> None:
        self.rows, self.columns, self.compiler = rows, columns, compiler
        self.watch = DataWatch(rows.comm, (form for row in forms for form in row))
        self.empty = all(form.empty() for row in forms for form in row)
        # On parallelepipeds more integrands are polynomials. The mesh may move, so both
        # spellings are kept, and each is compiled when it is first needed.
        self._forms = {
            affine: [[with_cheapest_quadrature(f, affine_boxes=affine) for f in r] for r in forms]
            for affine in (False, True)
        }
        self._domains = list(
            {
                domain.ufl_cargo(): None
                for pair in zip(*(chain(*grid) for grid in self._forms.values()), strict=True)
                if _degrees(pair[0]) != _degrees(pair[1])
                for domain in pair[0].ufl_domains()
            }
        )
        self._variants: dict[bool, list[list[list[fem.Form]]]] = {}
        self._follow_mesh()
        self.single = self._forms[False][0][0] if len(forms) == len(forms[0]) == 1 else None
        self._pattern, self.is_repeated = None, False
        self._stacking: linalg.Stacking | None = None
        self._parts: dict[tuple[int, int], tuple[DataWatch, PETSc.Mat]] = {}
        if self.single is not None and len({form.mesh for form in self.compiled[0][0]}) == 1:
            self._pattern = _pattern(self.single)
        # A sparsity with a token has its whole diagonal, to which it is cheap to add.
        own = [row[i] for i, row in enumerate(forms) if rows is columns]
        is_whole = own and all(f.empty() or _covers_its_space(f) for f in own)
        self._joint_pattern = object() if is_whole else None

    def _follow_mesh(self) -> None:
        affine = bool(self._domains) and all(map(has_affine_boxes, self._domains))
        if affine not in self._variants:
            self._variants[affine] = [list(map(self.compiler, r)) for r in self._forms[affine]]
        self.compiled = self._variants[affine]

    def assemble(
        self, others: Iterable[Block] = (), sparsities: dict[object, Sparsity] | None = None
    ) -> Block:
        """A new matrix. Collective.

        It borrows its sparsity from ``others`` or ``sparsities`` if it can, or adds it to those.
        """
        self._follow_mesh()
        summands, pattern = self.compiled[0][0], self._pattern
        if pattern and Sparsity.suits(summands[0]):
            sparsities = {} if sparsities is None else sparsities
            if pattern not in sparsities:
                sparsities[pattern] = Sparsity(summands)
            return Block(sparsities[pattern].assemble(summands), pattern=pattern)
        pattern = pattern if len(summands) == 1 else None
        if self.single is not None and not self.empty:
            alike = (block.stored for block in others if pattern and block.pattern == pattern)
            return Block(assemble_matrix(summands, next(alike, None)), pattern=pattern)
        parts = [[self._part(i, j) for j in range(len(row))] for i, row in enumerate(self.compiled)]
        sizes = self.rows.sizes, self.columns.sizes
        if not self.is_repeated:
            self._parts, self.is_repeated = {}, True
            return Block(linalg.stack(self.rows.comm, parts, *sizes))
        for i, size in enumerate(self.rows.sizes if self._joint_pattern else ()):
            parts[i][i] = parts[i][i] or linalg.diagonal_matrix(self.rows.comm, np.zeros(size))
        self._stacking = self._stacking or linalg.Stacking(self.rows.comm, parts, *sizes)
        return Block(self._stacking.shared_matrix(parts), pattern=self._joint_pattern)

    def _part(self, i: int, j: int) -> PETSc.Mat | None:
        """The matrix of one pair: the last one if its data hold, and else with its sparsity."""
        if not (summands := self.compiled[i][j]):
            return None
        watch, last = self._parts.get((i, j)) or (
            DataWatch(self.rows.comm, [self._forms[False][i][j]]),
            None,
        )
        if watch.changed() or last is None:
            self._parts.pop((i, j), None)
            last = assemble_matrix(summands, last if len(summands) == 1 else None)
        self._parts[i, j] = watch, last
        return last

    def __matmul__(self, x: Array) -> Array:
        """The product with a vector, cell by cell and without a matrix. Collective."""
        self._follow_mesh()
        values = [fem.Function(f.function_space) for f in self.columns.functions]
        self.columns.write_as_it_is(x, values)
        # Lifting a condition on every dof is this product, and needs no further compiled form.
        conditions = []
        for value in values:
            nodes = len(value.x.array) // value.function_space.dofmap.bs
            conditions.append(fem.dirichletbc(value, np.arange(nodes, dtype=np.int32)))
        parts = []
        for function, row in zip(self.rows.functions, self.compiled, strict=True):
            product = fem.Function(function.function_space).x
            for summands, condition in zip(row, conditions, strict=True):
                for form in summands:
                    fem.apply_lifting(product.array, [form], [[condition]], alpha=-1.0)
            product.scatter_reverse(la.InsertMode.add)
            parts.append(product.array[: owned_size(function.function_space)])
        return np.concatenate(parts)


def _degrees(form: ufl.Form) -> list[int | None]:
    return [integral.metadata().get("quadrature_degree") for integral in form.integrals()]


def _covers_its_space(form: ufl.Form) -> bool:
    """Whether a bilinear form is integrated over all cells of its test function's mesh."""
    domain = form.arguments()[0].ufl_function_space().ufl_domain()
    return any(
        (i.integral_type(), i.ufl_domain()) == ("cell", domain) and i.subdomain_id() == "everywhere"
        for i in form.integrals()
    )


def _pattern(form: ufl.Form) -> object:
    """A token for the sparsity of a form that couples the dofs of every cell, and no others."""
    kinds = {(i.integral_type(), i.subdomain_id() == "everywhere") for i in form.integrals()}
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    if ("cell", True) not in kinds or any(kind == "interior_facet" for kind, _ in kinds):
        return None
    return (form.ufl_domains()[0], *map(id, spaces))
