"""Feedback control: balance an inverted pendulum by pushing its base.

A rod stands on a base that slides freely, and starts with a slight tilt. Left alone, it falls. Then
SequentialStepper chooses a horizontal force on the base, one time step after another.

The rod is a geometrically exact (Reissner) beam in the plane, in SI units. The example is from
Y. Choi's thesis (Stanford, 2012); docs/dynamics.md explains the objective.
"""

import argparse

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot

import dolfin_sand as sand
from dolfin_sand import Dt

# Arguments that the script does not know, such as -sand_ksp_monitor or -help, go to PETSc.
parser = argparse.ArgumentParser(description=__doc__, add_help=False, allow_abbrev=False)
parser.add_argument("--help", action="help")
parser.add_argument("--size", type=int, default=16, help="cells along the rod")
parser.add_argument("--steps", type=int, help="time steps; by default 5 times --size")
parser.add_argument("--dt", type=float, default=0.025, help="the step, in seconds")
parser.add_argument("--beta", type=float, default=1e-4, help="the cost of the control")
parser.add_argument("--tilt", type=float, default=5.0, help="at the start, in degrees")
parser.add_argument("--pace", type=float, default=4.0, help="the rate of recovery, in 1/s")
parser.add_argument("--no-picture", action="store_true")
args, _ = parser.parse_known_args()
steps, comm = args.steps or 5 * args.size, MPI.COMM_WORLD

# A steel rod, 1 m long and 2 cm square.
length, area, second_moment, gravity = 1.0, 0.02**2, 0.02**4 / 12, 9.81
mass, rotary = 7800 * area, 7800 * second_moment
EA, GA, EI = 210e9 * area, 67e9 * area, 210e9 * second_moment

# A mesh of intervals in the plane, upright. Rank 0 gives all of it.
count = args.size + 1 if comm.rank == 0 else 0
points = np.outer(np.linspace(0, length, count), [0.0, 1.0])
cells = np.c_[np.arange(count - 1), np.arange(1, count)]
domain = mesh.create_mesh(comm, cells, basix.ufl.element("P", "interval", 1, shape=(2,)), points)
base = mesh.locate_entities_boundary(domain, 0, lambda x: np.isclose(x[1], 0))
dx = ufl.Measure("dx", domain, metadata={"quadrature_degree": 4})
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 0, base, 1))

# The states: the displacement d, the sections' clockwise rotation φ, their axial and shear force n.
V, Q = fem.functionspace(domain, ("P", 2, (2,))), fem.functionspace(domain, ("P", 2))
d, phi, v, psi = fem.Function(V), fem.Function(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
S = fem.functionspace(domain, ("DG", 1, (2,)))
n, q = fem.Function(S), ufl.TestFunction(S)
u = fem.Function(fem.functionspace(domain, basix.ufl.real_element(domain.basix_cell())))
rail = fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 0, base), V.sub(1))

# Stretch and shear are measured in the rotated section. With n as an unknown of its own, they do
# not lock, and Newton's method needs fewer steps.
tangent = ufl.as_vector([0, 1]) + d.dx(1)
stretch = dot(tangent, ufl.as_vector([ufl.sin(phi), ufl.cos(phi)])) - 1
shear = dot(tangent, ufl.as_vector([ufl.cos(phi), -ufl.sin(phi)]))
stored = 0.5 * (EI * phi.dx(1) ** 2 - n[0] ** 2 / EA - n[1] ** 2 / GA)
energy = (n[0] * stretch + n[1] * shear + stored) * dx
forces = mass * (dot(Dt(d, 2), v) + gravity * v[1]) * dx - u * v[0] * ds(1)
moments = rotary * Dt(phi, 2) * psi * dx
F = [
    forces + ufl.derivative(energy, d, v),
    moments + ufl.derivative(energy, phi, psi),
    ufl.derivative(energy, n, q),
]

# A step sees no further than its own end, so J has to say where the rod is heading: |d|² would only
# hold the base still while the rod falls. Let z be the sideways position of the centre of
# percussion, at 2/3 of the length. It obeys z″ = gφ whatever the force is. The error below is
# (1 + ∂/∂t / pace)³ z, and while that is zero, z and φ die out like exp(−pace t).
height = ufl.SpatialCoordinate(domain)[1]
z = d[0] + (2 / 3 * length - height) * phi
z_rate = Dt(d)[0] + (2 / 3 * length - height) * Dt(phi)
tau, beta = fem.Constant(domain, 1 / args.pace), fem.Constant(domain, args.beta)
error = z + 3 * tau * z_rate + gravity * (3 * tau**2 * phi + tau**3 * Dt(phi))
J = 0.5 * error**2 * dx + 0.5 * beta * u**2 * dx


def run(objective, controlled):
    """The results of all steps, from the tilted rod at rest."""
    tilt = np.radians(args.tilt)
    d.interpolate(lambda x: np.outer([np.sin(tilt), np.cos(tilt) - 1], x[1]))
    phi.x.array[:], n.x.array[:], u.x.array[:] = tilt, 0.0, 0.0
    time, scheme = fem.Constant(domain, 0.0), sand.GeneralizedAlpha(0.0)
    with sand.SequentialStepper(
        objective, F, [d, phi, n], u, bcs=[rail], time=time, dt=args.dt, scheme=scheme
    ) as stepper:
        results = []
        # forward() steps with the control as it is. The run ends when the rod lies flat.
        while len(results) < steps and abs(mean(phi)) < np.pi / 2:
            results.append(stepper.step() if controlled else stepper.forward())
    return results


def mean(field):
    return comm.allreduce(fem.assemble_scalar(fem.form(field * dx))) / length


runs = {}
for name, controlled in (("free", False), ("controlled", True)):
    results = runs[name] = run(J, controlled)
    tilt, force = np.degrees(mean(phi)), max(abs(mean(result.control)) for result in results)
    if comm.rank == 0:
        print(f"{name}: tilt {tilt:.3g}° at {results[-1].time:.3g} s, force up to {force:.3g} N")

if not args.no_picture:
    # The fallen rod stays where it is for the remaining frames.
    fallen = [result.state[0] for result in runs["free"]]
    fallen = (fallen + fallen[-1:] * steps)[: len(results)]
    fields = {"without control": fallen[::2], "with control": "state[0]", "force (N)": "control"}
    sand.animate(results[::2], "output/pendulum.gif", fields=fields, deformation=1, fps=20)
