"""Random problems in which rounding matters, and their answers by dense algebra.

Each has one kind of cell and one family of further terms. Any may have its data, its objective and
its equation scaled by up to 1e±12, and its mesh moved by 1e6. The reference works in plain units,
keeps each heavy term apart from the others, and sees each constraint once.
"""

import re
import warnings
from dataclasses import dataclass, field
from types import SimpleNamespace

from mpi4py import MPI

import basix
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from drawn import quadratic_program
from meshes import CELLS, bend, box_mesh, dimension, points_in
from problems import WORLD, interpolated, owned
from ufl import dx, grad, inner

import dolfin_sand as sand

# The cell, and the degree of its map.
MESHES = [(cell, 1) for cell in CELLS] + [("triangle", 2), ("quadrilateral", 2), ("prism", 2)]
FAMILIES = ["plain", "obstacle", "sensors", "sensors at nodes", "logs", "integral", "repeated"]
CELLS_ACROSS = {1: 30, 2: 6, 3: 3}
# The promises: for the optimum and what takes one more solve, and for the variance of each dof.
ACCURACY, OF_DERIVATIVES, OF_VARIANCES = 1e-6, 1e-5, 0.05
# Only a term that is this much stiffer than the rest, which then keeps half of its digits, excuses
# the library from an answer.
HEAVY = 1e8


class Declined(Exception):
    """The library said that rounding keeps it from the answer, and has cause to."""


@dataclass
class Extreme:
    """All in plain units. ``terms`` are heavy: what is read, its datum and its weight."""

    seed: int
    family: str
    cell: str
    degree: int
    offset: float
    units: dict
    beta: float
    options: dict
    terms: list = field(default_factory=list)

    @property
    def description(self):
        units = ", ".join(f"{name} {unit:.0e}" for name, unit in self.units.items())
        weights = " ".join(f"{weight:.0e}" for *_, weight in self.terms)
        mesh = f"{self.cell} of degree {self.degree} at {self.offset:g}"
        return f"{self.family} {weights}; {mesh}; {units}; β {self.beta:.0e}; {self.options}"


def draw(seed, family=None, mesh=None):
    rng = np.random.default_rng([seed, 2])
    family, mesh = family or rng.choice(FAMILIES), mesh or MESHES[rng.integers(len(MESHES))]
    units = {name: 10 ** rng.choice([-12, 12, rng.uniform(-12, 12)]) for name in ("data", "J", "F")}
    offset, beta = rng.choice([0.0, 1e6]), 10 ** rng.uniform(-6, -2)
    options = {"preconditioner": str(rng.choice(["auto", "iterative"]))}
    return Extreme(seed, family, *mesh, offset, units, beta, options)


def statement(drawn, comm, units):
    """The forms that all families share. The same seed gives the same on any communicator."""
    rng, dim = np.random.default_rng(drawn.seed), dimension(drawn.cell)
    # An obstacle needs a straight wall.
    shape = bend if drawn.family != "obstacle" else np.asarray
    domain = box_mesh(
        comm,
        drawn.cell,
        CELLS_ACROSS[dim],
        lambda x: shape(x) + drawn.offset,
        drawn.degree,
        drawn.seed,
    )
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)

    def wave(scale):
        k, phase = rng.uniform(-4, 4, dim), rng.uniform(0, 6)
        return interpolated(V, lambda x: scale * np.sin(k @ (x[:dim] - drawn.offset) + phase))

    target, source, window = wave(units["data"]), wave(units["data"]), wave(1.0)
    of_J, of_F, beta = (
        fem.Constant(domain, float(c)) for c in (units["J"], units["F"], drawn.beta)
    )
    wall = fem.locate_dofs_geometrical(V, lambda x: x[0] - drawn.offset < 0.1)
    return SimpleNamespace(
        V=V,
        y=y,
        u=u,
        beta=beta,
        target=target,
        source=source,
        window=window,
        wall=wall,
        J=of_J * 0.5 * ((y - target) ** 2 + beta * u**2) * dx(degree=4),
        F=of_F * (inner(grad(y), grad(v)) - (u + source) * v) * dx(degree=4),
        # The only quantity, so that few forms are compiled.
        moment=lambda f, factor=1.0: fem.Constant(domain, factor) * window * f * dx(degree=4),
    )


class Reference:
    """The problem as min ½|Au − b|² + ½ Σ w (g·u − d)², on one rank."""

    def __init__(self, drawn):
        self.twin = twin = statement(drawn, MPI.COMM_SELF, dict.fromkeys(drawn.units, 1.0))
        w, v = ufl.TrialFunction(twin.V), ufl.TestFunction(twin.V)
        forms = fem.form([w * v * dx(degree=4), inner(grad(w), grad(v)) * dx(degree=4)])
        self.M, K = (fem.assemble_matrix(form).to_dense() for form in forms)
        self.moment = self.M @ twin.window.x.array
        self.free = np.delete(np.arange(len(K)), twin.wall)
        self.S = np.zeros_like(K)
        self.S[self.free] = np.linalg.solve(K[np.ix_(self.free, self.free)], self.M[self.free])
        self.idle, root = self.S @ twin.source.x.array, scipy.linalg.cholesky(self.M)
        self.A = np.vstack([root @ self.S, drawn.beta**0.5 * root])
        self.b = np.append(root @ (twin.target.x.array - self.idle), 0 * self.idle)
        self.X = twin.V.tabulate_dof_coordinates()

    def solve(self, terms=(), rows=None, limits=None):
        """The control, J and the covariance, with rows · u ≥ limits. A weight may be infinite.

        Each term's weighted misfit is an unknown of its own, which an equation ties to u.
        """
        n, G = len(self.M), np.reshape([row for row, *_ in terms], (-1, len(self.M)))
        data, weights = (np.array([term[i] for term in terms]) for i in (1, 2))
        orthogonal, root = np.linalg.qr(self.A)
        to_control, centre = np.linalg.inv(root), orthogonal.T @ self.b
        ties = np.hstack([G @ to_control, -np.diag(weights**-0.5)])
        lengths = np.linalg.norm(ties, axis=1)
        Z, inverse = np.eye(ties.shape[1]), ties.T
        if len(terms):
            Z, inverse = (
                f(ties / lengths[:, None]) for f in (scipy.linalg.null_space, np.linalg.pinv)
            )
        z = inverse @ ((data - G @ to_control @ centre) / lengths)
        moves = to_control @ Z[:n]
        if rows is not None:
            gaps = limits - rows @ to_control @ (centre + z[:n])
            z = z + Z @ quadratic_program(np.eye(Z.shape[1]), 0 * Z[0], rows @ moves, gaps)
        u = to_control @ (centre + z[:n])
        return u, 0.5 * (np.sum((self.A @ u - self.b) ** 2) + z[n:] @ z[n:]), moves @ moves.T

    def in_order(self, function):
        """The dofs of all ranks, numbered as here."""
        places = function.function_space.tabulate_dof_coordinates()[: len(owned(function))]
        places, values = (np.concatenate(WORLD.allgather(a)) for a in (places, owned(function)))
        return values[np.linalg.norm(self.X[:, None] - places, axis=2).argmin(axis=1)]

    def distance(self, found, expected):
        error, size = (part @ self.M @ part for part in (found - expected, expected))
        return (error / size) ** 0.5


def sensors(reference, rng, at_nodes):
    """Points at or beside three free nodes, and the rows that read a Function there."""
    V, rows, points = reference.twin.V, np.zeros((3, len(reference.M))), []
    vertices = basix.geometry(V.mesh.basix_cell())
    for row, node in zip(rows, rng.choice(reference.free, 3, replace=False), strict=True):
        cell, corner = np.argwhere(V.dofmap.list == node)[0]
        share = 0.0 if at_nodes else rng.uniform(0.02, 0.4)
        place = (1 - share) * vertices[[corner]] + share * rng.dirichlet(
            np.ones(len(vertices))
        ) @ vertices
        row[V.dofmap.list[cell]] = V.element.basix_element.tabulate(0, place).ravel()
        points.append(points_in(V.mesh, place)[cell, 0])
    return np.array(points), rows


def further_terms(drawn, case, reference):
    """The family's part of J, its keywords and its inequalities. It fills ``drawn.terms``."""
    rng, family = np.random.default_rng([drawn.seed, 3]), drawn.family
    unit, of_J, best = drawn.units["data"], drawn.units["J"], reference.solve()[0]
    weights = 10 ** rng.permutation([min(15, rng.uniform(0, 18)), rng.uniform(0, 8), 0])
    moment = reference.moment
    if family in ("sensors", "sensors at nodes", "logs"):
        points, rows = sensors(reference, rng, family == "sensors at nodes")
        data, of_control = rng.choice([0, 1, 1]) * rng.uniform(-1, 1, 3), family == "logs"
        read = (rows, data) if of_control else (rows @ reference.S, data - rows @ reference.idle)
        drawn.terms = list(zip(*read, weights, strict=True))
        field = case.u if of_control else case.y
        return [sand.PointMisfit(field, points, unit * data, weights=of_J * weights)], {}, ()
    if family == "integral":
        datum, weight = rng.uniform(-1, 1), weights.max()
        drawn.terms = [(moment @ reference.S, datum - moment @ reference.idle, weight)]
        factor, datum = (fem.Constant(case.V.mesh, c) for c in (0.5 * of_J * weight, unit * datum))
        return [factor * (sand.Integral(case.moment(case.y)) - datum) ** 2], {}, ()
    if family == "repeated":
        limit, equal = (
            moment @ best + rng.uniform(-0.3, 1) * abs(moment) @ abs(best),
            rng.random() < 0.5,
        )
        constraints = []
        for factor in (1.0, *rng.choice([1.0, -1.0, 3.0, 1e6, -1e-6], rng.integers(1, 3))):
            sides = sorted([factor * unit * limit, factor * unit * (limit if equal else np.inf)])
            constraints.append(sand.Constraint(case.moment(case.u, factor), *sides))
        drawn.terms = [(moment, limit, np.inf)] * equal
        return [], {"constraints": constraints}, () if equal else (moment[None], np.array([limit]))
    if family == "obstacle":
        height = rng.uniform(0.1, 1)

        def obstacle(x):
            # On the wall it is sin(π), which is not quite zero.
            distance = x[0] - drawn.offset
            return height * np.sin(np.pi * (1 - distance * (distance >= 0.1)))

        floor = (obstacle(reference.X.T) - reference.idle)[reference.free]
        bound = interpolated(case.V, lambda x: unit * obstacle(x))
        return [], {"state_bounds": (bound, None)}, (reference.S[reference.free], floor)
    return [], {}, ()


def check(drawn):
    """Require each answer to be right, or the library to say that rounding prevents it."""
    case, reference = statement(drawn, WORLD, drawn.units), Reference(drawn)
    more, keywords, inequalities = further_terms(drawn, case, reference)
    bcs = [fem.dirichletbc(fem.Function(case.V), case.wall)]
    keywords |= {"bcs": bcs, "petsc_options": drawn.options}
    with (
        warnings.catch_warnings(record=True) as said,
        sand.ControlProblem([case.J, *more], case.F, case.y, case.u, **keywords) as problem,
    ):
        warnings.simplefilter("always", sand.SandWarning)
        try:
            for name, error, promise in errors(drawn, case, problem, reference, inequalities):
                # A warning states its figure to one digit, as an estimate.
                stated = [re.findall(r"accuracy .* about (\de.\d+)", str(w.message)) for w in said]
                allowed = max(
                    [promise, *(10 * float(figure) for (figure,) in filter(None, stated))]
                )
                assert error <= allowed, f"the {name} is off by {error:.1e}"
            if said:
                raise said[0].message
        except (sand.ConvergenceError, sand.SandWarning) as error:
            rest = reference.solve()[2]
            heavy = any(HEAVY < w * (row @ rest @ row) < np.inf for row, _, w in drawn.terms)
            if heavy and "rounding" in str(error).lower():
                raise Declined(str(error)) from error
            raise


def errors(drawn, case, problem, reference, inequalities):
    """For each answer in turn: its name, its relative error, and what is promised."""
    control, objective, covariance = reference.solve(drawn.terms, *inequalities)
    unit, of_J, result = drawn.units["data"], drawn.units["J"], problem.solve()
    yield "control", reference.distance(reference.in_order(case.u) / unit, control), ACCURACY
    yield "objective", abs(result.objective / (of_J * unit**2 * objective) - 1), ACCURACY
    if inequalities:
        return
    found = reference.in_order(problem.sensitivity(case.beta).control) / unit
    yield (
        "sensitivity",
        reference.distance(found, -covariance @ reference.M @ control),
        OF_DERIVATIVES,
    )
    posterior, row = problem.posterior(), reference.M.sum(axis=0)
    found = of_J * posterior.variance_of(case.u * dx(degree=4))
    yield "variance of the total", abs(found / (row @ covariance @ row) - 1), OF_DERIVATIVES
    found = of_J * reference.in_order(posterior.variance())
    yield "variance", np.abs(found / covariance.diagonal() - 1).max(), OF_VARIANCES
