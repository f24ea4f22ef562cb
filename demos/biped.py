"""Few controls: a five-link biped takes a step on slippery ground.

Two shanks, two thighs and a torso are to follow a polynomial gait. With torques at the knees and
hips alone, nothing pushes the body forward, and the standing foot slips back. With a horizontal
force at that foot as well, the biped walks. Both are run with rigid and with flexible links.

The links are geometrically exact (Reissner) beams in the plane, in SI units; a rigid one is a very
stiff beam. The example is from Y. Choi's thesis (Stanford, 2012); see also docs/dynamics.md.
"""

import argparse

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.polynomial import polynomial
from ufl import dot

import dolfin_sand as sand
from dolfin_sand import Dt

# Arguments that the script does not know, such as -sand_ksp_monitor or -help, go to PETSc.
parser = argparse.ArgumentParser(description=__doc__, add_help=False, allow_abbrev=False)
parser.add_argument("--help", action="help")
parser.add_argument("--size", type=int, default=4, help="the links' polynomial degree, from 2")
parser.add_argument("--steps", type=int, help="time steps; by default the whole stride")
parser.add_argument("--dt", type=float, default=0.02, help="the step, in seconds")
parser.add_argument("--beta", type=float, default=1e-8, help="the cost of the control")
parser.add_argument("--horizon", type=float, default=0.05, help="of the prediction, in seconds")
parser.add_argument("--no-picture", action="store_true")
args, _ = parser.parse_known_args()

# The links: standing shank and thigh, torso, swinging thigh and shank. Each runs from one node to
# another. The nodes: standing foot and knee, hip, head, swinging knee and foot.
ends = np.array([[0, 1], [1, 2], [2, 3], [2, 4], [4, 5]])
lengths, masses = np.array([0.4, 0.4, 0.6, 0.4, 0.4]), np.array([3.2, 6.8, 20.0, 6.8, 3.2])
gravity, duration = 9.81, 0.6
steps, comm = args.steps or round(duration / args.dt), MPI.COMM_WORLD

# The gait starts at rest. Each link's clockwise angle is a polynomial in t / duration. The standing
# foot has no torque, so these were fitted to need almost none.
gait = np.array(
    [
        [0.22, 0, -1.72, 4.21, -2.38],
        [-0.10, 0, 1.80, -4.06, 2.59],
        [0.12, 0, -0.34, 0.62, -0.30],
        [0.24 + np.pi, 0, -7.08, 10.93, -4.56],
        [0.39 + np.pi, 0, 5.06, -14.18, 8.67],
    ]
).T


def pose(t):
    """The positions and the velocities of the six nodes in the gait."""
    angle = polynomial.polyval(t / duration, gait)
    rate = polynomial.polyval(t / duration, polynomial.polyder(gait)) / duration
    links = lengths[:, None] * np.c_[np.sin(angle), np.cos(angle)]
    # Which links lie between the standing foot and each node.
    path = np.tri(6, 5, -1)
    path[4:, 2] = 0
    return path @ links, path @ (rate[:, None] * links[:, ::-1] * [1, -1])


# One cell for each link. The displacement d is continuous, and the sections' clockwise rotation φ
# is not: that makes every node a revolute joint. Three cells meet at the hip.
nodes, given = pose(0.0)[0], slice(None if comm.rank == 0 else 0)
line = basix.ufl.element("P", "interval", 1, shape=(2,))
partitioner = mesh.create_cell_partitioner(mesh.GhostMode.none, 3)
domain = mesh.create_mesh(comm, ends[given], line, nodes[given], partitioner, 3)
link = domain.topology.original_cell_index
V = fem.functionspace(domain, ("P", args.size, (2,)))
Q = fem.functionspace(domain, ("DG", args.size - 1))
d, phi, v, psi = fem.Function(V), fem.Function(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
S = fem.functionspace(domain, ("DG", args.size - 1, (2,)))
n, q = fem.Function(S), ufl.TestFunction(S)
dx = ufl.Measure("dx", domain, metadata={"quadrature_degree": 2 * args.size})
ds = ufl.Measure("ds", domain)


def on_links(values, function=None):
    """A Function that is linear in each link, from values[link, end]."""
    if function is None:
        function = fem.Function(fem.functionspace(domain, ("DG", 1, values.shape[2:])))
    dofs = function.function_space.dofmap.list
    function.x.array.reshape(-1, *values.shape[2:])[dofs] = values[link]
    return function


def both_ends(values):
    return np.stack([values, values], axis=1)


def along(field):
    return dot(ufl.grad(field), axis)


axis = on_links(both_ends((nodes[ends[:, 1]] - nodes[ends[:, 0]]) / lengths[:, None]))
mass = on_links(both_ends(masses / lengths))

# Stretch and shear are measured in the rotated section. With their force n as an unknown of its
# own, they do not lock, and Newton's method needs fewer steps.
EI, EA = fem.Constant(domain, 1.0), 1e8
cos, sin, tangent = ufl.cos(phi), ufl.sin(phi), axis + along(d)
director = ufl.as_matrix([[cos, sin], [-sin, cos]]) * axis
strain = ufl.as_vector([dot(tangent, director) - 1, dot(tangent, ufl.perp(director))])
energy = (dot(n, strain) + 0.5 * (EI * along(phi) ** 2 - dot(n, n) / EA)) * dx

# The ground pushes up on the ends of the tree, and has no friction. The whole weight dents it by
# 2 mm, and the square keeps the force differentiable. At the start, the standing foot just touches.
x = ufl.SpatialCoordinate(domain)
support = masses.sum() * gravity * ufl.max_value(-(x[1] + d[1]) / 2e-3, 0) ** 2

# The controls: torques at the standing knee and hip, at the swinging hip and knee, and the force.
# Each torque turns the start of one link, and the end of another the other way. A field that takes
# those values at the ends does the work ∫ (field ψ)′, which needs no integral over the joints.
u = fem.Function(fem.functionspace(domain, basix.ufl.real_element(domain.basix_cell(), (5,))))
joints = np.zeros((5, 2, 5))
joints[[1, 2, 3, 4], 0, [0, 1, 2, 3]] = joints[[0, 1, 3], 1, [0, 1, 3]] = -1
joints[2, 0, 2] = 1
grip, foot = fem.Constant(domain, 0.0), on_links(1.0 * (ends == 0))
push = grip * u[4] * foot

forces = mass * (dot(Dt(d, 2), v) + gravity * v[1]) * dx - (support * v[1] + push * v[0]) * ds
moments = (1e-4 * mass * Dt(phi, 2) * psi - along(dot(on_links(joints), u) * psi)) * dx
F = [
    forces + ufl.derivative(energy, d, v),
    moments + ufl.derivative(energy, phi, psi),
    ufl.derivative(energy, n, q),
]

# The error is the one to expect after a short horizon, which damps it. Weighted by the mass, it
# makes each control look after the motion at its own place, and that is stable on flexible links.
target, target_rate = on_links(0 * nodes[ends]), on_links(0 * nodes[ends])
horizon, beta = fem.Constant(domain, args.horizon), fem.Constant(domain, args.beta)
error = d - target + horizon * (Dt(d) - target_rate)
J = 0.5 * mass * dot(error, error) * dx + 0.5 * beta * dot(u, u) * dx


def update(t):
    positions, velocities = pose(t)
    on_links((positions - nodes)[ends], target)
    on_links(velocities[ends], target_rate)
    return target


def integral(form):
    return comm.allreduce(fem.assemble_scalar(form))


slip = fem.form(foot * d[0] * ds)
advance = fem.form(mass / masses.sum() * d[0] * dx)
misfit = fem.form(mass / masses.sum() * dot(d - target, d - target) * dx)


def walk():
    """The results of all steps, from rest. After a slip of 30 cm, only a fall would follow."""
    d.x.array[:], phi.x.array[:], n.x.array[:], u.x.array[:] = 0.0, 0.0, 0.0, 0.0
    time, scheme, results = fem.Constant(domain, 0.0), sand.GeneralizedAlpha(0.0), []
    with sand.SequentialStepper(
        J, F, [d, phi, n], u, time=time, dt=args.dt, scheme=scheme, update=update
    ) as stepper:
        while len(results) < steps and abs(integral(slip)) < 0.3:
            results.append(stepper.step())
    return results


runs = {}
for links, stiffness in (("rigid", 1e6), ("flexible", 100.0)):
    for controls in ("torques", "torques and force"):
        EI.value, grip.value = stiffness, controls != "torques"
        results = runs[f"{links}, {controls}"] = walk()
        report = (
            f"{links}, {controls}: after {results[-1].time:.2f} s the standing foot has moved "
            f"{100 * integral(slip):.2f} cm and the centre of mass {100 * integral(advance):.2f} "
            f"cm; the gait is missed by {100 * integral(misfit) ** 0.5:.2f} cm"
        )
        if comm.rank == 0:
            print(report)

if not args.no_picture:
    # A run that ended early keeps its last pose.
    poses = {
        name: [result.state[0] for result in (run + run[-1:] * steps)[: len(results)]]
        for name, run in runs.items()
    }
    fields = {"gait": update, **poses, "the last one's controls (N m, N)": "control"}
    sand.animate(results, "output/biped.gif", fields=fields, deformation=1)
