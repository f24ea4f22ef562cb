"""A nonlinear state equation: the forms change, and nothing else.

    minimise  ½‖y − target‖² + ½β‖u‖²   subject to  −Δy + c y³ = u,  y = 0 on the boundary.

The library sees the cube and runs SQP with the exact Hessian, here from a zero start.
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_sand as sand

# Arguments that the script does not know, such as -sand_snes_monitor or -help, go to PETSc.
parser = argparse.ArgumentParser(description=__doc__, add_help=False, allow_abbrev=False)
parser.add_argument("--help", action="help")
parser.add_argument("--size", type=int, default=64, help="cells along a side")
parser.add_argument("--beta", type=float, default=1e-4, help="the cost of the control")
parser.add_argument("--no-picture", action="store_true")
args, _ = parser.parse_known_args()

domain = mesh.create_unit_square(MPI.COMM_WORLD, args.size, args.size, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
edge = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, edge), V)
target = fem.Function(V)
target.interpolate(lambda x: 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]))

y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
c, beta = fem.Constant(domain, 100.0), fem.Constant(domain, args.beta)
F = (inner(grad(y), grad(v)) + (c * y**3 - u) * v) * dx
J = 0.5 * (y - target) ** 2 * dx + 0.5 * beta * u**2 * dx

# Constants in the forms and in the bounds may change between solves.
most = fem.Constant(domain, np.inf)
problem = sand.ControlProblem(J, F, y, u, bcs=[bc], control_bounds=(0.0, most))
cases = {"c = 100": (100.0, np.inf), "c = 100, u ≤ 20": (100.0, 20.0), "c = 10,000": (1e4, np.inf)}
results = {}
for label, (c.value, most.value) in cases.items():
    y.x.array[:] = u.x.array[:] = 0.0
    results[label] = problem.solve()
    if domain.comm.rank == 0:
        print(f"{label}: {results[label]}")

# With correct derivatives, the remainders fall like h, h² and h³. Check away from the optimum.
u.x.array[:] *= 2
taylor = problem.taylor_test()
if domain.comm.rank == 0:
    print("Taylor rates:", np.round(taylor.rates, 2))

if not args.no_picture:
    sand.plot(results["c = 100, u ≤ 20"], target=target, filename="output/semilinear.png")
    sand.plot_history(results, filename="output/semilinear_history.png")
