"""A vector problem in SI units: bend a rubber beam into a given shape.

A 3 m × 1 m × 1 m beam is clamped at one end. The target is its displacement under a load on its
lower face. Which body force u gives the same shape?

    minimise  ½‖y − target‖² + ½β‖u‖²   subject to  −div σ(y) = u.

Displacements are in metres and forces in N/m³, so β is tiny. There is no need to rescale.
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import div, dx, grad, inner, sym

import dolfin_sand as sand

# Arguments that the script does not know, such as -sand_ksp_monitor or -help, go to PETSc.
parser = argparse.ArgumentParser(description=__doc__, add_help=False, allow_abbrev=False)
parser.add_argument("--help", action="help")
parser.add_argument("--size", type=int, default=8, help="cells across the beam")
parser.add_argument("--beta", type=float, default=1e-14, help="the cost of the control")
parser.add_argument("--no-picture", action="store_true")
args, _ = parser.parse_known_args()

n = args.size
corners = [[0.0, 0.0, 0.0], [3.0, 1.0, 1.0]]
domain = mesh.create_box(MPI.COMM_WORLD, corners, [3 * n, n, n], mesh.CellType.hexahedron)
V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
wall = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[0], 0.0))
clamp = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 2, wall))

young, poisson = 20.7e6, 0.45
mu = young / (2 * (1 + poisson))
lame = young * poisson / ((1 + poisson) * (1 - 2 * poisson))


def work(w, v):
    return (2 * mu * inner(sym(grad(w)), sym(grad(v))) + lame * div(w) * div(v)) * dx


# The target comes from an ordinary forward solve, with 100 kPa pulling the lower face down.
v = ufl.TestFunction(V)
below = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[2], 0.0))
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 2, np.sort(below), 1))
forward = LinearProblem(
    work(ufl.TrialFunction(V), v),
    -1e5 * v[2] * ds(1),
    bcs=[clamp],
    petsc_options_prefix="forward_",
    petsc_options={
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
    },
)
target = forward.solve()

# The control problem reads as the scalar one does. The library gives its multigrid the rigid-body
# modes by itself.
y, u, beta = fem.Function(V), fem.Function(V), fem.Constant(domain, args.beta)
F = work(y, v) - inner(u, v) * dx
J = 0.5 * inner(y - target, y - target) * dx + 0.5 * beta * inner(u, u) * dx
result = sand.ControlProblem(J, F, y, u, bcs=[clamp]).solve()
if domain.comm.rank == 0:
    print(f"Cantilever: {result}")

if not args.no_picture:
    # A factor of 1 shows the displacement at true scale.
    sand.plot(result, target=target, deformation=1.0, filename="output/cantilever.png")
