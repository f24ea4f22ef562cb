"""Coefficient identification: find a conductivity from noisy temperatures, in SI units.

A 10 cm square of steel is heated within and cooled at its edge. It hides a poorly conducting flaw.

    minimise  ½‖T − measured‖² + ½β‖∇k‖²   subject to  −div(k ∇T) = q,  k ≥ 1 W/(m K).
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
parser.add_argument("--size", type=int, default=48, help="cells along a side")
parser.add_argument("--beta", type=float, default=3e-10, help="the weight of smoothness")
parser.add_argument("--no-picture", action="store_true")
args, _ = parser.parse_known_args()

domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.1, 0.1]], [args.size, args.size])
V = fem.functionspace(domain, ("Lagrange", 1))
edge = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(293.0, fem.locate_dofs_topological(V, 1, edge), V)

T, k = fem.Function(V, name="temperature"), fem.Function(V, name="conductivity")
measured, v = fem.Function(V), ufl.TestFunction(V)
heating, beta = fem.Constant(domain, 5e6), fem.Constant(domain, args.beta)
F = (k * inner(grad(T), grad(v)) - heating * v) * dx
J = 0.5 * (T - measured) ** 2 * dx + 0.5 * beta * inner(grad(k), grad(k)) * dx
problem = sand.ControlProblem(J, F, T, k, bcs=[bc], control_bounds=(1.0, None))

# Make the data. The noise, of 0.1 K, is a hash of the position, and so the same on any ranks.
k.interpolate(lambda x: 50 - 45 * np.exp(-((x[0] - 0.03) ** 2 + (x[1] - 0.065) ** 2) / 0.012**2))
truth = k.copy()
measured.interpolate(lambda x: 4375.85453 * np.sin(12989.8 * x[0] + 78233.0 * x[1]) % 1 - 0.5)
measured.x.array[:] = problem.forward().state.x.array + 0.1 * 12**0.5 * measured.x.array

# Start from a poor guess. The equation must be solvable there, so it cannot be zero.
k.x.array[:], T.x.array[:] = 20.0, 293.0
problem.forward()
result = problem.solve()


def mean(expression):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(expression * dx))) / 0.01


error, misfit = np.sqrt(mean((k - truth) ** 2) / mean(truth**2)), np.sqrt(mean((T - measured) ** 2))
if domain.comm.rank == 0:
    print(f"{result}\nThe conductivity is off by {error:.1%}, the temperature by {misfit:.3f} K.")

if not args.no_picture:
    fields = {"true conductivity": truth, "found": "control", "temperature": "state"}
    sand.plot(result, fields=fields, filename="output/conductivity.png")
