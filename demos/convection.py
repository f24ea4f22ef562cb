"""Control of a flow in which convection dominates, without and with stabilisation.

    minimise  ½‖y − target‖² + ½β‖u‖²   subject to  −εΔy + w·∇y = u,  y = target on the boundary.

The wind carries the inflow values to the far walls, where the state drops to zero in a layer that
is thinner than a cell. Plain Galerkin answers with oscillations. Local projection stabilisation
(LPS) damps them, and is symmetric, so that it stabilises the adjoint in the same way.
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad, inner

import dolfin_sand as sand

# Arguments that the script does not know, such as -sand_ksp_monitor or -help, go to PETSc.
parser = argparse.ArgumentParser(description=__doc__, add_help=False, allow_abbrev=False)
parser.add_argument("--help", action="help")
parser.add_argument("--size", type=int, default=32, help="cells along a side")
parser.add_argument("--beta", type=float, default=10.0, help="the cost of the control")
parser.add_argument("--no-picture", action="store_true")
args, _ = parser.parse_known_args()

domain = mesh.create_unit_square(MPI.COMM_WORLD, args.size, args.size, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
target = fem.Function(V)
target.interpolate(lambda x: np.prod(np.minimum(2 * x[:2] - 1, 0) ** 2, axis=0))
boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(target, fem.locate_dofs_topological(V, 1, boundary))

# The forms are the unstabilised ones.
wind = fem.Constant(domain, np.array([1.0, 1.0]) / np.sqrt(2))
epsilon, beta = fem.Constant(domain, 1 / 1500), fem.Constant(domain, args.beta)
y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
F = (epsilon * inner(grad(y), grad(v)) + dot(wind, grad(y)) * v - u * v) * dx
J = 0.5 * (y - target) ** 2 * dx + 0.5 * beta * u**2 * dx

# LPS penalises what a patch of cells cannot average out of w·∇y. It finds patches on any mesh, and
# its parameter from the wind and the diffusivity. A result keeps its own copies of the fields.
plain = sand.ControlProblem(J, F, y, u, bcs=[bc]).solve()
result = sand.ControlProblem(J, F, y, u, bcs=[bc], stabilization=sand.LPS(wind, epsilon)).solve()
if domain.comm.rank == 0:
    print(f"Plain Galerkin: {plain}\nWith LPS: {result}")

if not args.no_picture:
    fields = {
        "state, Galerkin": plain.state,
        "state, LPS": "state",
        "control, Galerkin": plain.control,
        "control, LPS": "control",
    }
    sand.plot(result, fields=fields, filename="output/convection.png")
