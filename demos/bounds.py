"""Bounds on the control, a bound on the state, and a sparse control: one keyword each.

    minimise  ½‖y − target‖² + ½β‖u‖² + α‖u‖₁   subject to  −Δy = u,  y = 0 on the boundary.

Run it with -sand_active_set_monitor to watch the sets settle.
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
parser.add_argument("--size", type=int, default=96, help="cells along a side")
parser.add_argument("--beta", type=float, default=1e-5, help="the cost of the control")
parser.add_argument("--no-picture", action="store_true")
args, _ = parser.parse_known_args()

domain = mesh.create_unit_square(MPI.COMM_WORLD, args.size, args.size, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
edge = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, edge), V)
target = fem.Function(V)
target.interpolate(lambda x: np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]) * (1.5 - x[0]))

y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
F = inner(grad(y), grad(v)) * dx - u * v * dx
J = 0.5 * (y - target) ** 2 * dx + 0.5 * fem.Constant(domain, args.beta) * u**2 * dx

# A bound is None, a number, a Constant or a Function. The keywords also work together.
kinds = {
    "control": {"control_bounds": (-25, 40)},
    "state": {"state_bounds": (-0.4, 0.6)},
    "sparse": {"sparsity": 3e-3},
}
results = {}
for name, keywords in kinds.items():
    y.x.array[:] = u.x.array[:] = 0.0
    results[name] = sand.ControlProblem(J, F, y, u, bcs=[bc], **keywords).solve()
    if domain.comm.rank == 0:
        print(f"{keywords}: {results[name]}")
    if not args.no_picture:
        sand.plot(results[name], target=target, filename=f"output/bounds_{name}.png")
