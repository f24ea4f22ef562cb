"""A preconditioner of your own, beside the library's: a block triangular one in ten lines.

python demos/own_preconditioner.py -sand_preconditioner my_triangular -sand_ksp_monitor
python demos/own_preconditioner.py -sand_preconditioner presb
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_sand as sand

parser = argparse.ArgumentParser(description=__doc__, add_help=False, allow_abbrev=False)
parser.add_argument("--help", action="help")
parser.add_argument("--size", type=int, default=16, help="cells along a side")
parser.add_argument("--beta", type=float, default=1e-4, help="the cost of the control")
parser.add_argument("--no-picture", action="store_true")
args, _ = parser.parse_known_args()


# P = [W 0 0; 0 R 0; A B −Ŝ] with Ŝ = H W⁻¹ Hᵀ and H = A + W/√β. The outer function is the set-up.
@sand.preconditioner("my_triangular")
def my_triangular(kkt):
    solve_W, solve_R, solve_H = kkt.W_solver(), kkt.R_solver(), kkt.A_solver(args.beta**-0.5)

    def apply(f, h, g):
        y, u = solve_W(f), solve_R(h)
        return y, u, solve_H(kkt.W @ solve_H(kkt.A @ y + kkt.B @ u - g), transpose=True)

    return apply


domain = mesh.create_unit_square(MPI.COMM_WORLD, args.size, args.size, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
y, u, target, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
target.interpolate(lambda x: np.prod(np.minimum(2 * x[:2] - 1, 0) ** 2, axis=0))
boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(target, fem.locate_dofs_topological(V, 1, boundary))
F = inner(grad(y), grad(v)) * dx - u * v * dx
J = 0.5 * (y - target) ** 2 * dx + 0.5 * fem.Constant(domain, args.beta) * u**2 * dx

options = {"preconditioner": "my_triangular"}
problem = sand.ControlProblem(J, F, y, u, bcs=[bc], petsc_options=options)
result = problem.solve()
if domain.comm.rank == 0:
    print(result)

# The eigenvalues take a dense matrix. With -sand_exact_inner_solves they lie in [½, 1].
if args.size <= 24:
    eigenvalues = sand.spectrum(problem, plot=None if args.no_picture else "output/spectrum.png")
    if domain.comm.rank == 0:
        print(f"  eigenvalues {eigenvalues[0].real:.3f} to {eigenvalues[-1].real:.3f}")
