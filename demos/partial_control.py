"""Controls that are not the state's twin, and observation of a part of the domain.

Every problem here has −Δy = (control) with y = 0 on the boundary, and cares about y in the right
half of the square only. What changes is the control:

    subdomain   a field on a box in the left half
    dg0         one value for each cell
    scalars     the strengths of three fixed sources
    h1          a field whose gradient has a price too
"""

import argparse

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfin_sand as sand

# Arguments that the script does not know, such as -sand_ksp_monitor or -help, go to PETSc.
parser = argparse.ArgumentParser(description=__doc__, add_help=False, allow_abbrev=False)
parser.add_argument("--help", action="help")
parser.add_argument("--size", type=int, default=32, help="cells along a side; best a multiple of 8")
parser.add_argument("--beta", type=float, default=1e-6, help="the cost of the control")
parser.add_argument("--no-picture", action="store_true")
args, _ = parser.parse_known_args()

domain = mesh.create_unit_square(MPI.COMM_WORLD, args.size, args.size)
V = fem.functionspace(domain, ("Lagrange", 1))
boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, boundary), V)

# Regions are cell tags. A cell is located if all of its vertices are inside.
BOX, OBSERVED = 1, 2
box = mesh.locate_entities(
    domain, 2, lambda x: (abs(x[0] - 0.25) < 0.13) & (abs(x[1] - 0.5) < 0.26)
)
half = mesh.locate_entities(domain, 2, lambda x: x[0] > 0.499)
cells, labels = np.r_[box, half], np.repeat([BOX, OBSERVED], [len(box), len(half)])
order = np.argsort(cells)
tags = mesh.meshtags(domain, 2, cells[order], labels[order].astype(np.int32))
dx = ufl.Measure("dx", domain, subdomain_data=tags)

x = ufl.SpatialCoordinate(domain)
target = 8 * x[0] * (1 - x[0]) * x[1] ** 2 * (1 - x[1])
y, v, beta = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, args.beta)


def solve(name, u, source, cost, entity_maps=None):
    F = inner(grad(y), grad(v)) * dx - source
    J = 0.5 * (y - target) ** 2 * dx(OBSERVED) + 0.5 * beta * cost
    result = sand.ControlProblem(J, F, y, u, bcs=[bc], entity_maps=entity_maps).solve()
    if domain.comm.rank == 0:
        print(f"{name}: {result}")
    if not args.no_picture:
        sand.plot(result, target=target, filename=f"output/partial_control_{name}.png")


# On a submesh, the control has unknowns in the box only. A Function of V in the same forms gives
# the same optimum, and its other dofs are left alone.
submesh, entity_map = mesh.create_submesh(domain, 2, box)[:2]
u = fem.Function(fem.functionspace(submesh, ("Lagrange", 1)))
solve("subdomain", u, u * v * dx(BOX), u**2 * dx(BOX), [entity_map])

# The control may have any element.
u = fem.Function(fem.functionspace(domain, ("DG", 0)))
solve("dg0", u, u * v * dx, u**2 * dx)

# A real space holds plain numbers: here, one for each of three Gaussian sources.
real = basix.ufl.real_element(domain.basix_cell(), value_shape=(3,))
u = fem.Function(fem.functionspace(domain, real))
spots = [ufl.exp(-50 * ((x[0] - 0.4) ** 2 + (x[1] - height) ** 2)) for height in (0.25, 0.5, 0.75)]
solve("scalars", u, inner(u, ufl.as_vector(spots)) * v * dx, inner(u, u) * dx)

# The regularisation is just a term of J, so an H¹ norm is written as one.
u = fem.Function(V)
solve("h1", u, u * v * dx, (u**2 + inner(grad(u), grad(u))) * dx)
