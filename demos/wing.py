"""Inverse dynamics: find the torque that flaps a flexible wing.

First the root is turned to and fro by a boundary condition. That gives a motion, and the torque
with which the support reacts. Then the root is a free hinge, and SequentialStepper finds the torque
that reproduces the motion. It is never told the reaction, but should arrive at it.

The wing is seen from the front: a tapered, geometrically exact (Reissner) beam with the drag of the
air, in SI units. The example is from Y. Choi's thesis (Stanford, 2012); see also docs/dynamics.md.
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
parser.add_argument("--size", type=int, default=16, help="cells along the span")
parser.add_argument("--steps", type=int, help="time steps, 40 to a beat; by default 5 times --size")
parser.add_argument("--beta", type=float, default=1e-12, help="the cost of the control")
parser.add_argument("--no-picture", action="store_true")
args, _ = parser.parse_known_args()
steps, comm = args.steps or 5 * args.size, MPI.COMM_WORLD

span, thickness, frequency, amplitude = 0.2, 0.5e-3, 5.0, np.radians(30)
dt = 1 / (40 * frequency)

# A mesh of intervals in the plane. Rank 0 gives all of it.
count = args.size + 1 if comm.rank == 0 else 0
points = np.outer(np.linspace(0, span, count), [1.0, 0.0])
cells = np.c_[np.arange(count - 1), np.arange(1, count)]
domain = mesh.create_mesh(comm, cells, basix.ufl.element("P", "interval", 1, shape=(2,)), points)
root = mesh.locate_entities_boundary(domain, 0, lambda x: np.isclose(x[0], 0))
dx = ufl.Measure("dx", domain, metadata={"quadrature_degree": 5})
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 0, root, 1))

# A sheet of carbon laminate, whose chord narrows from 8 cm to 4 cm.
x = ufl.SpatialCoordinate(domain)
chord = 0.08 - 0.04 * x[0] / span
area, second_moment = chord * thickness, chord * thickness**3 / 12
mass, rotary = 1600 * area, 1600 * second_moment
EA, GA, EI = 50e9 * area, 4e9 * area, 50e9 * second_moment

# The states: the displacement d, the sections' rotation θ, and their axial and shear force n.
V, Q = fem.functionspace(domain, ("P", 2, (2,))), fem.functionspace(domain, ("P", 2))
d, theta, v, psi = fem.Function(V), fem.Function(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
S = fem.functionspace(domain, ("DG", 1, (2,)))
n, q = fem.Function(S), ufl.TestFunction(S)
u = fem.Function(fem.functionspace(domain, basix.ufl.real_element(domain.basix_cell())))
time, angle = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
hinge = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 0, root), V)
drive = fem.dirichletbc(angle, fem.locate_dofs_topological(Q, 0, root), Q)

# Stretch and shear are measured in the rotated section. With n as an unknown of its own, they do
# not lock, and Newton's method needs fewer steps.
director = ufl.as_vector([ufl.cos(theta), ufl.sin(theta)])
normal, tangent = ufl.perp(director), ufl.as_vector([1, 0]) + d.dx(0)
strain = ufl.as_vector([dot(tangent, director) - 1, dot(tangent, normal)])
energy = (dot(n, strain) + 0.5 * (EI * theta.dx(0) ** 2 - n[0] ** 2 / EA - n[1] ** 2 / GA)) * dx


def load(velocity, acceleration):
    """Inertia, and the drag ½ρ C w|w| of a flat plate with C = 2, rounded off at w = 0."""
    w = dot(velocity, normal)
    return mass * acceleration + 1.2 * chord * w * ufl.sqrt(w**2 + 1e-2) * normal


forces = dot(load(Dt(d), Dt(d, 2)), v) * dx
moments = rotary * Dt(theta, 2) * psi * dx - u * psi * ds(1)
F = [
    forces + ufl.derivative(energy, d, v),
    moments + ufl.derivative(energy, theta, psi),
    ufl.derivative(energy, n, q),
]

target, beta = fem.Function(V), fem.Constant(domain, args.beta)
J = 0.5 * mass * dot(d - target, d - target) * dx + 0.5 * beta * u**2 * dx


def start(bcs, update):
    """A stepper for the wing at rest."""
    d.x.array[:], theta.x.array[:], n.x.array[:], time.value = 0.0, 0.0, 0.0, 0.0
    scheme = sand.GeneralizedAlpha(0.0)
    return sand.SequentialStepper(
        J, F, [d, theta, n], u, bcs=bcs, time=time, dt=dt, scheme=scheme, update=update
    )


def integral(form):
    return comm.allreduce(fem.assemble_scalar(form))


def turn_root(t):
    """A sine that sets in smoothly."""
    phase = 2 * np.pi * frequency * t
    angle.value = amplitude * np.sin(phase) * (1 - np.exp(-((phase / 2) ** 2)))


# The reaction balances the moment of the load about the root. With ρ = 0 the scheme's equation
# holds at the end of a step, with the acceleration 2 a(end) − a(start).
driven, reactions = [], []
with start([hinge, drive], turn_root) as stepper:
    now, before = stepper.acceleration, [a.copy() for a in stepper.acceleration]
    moment = dot(ufl.perp(x + d), load(stepper.velocity[0], 2 * now[0] - before[0]))
    reaction = fem.form((moment + rotary * (2 * now[1] - before[1])) * dx)
    for _ in range(steps):
        before[0].x.array[:], before[1].x.array[:] = now[0].x.array, now[1].x.array
        driven.append(stepper.forward().state[0])
        reactions.append(integral(reaction))


def show_target(t):
    step = round(t / dt)
    target.x.array[:] = driven[step - 1].x.array if step else 0.0


results, torques, torque = [], [], fem.form(u * ds(1))
with start([hinge], show_target) as stepper:
    for _ in range(steps):
        results.append(stepper.step())
        torques.append(integral(torque))

peak, difference = np.abs(reactions).max(), np.abs(np.subtract(torques, reactions)).max()
if comm.rank == 0:
    print(f"Flapping wing, {steps} steps: the reaction peaks at {peak:.4g} N m")
    print(f"The control differs from it by at most {difference / peak:.2g} of that")

if not args.no_picture:
    fields = {"driven root": driven[::2], "controlled": "state[0]", "torque (N m)": "control"}
    sand.animate(results[::2], "output/wing.gif", fields=fields, deformation=1)
if not args.no_picture and comm.rank == 0:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(6, 3), layout="constrained").add_subplot()
    times = [result.time for result in results]
    axes.plot(times, reactions, label="reaction")
    axes.plot(times, torques, ".", label="control")
    axes.set(xlabel="time (s)", ylabel="torque at the root (N m)")
    axes.legend()
    axes.figure.savefig("output/wing_torque.png")
