"""Steady Navier–Stokes flow in a lid-driven cavity, at Reynolds number 100.

Inertia carries the vortex downstream. A body force u is to bring back the symmetric Stokes flow:

    minimise  ½‖y − target‖² + ½β‖u‖²   subject to  −Δy/Re + (y·∇)y + ∇p = u,  div y = 0.
"""

import argparse

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import dolfin_sand as sand

# Arguments that the script does not know, such as -sand_snes_monitor or -help, go to PETSc.
parser = argparse.ArgumentParser(description=__doc__, add_help=False, allow_abbrev=False)
parser.add_argument("--help", action="help")
parser.add_argument("--size", type=int, default=32, help="cells along a side")
parser.add_argument("--beta", type=float, default=1e-2, help="the cost of the control")
parser.add_argument("--no-picture", action="store_true")
args, _ = parser.parse_known_args()

# Taylor–Hood, as one mixed element.
domain = mesh.create_unit_square(MPI.COMM_WORLD, args.size, args.size)
elements = [
    basix.ufl.element("P", "triangle", 2, shape=(2,)),
    basix.ufl.element("P", "triangle", 1),
]
W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
V = W.sub(0).collapse()[0]
lid = fem.Function(V)
lid.interpolate(lambda x: [np.isclose(x[1], 1.0) * (1 - (2 * x[0] - 1) ** 4), 0 * x[0]])
walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(lid, fem.locate_dofs_topological((W.sub(0), V), 1, walls), W.sub(0))

flow, u, target = fem.Function(W), fem.Function(V), fem.Function(V)
(y, p), (v, q) = ufl.split(flow), ufl.TestFunctions(W)
inertia, beta = fem.Constant(domain, 0.0), fem.Constant(domain, args.beta)
F = (inner(grad(y), grad(v)) / 100 + inner(inertia * grad(y) * y - u, v)) * dx
F -= (p * div(v) + q * div(y)) * dx
J = 0.5 * inner(y - target, y - target) * dx + 0.5 * beta * inner(u, u) * dx
problem = sand.ControlProblem(J, F, flow, u, bcs=[bc])

# forward() simulates with the control as it is: first without inertia, for the target.
target.interpolate(problem.forward().state.sub(0))
inertia.value = 1.0
uncontrolled = problem.forward()
result = problem.solve()
if domain.comm.rank == 0:
    print(f"Without a control, J = {uncontrolled.objective:.3e}. With it: {result}")

if not args.no_picture:
    sand.plot(result, target=target, filename="output/navier_stokes.png")
