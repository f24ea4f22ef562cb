"""Control from the boundary: a flux, an ambient temperature or the temperature itself.

A plate with −Δy = 0 is cold on the right and insulated at the top and the bottom. The control acts
on the left edge Γ, in one of three ways:

    Neumann  ∂y/∂n = u        Robin  ∂y/∂n = h (u − y)        Dirichlet  y = u

Each minimises ½‖y − target‖² over the plate plus ½β‖u‖² over Γ.
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfin_sand as sand

# Arguments that the script does not know, such as -sand_ksp_monitor or -help, go to PETSc.
parser = argparse.ArgumentParser(description=__doc__, add_help=False, allow_abbrev=False)
parser.add_argument("--help", action="help")
parser.add_argument("--size", type=int, default=64, help="cells along a side")
parser.add_argument("--beta", type=float, default=1e-4, help="the cost of the control")
parser.add_argument("--no-picture", action="store_true")
args, _ = parser.parse_known_args()

domain = mesh.create_unit_square(MPI.COMM_WORLD, args.size, args.size)
V = fem.functionspace(domain, ("Lagrange", 1))
left = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0.0))
right = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 1.0))
cold = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, right), V)

# The control lives on a mesh of the edge alone. The entity map ties that to the plate's mesh. Both
# measures belong to the plate's: with two meshes in a form, UFL has to be told which.
edge, entity_map = mesh.create_submesh(domain, 1, left)[:2]
U = fem.functionspace(edge, ("Lagrange", 1))
dx = ufl.Measure("dx", domain)
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(left), 1))(1)

x = ufl.SpatialCoordinate(domain)
target = (1 - x[0]) * ufl.sin(ufl.pi * x[1]) ** 2
y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
beta, h = fem.Constant(domain, args.beta), fem.Constant(domain, 5.0)
J = 0.5 * (y - target) ** 2 * dx + 0.5 * beta * u**2 * ds
conduction = inner(grad(y), grad(v)) * dx

# Neumann and Robin controls are boundary terms of the residual. A Dirichlet control is in no term:
# it is a condition, like the cold edge.
kinds = {
    "Neumann": (conduction - u * v * ds, [cold]),
    "Robin": (conduction - h * (u - y) * v * ds, [cold]),
    "Dirichlet": (conduction, [cold, sand.DirichletControl(u, V, left)]),
}
for name, (F, bcs) in kinds.items():
    result = sand.ControlProblem(J, F, y, u, bcs=bcs, entity_maps=[entity_map]).solve()
    if domain.comm.rank == 0:
        print(f"{name} control: {result}")
    if not args.no_picture:
        sand.plot(result, target=target, filename=f"output/boundary_control_{name.lower()}.png")
