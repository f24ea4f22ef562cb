"""Linear algebra on PETSc's matrices and solvers that knows nothing of optimal control.

Vectors are NumPy arrays of the entries that a rank owns. It may import options and runtime.
"""

from dolfin_sand.linalg.eigenvalues import ritz_range, symmetric_range
from dolfin_sand.linalg.many_products import ManyProducts
from dolfin_sand.linalg.matrices import (
    CSR,
    add,
    add_diagonal,
    copy,
    csr,
    diagonal_matrix,
    diagonal_of,
    from_csr,
    have_same_sparsity,
    map_entries,
    multiply,
    offset,
    on_arrays,
    placed,
    row_numbers,
    scale,
    shell,
    solve_with_factors,
    submatrix,
    transposed,
    vector_on,
    without_zeros,
    wrapper,
    zero_matrix,
)
from dolfin_sand.linalg.stacking import Stacking, stack

__all__ = [
    "CSR",
    "ManyProducts",
    "Stacking",
    "add",
    "add_diagonal",
    "copy",
    "csr",
    "diagonal_matrix",
    "diagonal_of",
    "from_csr",
    "have_same_sparsity",
    "map_entries",
    "multiply",
    "offset",
    "on_arrays",
    "placed",
    "ritz_range",
    "row_numbers",
    "scale",
    "shell",
    "solve_with_factors",
    "stack",
    "submatrix",
    "symmetric_range",
    "transposed",
    "vector_on",
    "without_zeros",
    "wrapper",
    "zero_matrix",
]
