"""Problems drawn at random from what users combine. Nobody has tuned the library on a seed.

Each target is the state of some control, with a step added that no control reaches. The zero
control meets all limits.
"""

import random
from typing import NamedTuple

import basix.ufl
import cases  # noqa: F401
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from field_cases import GAMG, MUMPS, part_of, unknowns
from problems import WORLD, dirichlet, interpolated, side, unit_mesh
from regions import HOLES, distance, perforated
from ufl import div, grad, inner

import dolfin_sand as sand

# The state's unknowns at rest, and in each of the steps in time.
AT_REST, IN_A_STEP, STEPS = 15_000, 2_000, 40
SCHEMES = {
    "backward Euler": sand.BackwardEuler(),
    "midpoint": sand.Midpoint(),
    "generalized-α": sand.GeneralizedAlpha(0.6),
}
CHOICES = {
    "equation": ["heat", "layers", "convection", "reaction", "solid", "Stokes", "Navier–Stokes"],
    "cells": ["triangles", "quadrilaterals", "graded triangles", "graded tetrahedra"],
    "control": ["volume", "part", "wall", "amplitudes", "material"],
    "observed": ["volume", "half", "sensors"],
    "norm": ["L²", "L²", "H¹"],
    "weight": [1e-2, 1e-3, 1e-4, 1e-5, 1e-6],
    "limits": ["none", "none", "control", "state", "control and state", "total"],
    "time": ["at rest"] * 4 + list(SCHEMES),
}


class Draw(NamedTuple):
    equation: str
    cells: str
    control: str
    observed: str
    norm: str
    weight: float
    limits: str
    time: str


def draw(seed):
    generator = random.Random(seed)
    drawn = Draw(**{key: generator.choice(values) for key, values in CHOICES.items()})
    if drawn.control == "material":
        return drawn._replace(norm="H¹", limits="control" if "control" in drawn.limits else "none")
    return drawn._replace(norm="L²") if drawn.control == "amplitudes" else drawn


def mesh_with(vertices, cells):
    if cells.startswith("graded"):
        dimension = 2 + cells.endswith("tetrahedra")
        return perforated(max(3, round(0.8 * vertices ** (1 / dimension))), dimension, grading=2)
    return unit_mesh(max(4, round(vertices**0.5)), cells[:-1])


def peak(function):
    return max(WORLD.allgather(np.abs(function.x.array).max(initial=0.0)))


class Drawn:
    """The problem of a `Draw`, with ``size`` times the usual unknowns."""

    def __init__(self, drawn, size):
        self.drawn, self.in_time = drawn, drawn.time in SCHEMES
        self.is_flow, dimension = "Stokes" in drawn.equation, 2 + ("tetra" in drawn.cells)
        shape = (dimension,) * (self.is_flow or drawn.equation == "solid")
        on_a_vertex = 1 + dimension * 2**dimension if self.is_flow else np.prod(shape)
        dofs = size * (IN_A_STEP if self.in_time else AT_REST)
        domain = self.domain = mesh_with(dofs / on_a_vertex, drawn.cells)
        V = fem.functionspace(domain, ("Lagrange", 1 + self.is_flow, shape))
        self.y, self.v = fem.Function(V), ufl.TestFunction(V)
        self.states = [self.y, unknowns(domain)[1]] if self.is_flow else [self.y]
        self.dx = ufl.dx(domain, degree=4 if self.is_flow else 2)
        self.keywords = {"bcs": [dirichlet(V, where=side(1, 0.0))], "entity_maps": []}
        self.strength = fem.Constant(domain, 1e-3)
        self.F = self._equations(*self._choose_control(shape))
        self.target = self._choose_target()

    def _choose_control(self, shape):
        """Make the control. Returns the source and the coefficient that it gives the equation."""
        kind, domain, self.acting = self.drawn.control, self.domain, self.dx
        direction = ufl.as_vector([1.0, -0.4, 0.2][: shape[0]]) if shape else 1.0
        if kind == "amplitudes":
            real = basix.ufl.real_element(domain.basix_cell(), value_shape=(3,))
            self.u = fem.Function(fem.functionspace(domain, real))
            self.known = np.array([0.9, -1.0, 0.4])[: len(self.u.x.array)]
            x = ufl.SpatialCoordinate(domain)
            waves = sum(self.u[k] * ufl.cos((1 + 2 * k) * x[0] + k * x[1]) for k in range(3))
            return waves * direction, 1.0
        if kind in ("part", "wall"):
            where = ("dx", lambda x: x[1] > 0.6) if kind == "part" else ("ds", side(1, 1.0))
            self.u, self.acting, maps = part_of(domain, *where, shape)
            self.keywords |= maps
        else:
            self.u = unknowns(domain, () if kind == "material" else shape)[1]
        rows = 1 + np.arange(self.u.function_space.value_size)[:, None]
        wavy = interpolated(self.u.function_space, lambda x: np.cos(5 * x[0] + 2 * rows * x[1]))
        self.known = wavy.x.array.copy()
        return (direction, ufl.exp(self.u)) if kind == "material" else (self.u, 1.0)

    def _equations(self, source, coefficient):
        y, v, equation = self.y, self.v, self.drawn.equation
        if equation == "layers":
            cells = fem.functionspace(self.domain, ("DG", 0))
            coefficient *= interpolated(cells, lambda x: np.where(5 * x[0] % 2 < 1, 1e-2, 1e1))
        small = {"convection": 0.02, "Navier–Stokes": 0.05, "solid": 1.0}.get(equation, 0.25)
        flux = grad(y)
        if equation == "solid":
            flux = 2 * ufl.sym(flux) + 2 * div(y) * ufl.Identity(len(y))
        terms = fem.Constant(self.domain, small) * coefficient * inner(flux, grad(v))
        if equation == "convection":
            terms += (y.dx(1) + 0.3 * y.dx(0)) * v
        if equation == "reaction":
            terms += 4 * y**3 * v
        if equation == "Navier–Stokes":
            terms += inner(grad(y) * y, v)
        F = terms * self.dx - self.strength * inner(source, v) * self.acting
        if not self.is_flow:
            return [F]
        p = self.states[1]
        return [F - p * div(v) * self.dx, -div(y) * ufl.TestFunction(p.function_space) * self.dx]

    def _choose_target(self):
        """Also scales the source, so that the known control's state is of order one."""
        self.u.x.array[:] = self.known
        self._solver(self.F, MUMPS).solve()
        self.strength.value *= (0.5 if self.drawn.equation == "Navier–Stokes" else 1) / peak(self.y)
        self._solver(self.F, MUMPS).solve()
        V = self.y.function_space
        step = interpolated(V, lambda x: [(x[0] > 0.5) * x[1]] * V.value_size)
        target, share = self.y.copy(), 0.01 if self.drawn.control == "material" else 0.1
        target.x.array[:] += share * step.x.array
        return target

    def _solver(self, F, options):
        for state in self.states:
            state.x.array[:] = 0.0
        options = {"snes_rtol": 1e-7, "snes_atol": 1e-13, **options}
        return NonlinearProblem(
            *((F, self.states) if self.is_flow else (F[0], self.y)),
            **self.keywords,
            petsc_options_prefix="simulation_",
            petsc_options={**options, "snes_error_if_not_converged": True},
        )

    def simulations(self):
        """The usual ways to find the known control's state."""
        if self.in_time:
            return [self._step_through_time]
        solvers = [MUMPS] if self.is_flow else [MUMPS, {**GAMG, "ksp_type": "gmres"}]
        return [
            lambda options=options: self._solver(self.F, options).solve() for options in solvers
        ]

    def _step_through_time(self):
        """Implicit steps, with one factorisation for all of them if the equation is linear."""
        old, options = fem.Function(self.y.function_space), dict(MUMPS)
        if self.drawn.equation not in ("reaction", "Navier–Stokes"):
            options |= {"snes_type": "ksponly", "snes_lag_jacobian": -2}
            options["snes_lag_jacobian_persists"] = True
        inertia = float(STEPS**self._order) * inner(self.y - old, self.v) * self.dx
        step = self._solver([inertia + self.F[0], *self.F[1:]], options)
        for _ in range(STEPS):
            step.solve()
            old.x.array[:] = self.y.x.array

    @property
    def _order(self):
        return 2 if self.drawn.equation == "solid" else 1

    def _integral(self, form):
        compiled = fem.form(form, entity_maps=self.keywords["entity_maps"])
        return WORLD.allreduce(fem.assemble_scalar(compiled))

    def _misfit(self, difference):
        if self.drawn.observed == "sensors":
            dimension = self.domain.topology.dim
            points = np.random.default_rng(1).uniform(0.05, 0.95, (100, 3))
            clear = np.all([distance(points.T, hole, dimension) > 0.02 for hole in HOLES], axis=0)
            readings = np.zeros((25, *difference.ufl_shape))
            points = points[clear][:25, :dimension]
            return sand.PointMisfit(difference, points, readings, weights=1 / 25)
        seen = self.dx
        if self.drawn.observed == "half":
            seen = part_of(self.domain, "dx", lambda x: x[0] < 0.55)[1]
        return 0.5 * inner(difference, difference) * seen

    def _cost(self):
        u, target = self.u, self.target
        sizes = [self._integral(inner(f, f) * d) for f, d in [(target, self.dx), (u, self.acting)]]
        beta = fem.Constant(self.domain, self.drawn.weight * sizes[0] / sizes[1])
        own = ufl.dx(u.function_space.mesh)
        slopes = [0.05 * beta * inner(grad(u), grad(u)) * own] if self.drawn.norm == "H¹" else []
        return sum(slopes, 0.5 * beta * inner(u, u) * own)

    def optimization(self):
        """A function that builds the problem and solves it. It starts from zero."""
        drawn, u, keywords = self.drawn, self.u, dict(self.keywords)
        time, cost = fem.Constant(self.domain, 0.0), self._cost()
        misfit = self._misfit(self.y - (ufl.sin(2.5 * time) if self.in_time else 1) * self.target)
        box = (-0.6, 0.4) if "control" in drawn.limits else None
        if "state" in drawn.limits:
            ceiling = (None, 0.5 * peak(self.target))
            keywords["state_bounds"] = [ceiling, None] if self.is_flow else ceiling
        if drawn.limits == "total":
            amount = (u[0] if u.ufl_shape else u) * self.acting
            budget = fem.Constant(self.domain, 0.5 * self._integral(amount))
            keywords["constraints"] = [sand.Constraint(amount, budget, budget, total=self.in_time)]
        for function in (u, *self.states):
            function.x.array[:] = 0.0
        F, is_material = self.F, drawn.control == "material"

        def at_rest():
            problem = sand.ControlProblem(
                [misfit, cost], F, self.states, u, control_bounds=box, **keywords
            )
            if is_material:
                problem.forward()
            return problem.solve()

        def in_time():
            moving = [inner(sand.Dt(self.y, self._order), self.v) * self.dx + F[0], *F[1:]]
            keywords.update(time=time, dt=1 / STEPS, num_steps=STEPS, scheme=SCHEMES[drawn.time])
            if is_material:
                keywords.update(parameters=u, parameter_bounds=box, terminal_objective=cost)
                arguments = misfit, moving, self.states, None
            else:
                keywords.update(control_bounds=box)
                arguments = [misfit, cost], moving, self.states, u
            return sand.TransientControlProblem(*arguments, **keywords).solve()

        return in_time if self.in_time else at_rest
