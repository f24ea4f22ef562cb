"""Distributed control of Poisson's equation: the place to start.

Find the source u whose response y comes closest to a target, at a price for the source:

    minimise  ½‖y − target‖² + ½β‖u‖²   subject to  −Δy = u,  y = target on the boundary.

    mpiexec -n 2 python demos/poisson.py --size 1024 --beta 1e-6 -sand_ksp_monitor
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_sand as sand

# Arguments that the script does not know, such as -sand_ksp_monitor or -help, go to PETSc.
parser = argparse.ArgumentParser(description=__doc__, add_help=False, allow_abbrev=False)
parser.add_argument("--help", action="help")
parser.add_argument("--size", type=int, default=256, help="cells along a side")
parser.add_argument("--beta", type=float, default=1e-6, help="the cost of the control")
parser.add_argument("--no-picture", action="store_true")
args, _ = parser.parse_known_args()

# Mesh, space and boundary condition are those of any DOLFINx program. The target is a peak in one
# corner.
domain = mesh.create_unit_square(MPI.COMM_WORLD, args.size, args.size, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
target = fem.Function(V)
target.interpolate(lambda x: np.prod(np.minimum(2 * x[:2] - 1, 0) ** 2, axis=0))
boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(target, fem.locate_dofs_topological(V, 1, boundary))

# State and control are Functions, and the state equation is a residual, as for a nonlinear solver.
# They may share a space: the condition constrains the state only. With β in a Constant, another
# value needs no compilation.
y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
beta = fem.Constant(domain, args.beta)
F = inner(grad(y), grad(v)) * dx - u * v * dx
J = 0.5 * (y - target) ** 2 * dx + 0.5 * beta * u**2 * dx

# The library differentiates J + F to get the optimality system, adjoint included, and chooses a
# preconditioner from its structure. Afterwards y and u hold the optimum.
result = sand.ControlProblem(J, F, y, u, bcs=[bc]).solve()
if domain.comm.rank == 0:
    print(f"Poisson control with {V.dofmap.index_map.size_global:,} state unknowns: {result}")

# Every rank calls these. A smaller β gives a closer state and a more violent control.
if not args.no_picture:
    sand.plot(result, target=target, filename="output/poisson.png")
    sand.plot_history(result, filename="output/poisson_history.png")
    if domain.comm.rank == 0:
        print("Wrote output/poisson.png and output/poisson_history.png")
