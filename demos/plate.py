"""A clamped plate in large deflection, with four kinds of control (Choi's thesis, 2012).

A line load across the middle pushes a 1 m × 0.25 m × 10 mm plate out by about ten times its
thickness. Which loads of a given kind come closest to that shape?

The model is a geometrically nonlinear shell of Saint Venant–Kirchhoff material. Its states are the
displacement of the mid-surface and the change of the director, the fibre through the thickness.
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad, inner

import dolfin_sand as sand

# Arguments that the script does not know, such as -sand_snes_monitor or -help, go to PETSc.
parser = argparse.ArgumentParser(description=__doc__, add_help=False, allow_abbrev=False)
parser.add_argument("--help", action="help")
parser.add_argument("--size", type=int, default=16, help="cells along the plate; a multiple of 8")
parser.add_argument("--beta", type=float, default=1e-15, help="the cost of a line load")
parser.add_argument("--no-picture", action="store_true")
args, _ = parser.parse_known_args()

cells = [8 * max(args.size // 8, 1), max(args.size // 4, 1)]
corners = [[0.0, 0.0], [1.0, 0.25]]
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, cells, mesh.CellType.quadrilateral)
V, D = (fem.functionspace(domain, ("Lagrange", 2, (3,))) for _ in range(2))
ends = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
bcs = [fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(S, 1, ends), S) for S in (V, D)]
states = w, turn = [fem.Function(V, name="displacement"), fem.Function(D, name="director")]
v, spin = ufl.TestFunction(V), ufl.TestFunction(D)

young, poisson, thickness = 2.1e8, 0.3, 0.01
mu, lame = young / (2 + 2 * poisson), young * poisson / (1 - poisson**2)
tangents = ufl.as_matrix([[1, 0], [0, 1], [0, 0]]) + grad(w)
director = ufl.as_vector([0, 0, 1]) + turn


def plane_stress(strain):
    return mu * inner(strain, strain) + 0.5 * lame * ufl.tr(strain) ** 2


shear = tangents.T * director
density = thickness * (
    plane_stress(0.5 * (tangents.T * tangents - ufl.Identity(2)))
    + thickness**2 / 12 * plane_stress(ufl.sym(tangents.T * grad(turn)))
    + 5 / 12 * mu * dot(shear, shear)
    + young / 8 * (dot(director, director) - 1) ** 2
)
dx = ufl.dx(domain, degree=4)
internal = [ufl.derivative(density * dx, w, v), ufl.derivative(density * dx, turn, spin)]

# Four controls: forces everywhere, on the mid-line, on two lines beside it, and torques. Where the
# measure does not reach, a control's dofs are left alone.
middle = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5))
beside = mesh.locate_entities(domain, 1, lambda x: np.isclose(abs(x[0] - 0.5), 0.125))
lines = np.concatenate([middle, beside])
marks = np.repeat(np.array([1, 2], dtype=np.int32), [len(middle), len(beside)])
tags = mesh.meshtags(domain, 1, np.sort(lines), marks[np.argsort(lines)])
dS = ufl.Measure("dS", domain, subdomain_data=tags)
u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="load")
target, beta = fem.Function(V), fem.Constant(domain, args.beta)
misfit = 0.5 * inner(w - target, w - target) * dx
torque = u * ufl.cross(director, spin)[1] * dx
controls = {
    "mid-line": ((u * v[2])("+") * dS(1), None, (u**2)("+") * dS(1)),
    "everywhere": (u * v[2] * dx, None, u**2 * dx),
    "beside it": ((u * v[2])("+") * dS(2), None, (u**2)("+") * dS(2)),
    "torques": (None, torque, 100 * u**2 * dx),
}


def control_problem(kind, **options):
    *loads, cost = controls[kind]
    F = [form if load is None else form - load for form, load in zip(internal, loads, strict=True)]
    for function in (w, turn, u):
        function.x.array[:] = 0.0
    J = misfit + 0.5 * beta * cost
    return sand.ControlProblem(J, F, states, u, bcs=bcs, petsc_options=options)


# The target is the simulation of a known load, in N/m.
load, simulation = 1.8e4, control_problem("mid-line")
u.x.array[:] = load
target.x.array[:] = simulation.forward().state[0].x.array

results = {}
for kind in controls:
    results[kind] = control_problem(kind).solve()
    if domain.comm.rank == 0:
        print(f"Forces {kind}: {results[kind]}".replace("Forces torques", "Torques"))

found = results["mid-line"].control
squares = fem.assemble_scalar(fem.form(((found / load - 1) ** 2)("+") * dS(1)))
error = np.sqrt(domain.comm.allreduce(squares) / 0.25)
if domain.comm.rank == 0:
    print(f"The mid-line control is within {error:.2%} of the load that made the target.")

# Where the target is out of reach the adjoint is large, and Gauss–Newton converges only linearly.
histories = {"exact Hessian": results["beside it"]}
histories["Gauss–Newton"] = control_problem("beside it", hessian="gauss_newton").solve()

if not args.no_picture:
    sand.plot_history(histories, filename="output/plate_history.png")
    fields = {"target": "target[2]", "deflection": "state[0][2]", "pressure": "control"}
    sand.plot(results["everywhere"], target=target, fields=fields, filename="output/plate.png")
