"""Stokes flow that is controlled on a part of the domain, or on a wall."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from evolutions import Evolving
from problems import Case, dirichlet, facets, interpolated, measure, side, tracking, unit_mesh
from ufl import div, dx, grad, inner

import dolfin_sand as sand


def steered_flow(where, n, beta, dimension=2, enclosed=False):
    """Taylor–Hood, observed everywhere. ``where`` is part or wall."""
    domain = unit_mesh(n, "triangle" if dimension == 2 else "tetrahedron")
    V = fem.functionspace(domain, ("Lagrange", 2, (dimension,)))
    Q = fem.functionspace(domain, ("Lagrange", 1))
    (y, v), (p, q) = ((fem.Function(space), ufl.TestFunction(space)) for space in (V, Q))
    if where == "part":
        found = mesh.locate_entities(domain, dimension, lambda x: (x[:2] > 0.499).all(axis=0))
    else:
        found = facets(domain, side(0, 1.0))
    acting = measure(domain, "dx" if where == "part" else "ds", found)
    part, entity_map = mesh.create_submesh(domain, dimension - (where == "wall"), found)[:2]
    u = fem.Function(fem.functionspace(part, ("Lagrange", 1, (dimension,))))
    target = interpolated(V, lambda x: np.outer(1 + np.arange(dimension), x[0] * np.sin(3 * x[1])))
    beta = fem.Constant(domain, beta)
    momentum = (inner(grad(y), grad(v)) - p * div(v)) * dx - inner(u, v) * acting
    walls = dirichlet(V) if enclosed else dirichlet(V, where=lambda x: x[0] * x[1] < 1e-9)
    keywords = {"bcs": [walls], "entity_maps": [entity_map]}
    J = tracking(y, target, u, beta, dx(domain), acting)
    return Case(J, [momentum, -q * div(y) * dx], [y, p], u, keywords, beta, target)


class UnsteadyFlow(Evolving):
    """A `steered_flow` with inertia, from rest."""

    def __init__(self, case):
        y, (momentum, continuity) = case.y[0], case.F
        inertia = inner(sand.Dt(y), ufl.TestFunction(y.function_space)) * dx
        keywords = {**case.keywords, "time": fem.Constant(y.function_space.mesh, 0.0)}
        super().__init__(case.J, [inertia + momentum, continuity], y, case.u, keywords, case.beta)
        self.states = case.y

    def create(self, kind, options, keywords):
        for function in (*self.states, self.u):
            function.x.array[:] = 0.0
        self.keywords["time"].value = 0.0
        keywords = {**self.keywords, **keywords}
        return kind(self.J, self.F, self.states, self.u, petsc_options=options, **keywords)
