"""Two states: steer the Stokes flow in a lid-driven cavity.

The lid drives one large vortex. A body force u is to make two of it, side by side:

    minimise  ½‖y − target‖² + ½β‖u‖²   subject to  −Δy + ∇p = u,  div y = 0.
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import dolfin_sand as sand

# Arguments that the script does not know, such as -sand_ksp_monitor or -help, go to PETSc.
parser = argparse.ArgumentParser(description=__doc__, add_help=False, allow_abbrev=False)
parser.add_argument("--help", action="help")
parser.add_argument("--size", type=int, default=32, help="cells along a side")
parser.add_argument("--beta", type=float, default=1e-6, help="the cost of the control")
parser.add_argument("--no-picture", action="store_true")
args, _ = parser.parse_known_args()

# Taylor–Hood elements. The walls stand still, and the lid moves to the right.
domain = mesh.create_unit_square(MPI.COMM_WORLD, args.size, args.size)
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
Q = fem.functionspace(domain, ("Lagrange", 1))
lid = fem.Function(V)
lid.interpolate(lambda x: [np.isclose(x[1], 1.0) * (1 - (2 * x[0] - 1) ** 4), 0 * x[0]])
walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(lid, fem.locate_dofs_topological(V, 1, walls))

# The curl of a stream function is free of divergence, so the flow has a chance to follow it.
x = ufl.SpatialCoordinate(domain)
psi = 0.1 * ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]) ** 2
target = ufl.as_vector([psi.dx(1), -psi.dx(0)])

# Several states are a list, with one residual for each; one Function of a mixed element works too.
# The pressure of an enclosed flow has a free constant, which the library detects.
y, p, u = fem.Function(V), fem.Function(Q), fem.Function(V)
v, q = ufl.TestFunction(V), ufl.TestFunction(Q)
beta = fem.Constant(domain, args.beta)
momentum = (inner(grad(y), grad(v)) - p * div(v) - inner(u, v)) * dx
continuity = -q * div(y) * dx
J = 0.5 * inner(y - target, y - target) * dx + 0.5 * beta * inner(u, u) * dx
result = sand.ControlProblem(J, [momentum, continuity], [y, p], u, bcs=[bc]).solve()
if domain.comm.rank == 0:
    print(f"Lid-driven cavity: {result}")

if not args.no_picture:
    fields = {
        "target": "target",
        "velocity": "state[0]",
        "pressure": "state[1]",
        "force": "control",
    }
    sand.plot(result, target=target, fields=fields, filename="output/stokes_cavity.png")
