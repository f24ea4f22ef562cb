"""Small dense nonlinear programs with known optima, to test the optimiser without finite elements.

The numbered problems, with their starts and optimal values, are from W. Hock and K. Schittkowski,
*Test Examples for Nonlinear Programming Codes* (Springer, 1981). Indices count from 0 here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import inf

import numpy as np


@dataclass(frozen=True)
class Program:
    """Minimise `objective(x)`, where x is a list.

    Attributes:
        optimum: The optimal value.
        equations: k functions that must vanish. They can be solved for the first k variables, with
            a regular Jacobian at the start and at the solution, and so can be a state equation.
        constraints: The other conditions, each as (function, lower, upper).
        bounds: The lower and the upper limits of x.
    """

    name: str
    objective: Callable
    start: Sequence[float]
    optimum: float
    equations: Sequence[Callable] | None = None
    constraints: Sequence[tuple[Callable, float, float]] = ()
    bounds: tuple[Sequence[float], Sequence[float]] | None = None


class Jet:
    """A value with its gradient and Hessian, which arithmetic carries forward."""

    __array_ufunc__ = None  # NumPy's scalars then leave the operation to this class.

    def __init__(self, value, gradient, hessian):
        self.value, self.gradient, self.hessian = np.float64(value), gradient, hessian

    def chain(self, value, slope, curvature):
        """f(self), from f, f' and f'' at this value."""
        return Jet(
            value,
            slope * self.gradient,
            slope * self.hessian + curvature * np.outer(self.gradient, self.gradient),
        )

    def __add__(self, other):
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.gradient, self.hessian)
        return Jet(
            self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian
        )

    def __mul__(self, other):
        if not isinstance(other, Jet):
            return Jet(self.value * other, self.gradient * other, self.hessian * other)
        cross = np.outer(self.gradient, other.gradient)
        return Jet(
            self.value * other.value,
            self.value * other.gradient + other.value * self.gradient,
            self.value * other.hessian + other.value * self.hessian + cross + cross.T,
        )

    def __pow__(self, p):
        if p == 1:  # The general rule would multiply zero by infinity at the origin.
            return self
        return self.chain(
            self.value**p, p * self.value ** (p - 1), p * (p - 1) * self.value ** (p - 2)
        )

    def __neg__(self):
        return self * -1.0

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __truediv__(self, other):
        return self * other**-1.0

    def __rtruediv__(self, other):
        return self**-1.0 * other

    __radd__, __rmul__ = __add__, __mul__


def _elementary(function, slope, curvature):
    def apply(x):
        return (
            x.chain(function(x.value), slope(x.value), curvature(x.value))
            if isinstance(x, Jet)
            else function(x)
        )

    return apply


exp = _elementary(np.exp, np.exp, np.exp)
log = _elementary(np.log, lambda t: 1 / t, lambda t: -1 / t**2)
sin = _elementary(np.sin, np.cos, lambda t: -np.sin(t))
cos = _elementary(np.cos, lambda t: -np.sin(t), lambda t: -np.cos(t))
sqrt = _elementary(np.sqrt, lambda t: 0.5 / np.sqrt(t), lambda t: -0.25 / t**1.5)


def derivatives(function, x):
    """The value, gradient and Hessian at x. All are NaN where the value is not finite."""
    n = len(x)
    flat = np.zeros((n, n))
    with np.errstate(all="ignore"):
        jet = Jet(0, np.zeros(n), flat) + function(
            [Jet(t, unit, flat) for t, unit in zip(x, np.eye(n), strict=True)]
        )
    if not np.isfinite(jet.value):
        return np.nan, np.full(n, np.nan), np.full((n, n), np.nan)
    return float(jet.value), jet.gradient.copy(), jet.hessian.copy()


def _zero(*functions):
    return tuple((function, 0.0, 0.0) for function in functions)


def _nonnegative(*functions):
    return tuple((function, 0.0, inf) for function in functions)


def _box(n, lower, upper=inf):
    return [lower] * n, [upper] * n


def _squares(x):
    return sum(t**2 for t in x)


def _rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


ROOT2 = 2**0.5

PROGRAMS = [
    Program("hs1", _rosenbrock, [-2, 1], 0.0, bounds=([-inf, -1.5], [inf, inf])),
    Program(
        "hs3",
        lambda x: x[1] + 1e-5 * (x[1] - x[0]) ** 2,
        [10, 1],
        0.0,
        bounds=([-inf, 0], [inf, inf]),
    ),
    Program(
        "hs4",
        lambda x: (x[0] + 1) ** 3 / 3 + x[1],
        [1.125, 0.125],
        8 / 3,
        bounds=([1, 0], [inf, inf]),
    ),
    Program(
        "hs5",
        lambda x: sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1,
        [0, 0],
        -(3**0.5) / 2 - np.pi / 3,
        bounds=([-1.5, -3], [4, 3]),
    ),
    Program(
        "hs6",
        lambda x: (1 - x[0]) ** 2,
        [-1.2, 1],
        0.0,
        constraints=_zero(lambda x: 10 * (x[1] - x[0] ** 2)),
    ),
    Program(
        "hs7",
        lambda x: log(1 + x[0] ** 2) - x[1],
        [2, 2],
        -(3**0.5),
        constraints=_zero(lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4),
    ),
    Program(
        "hs10",
        lambda x: x[0] - x[1],
        [-10, 10],
        -1.0,
        constraints=_nonnegative(lambda x: -3 * x[0] ** 2 + 2 * x[0] * x[1] - x[1] ** 2 + 1),
    ),
    Program(
        "hs11",
        lambda x: (x[0] - 5) ** 2 + x[1] ** 2 - 25,
        [4.9, 0.1],
        -8.498464223,
        constraints=_nonnegative(lambda x: x[1] - x[0] ** 2),
    ),
    Program(
        "hs12",
        lambda x: 0.5 * x[0] ** 2 + x[1] ** 2 - x[0] * x[1] - 7 * x[0] - 7 * x[1],
        [0, 0],
        -30.0,
        constraints=[(lambda x: 4 * x[0] ** 2 + x[1] ** 2, -inf, 25)],
    ),
    Program(
        "hs14",
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        [2, 2],
        9 - 2.875 * 7**0.5,
        equations=[lambda x: x[0] - 2 * x[1] + 1],
        constraints=[(lambda x: x[0] ** 2 / 4 + x[1] ** 2, -inf, 1)],
    ),
    Program(
        "hs15",
        _rosenbrock,
        [-2, 1],
        306.5,
        bounds=([-inf, -inf], [0.5, inf]),
        constraints=_nonnegative(lambda x: x[0] * x[1] - 1, lambda x: x[0] + x[1] ** 2),
    ),
    Program(
        "hs18",
        lambda x: 0.01 * x[0] ** 2 + x[1] ** 2,
        [2, 2],
        5.0,
        bounds=([2, 0], [50, 50]),
        constraints=[(lambda x: x[0] * x[1], 25, inf), (_squares, 25, inf)],
    ),
    Program(
        "hs21",
        lambda x: 0.01 * x[0] ** 2 + x[1] ** 2 - 100,
        [-1, -1],
        -99.96,
        bounds=([2, -50], [50, 50]),
        constraints=[(lambda x: 10 * x[0] - x[1], 10, inf)],
    ),
    Program(
        "hs22",
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        [2, 2],
        1.0,
        constraints=[(sum, -inf, 2), (lambda x: x[1] - x[0] ** 2, 0, inf)],
    ),
    Program(
        "hs23",
        _squares,
        [3, 1],
        2.0,
        bounds=_box(2, -50, 50),
        constraints=[
            (sum, 1, inf),
            (_squares, 1, inf),
            (lambda x: 9 * x[0] ** 2 + x[1] ** 2, 9, inf),
            *_nonnegative(lambda x: x[0] ** 2 - x[1], lambda x: x[1] ** 2 - x[0]),
        ],
    ),
    Program(
        "hs26",
        lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4,
        [-2.6, 2, 2],
        0.0,
        equations=[lambda x: (1 + x[1] ** 2) * x[0] + x[2] ** 4 - 3],
    ),
    Program(
        "hs27",
        lambda x: 0.01 * (x[0] - 1) ** 2 + (x[1] - x[0] ** 2) ** 2,
        [2, 2, 2],
        0.04,
        equations=[lambda x: x[0] + x[2] ** 2 + 1],
    ),
    Program(
        "hs28",
        lambda x: (x[0] + x[1]) ** 2 + (x[1] + x[2]) ** 2,
        [-4, 1, 1],
        0.0,
        equations=[lambda x: x[0] + 2 * x[1] + 3 * x[2] - 1],
    ),
    Program(
        "hs29",
        lambda x: -x[0] * x[1] * x[2],
        [1, 1, 1],
        -16 * ROOT2,
        constraints=[(lambda x: x[0] ** 2 + 2 * x[1] ** 2 + 4 * x[2] ** 2, -inf, 48)],
    ),
    Program(
        "hs32",
        lambda x: (x[0] + 3 * x[1] + x[2]) ** 2 + 4 * (x[0] - x[1]) ** 2,
        [0.1, 0.7, 0.2],
        1.0,
        equations=[lambda x: 1 - sum(x)],
        constraints=[(lambda x: 6 * x[1] + 4 * x[2] - x[0] ** 3, 3, inf)],
        bounds=_box(3, 0),
    ),
    Program(
        "hs35",
        lambda x: (
            9
            - 8 * x[0]
            - 6 * x[1]
            - 4 * x[2]
            + 2 * x[0] ** 2
            + 2 * x[1] ** 2
            + x[2] ** 2
            + 2 * x[0] * (x[1] + x[2])
        ),
        [0.5, 0.5, 0.5],
        1 / 9,
        constraints=[(lambda x: x[0] + x[1] + 2 * x[2], -inf, 3)],
        bounds=_box(3, 0),
    ),
    Program(
        "hs38",
        lambda x: (
            _rosenbrock(x)
            + 90 * (x[3] - x[2] ** 2) ** 2
            + (1 - x[2]) ** 2
            + 10.1 * ((x[1] - 1) ** 2 + (x[3] - 1) ** 2)
            + 19.8 * (x[1] - 1) * (x[3] - 1)
        ),
        [-3, -1, -3, -1],
        0.0,
        bounds=_box(4, -10, 10),
    ),
    Program(
        "hs39",
        lambda x: -x[0],
        [2, 2, 2, 2],
        -1.0,
        constraints=_zero(
            lambda x: x[1] - x[0] ** 3 - x[2] ** 2, lambda x: x[0] ** 2 - x[1] - x[3] ** 2
        ),
    ),
    Program(
        "hs40",
        lambda x: -x[0] * x[1] * x[2] * x[3],
        [0.8] * 4,
        -0.25,
        equations=[
            lambda x: x[0] ** 3 + x[1] ** 2 - 1,
            lambda x: x[0] ** 2 * x[3] - x[2],
            lambda x: x[3] ** 2 - x[1],
        ],
    ),
    Program(
        "hs42",
        lambda x: _squares(t - k for k, t in enumerate(x, 1)),
        [1] * 4,
        28 - 10 * ROOT2,
        equations=[lambda x: x[0] - 2],
        constraints=[(lambda x: x[2] ** 2 + x[3] ** 2, 2, 2)],
    ),
    Program(
        "hs43",
        lambda x: _squares(x) + x[2] ** 2 - 5 * x[0] - 5 * x[1] - 21 * x[2] + 7 * x[3],
        [0] * 4,
        -44.0,
        constraints=[
            (lambda x: _squares(x) + x[0] - x[1] + x[2] - x[3], -inf, 8),
            (lambda x: _squares(x) + x[1] ** 2 + x[3] ** 2 - x[0] - x[3], -inf, 10),
            (lambda x: _squares(x[:3]) + x[0] ** 2 + 2 * x[0] - x[1] - x[3], -inf, 5),
        ],
    ),
    Program(
        "hs48",
        lambda x: (x[0] - 1) ** 2 + (x[1] - x[2]) ** 2 + (x[3] - x[4]) ** 2,
        [3, 5, -3, 2, -2],
        0.0,
        constraints=[(sum, 5, 5), (lambda x: x[2] - 2 * (x[3] + x[4]), -3, -3)],
    ),
    Program(
        "hs63",
        lambda x: 1000 - _squares(x) - x[1] ** 2 - x[0] * (x[1] + x[2]),
        [2, 2, 2],
        961.7151721,
        constraints=[(lambda x: 8 * x[0] + 14 * x[1] + 7 * x[2], 56, 56), (_squares, 25, 25)],
        bounds=_box(3, 0),
    ),
    Program(
        "hs64",
        lambda x: 5 * x[0] + 50000 / x[0] + 20 * x[1] + 72000 / x[1] + 10 * x[2] + 144000 / x[2],
        [1, 1, 1],
        6299.842428,
        constraints=[(lambda x: 4 / x[0] + 32 / x[1] + 120 / x[2], -inf, 1)],
        bounds=_box(3, 1e-5),
    ),
    Program(
        "hs65",
        lambda x: (x[0] - x[1]) ** 2 + (x[0] + x[1] - 10) ** 2 / 9 + (x[2] - 5) ** 2,
        [-5, 5, 0],
        0.9535288567,
        constraints=[(_squares, -inf, 48)],
        bounds=([-4.5, -4.5, -5], [4.5, 4.5, 5]),
    ),
    Program(
        "hs71",
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        [1, 5, 5, 1],
        17.0140173,
        constraints=[(lambda x: x[0] * x[1] * x[2] * x[3], 25, inf), (_squares, 40, 40)],
        bounds=_box(4, 1, 5),
    ),
    Program(
        "hs76",
        lambda x: (
            x[0] ** 2
            + 0.5 * x[1] ** 2
            + x[2] ** 2
            + 0.5 * x[3] ** 2
            - x[0] * x[2]
            + x[2] * x[3]
            - x[0]
            - 3 * x[1]
            + x[2]
            - x[3]
        ),
        [0.5] * 4,
        -103 / 22,
        bounds=_box(4, 0),
        constraints=[
            (lambda x: sum(x) + x[1], -inf, 5),
            (lambda x: 3 * x[0] + x[1] + 2 * x[2] - x[3], -inf, 4),
            (lambda x: x[1] + 4 * x[2], 1.5, inf),
        ],
    ),
    Program(
        "hs77",
        lambda x: (
            (x[0] - 1) ** 2
            + (x[0] - x[1]) ** 2
            + (x[2] - 1) ** 2
            + (x[3] - 1) ** 4
            + (x[4] - 1) ** 6
        ),
        [2] * 5,
        0.24150513,
        equations=[
            lambda x: x[0] ** 2 * x[3] + sin(x[3] - x[4]) - 2 * ROOT2,
            lambda x: x[1] + x[2] ** 4 * x[3] ** 2 - 8 - ROOT2,
        ],
    ),
    Program(
        "hs78",
        lambda x: x[0] * x[1] * x[2] * x[3] * x[4],
        [-2, 1.5, 2, -1, -1],
        -2.91970041,
        constraints=_zero(
            lambda x: _squares(x) - 10,
            lambda x: x[1] * x[2] - 5 * x[3] * x[4],
            lambda x: x[0] ** 3 + x[1] ** 3 + 1,
        ),
    ),
    Program(
        "hs79",
        lambda x: (
            (x[0] - 1) ** 2
            + (x[0] - x[1]) ** 2
            + (x[1] - x[2]) ** 2
            + (x[2] - x[3]) ** 4
            + (x[3] - x[4]) ** 4
        ),
        [2] * 5,
        0.0787768209,
        equations=[
            lambda x: x[0] + x[1] ** 2 + x[2] ** 3 - 2 - 3 * ROOT2,
            lambda x: x[1] - x[2] ** 2 + x[3] + 2 - 2 * ROOT2,
            lambda x: x[0] * x[4] - 2,
        ],
    ),
    Program(
        "hs100",
        lambda x: (
            (x[0] - 10) ** 2
            + 5 * (x[1] - 12) ** 2
            + x[2] ** 4
            + 3 * (x[3] - 11) ** 2
            + 10 * x[4] ** 6
            + 7 * x[5] ** 2
            + x[6] ** 4
            - 4 * x[5] * x[6]
            - 10 * x[5]
            - 8 * x[6]
        ),
        [1, 2, 0, 4, 0, 1, 1],
        680.6300573,
        constraints=[
            (lambda x: 2 * x[0] ** 2 + 3 * x[1] ** 4 + x[2] + 4 * x[3] ** 2 + 5 * x[4], -inf, 127),
            (lambda x: 7 * x[0] + 3 * x[1] + 10 * x[2] ** 2 + x[3] - x[4], -inf, 282),
            (lambda x: 23 * x[0] + x[1] ** 2 + 6 * x[5] ** 2 - 8 * x[6], -inf, 196),
            (
                lambda x: (
                    4 * x[0] ** 2
                    + x[1] ** 2
                    - 3 * x[0] * x[1]
                    + 2 * x[2] ** 2
                    + 5 * x[5]
                    - 11 * x[6]
                ),
                -inf,
                0,
            ),
        ],
    ),
]

# Wächter and Biegler (2000). Steps that satisfy the linearised equalities and stay inside the
# bounds never become feasible from this start. The solution is (1, 0, 1/2).
WAECHTER_BIEGLER = Program(
    "waechter_biegler",
    lambda x: x[0],
    [-2, 3, 1],
    1.0,
    constraints=_zero(lambda x: x[0] ** 2 - x[1] - 1, lambda x: x[0] - x[2] - 0.5),
    bounds=([-inf, 0, 0], [inf] * 3),
)

# Powell (1986). From the circle, Newton's step raises both the objective and the infeasibility,
# however near the solution (1, 0) it starts.
MARATOS = Program(
    "maratos",
    lambda x: 2 * (_squares(x) - 1) - x[0],
    [np.cos(0.1), np.sin(0.1)],
    -1.0,
    constraints=[(_squares, 1, 1)],
)


def scipy_solution(program):
    """The point that SciPy's SLSQP reaches from the program's start."""
    from scipy.optimize import Bounds, NonlinearConstraint, minimize

    def part(function, order):
        return lambda x: derivatives(function, x)[order]

    rows = [*_zero(*program.equations or ()), *program.constraints]
    return minimize(
        part(program.objective, 0),
        np.array(program.start, dtype=float),
        jac=part(program.objective, 1),
        method="SLSQP",
        bounds=program.bounds and Bounds(*program.bounds),
        constraints=[
            NonlinearConstraint(part(f, 0), lower, upper, jac=part(f, 1))
            for f, lower, upper in rows
        ],
        options={"ftol": 1e-13, "maxiter": 500},
    ).x


def _affine(row, centre):
    return lambda x: sum(a * (t - c) for a, t, c in zip(row, x, centre, strict=True))


def _quadratic(matrix, centre):
    """|matrix (x - centre)|² / 2."""
    rows = [_affine(row, centre) for row in matrix]
    return lambda x: 0.5 * _squares(row(x) for row in rows)


def _log_sum_exp(matrix, centre):
    """With each exponent's negative too, so that the minimum exists."""
    rows = [_affine(row, centre) for row in matrix]
    return lambda x: log(sum(exp(t) + exp(-t) for t in (row(x) for row in rows)))


def _scaled(factor, function, lower, upper):
    return (lambda x: factor * function(x)), factor * lower, factor * upper


def random_convex(seed):
    """A strictly convex program in 3 to 8 variables. Some rows are repeated, or scaled by 1e±6."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 9))
    inside = rng.normal(size=n)  # It meets the equalities, and all else strictly.

    def limits(size=None):
        return np.where(rng.random(size) < 0.6, rng.uniform(0.1, 1.5, size), inf)

    kind = _quadratic if rng.random() < 0.5 else _log_sum_exp
    objective = kind(
        np.vstack([rng.normal(size=(n, n)) / n**0.5, 0.5 * np.eye(n)]),
        inside + 2 * rng.normal(size=n),
    )
    rows = [
        *_zero(*(_affine(rng.normal(size=n), inside) for _ in range(rng.integers(0, n // 2 + 1))))
    ]
    for _ in range(rng.integers(1, 4)):
        rows.append((_affine(rng.normal(size=n), inside), -float(limits()), rng.uniform(0.1, 1.5)))
    for _ in range(rng.integers(0, 3)):
        ellipsoid = _quadratic(rng.normal(size=(n, n)) / n**0.5, inside + 0.5 * rng.normal(size=n))
        rows.append((ellipsoid, -inf, float(ellipsoid(inside)) + rng.uniform(0.1, 1.5)))
    bounds = (inside - limits(n)).tolist(), (inside + limits(n)).tolist()
    start = (inside + 2 * rng.normal(size=n)).tolist()

    # SciPy gets the easy statement of the same problem, and a feasible start.
    plain = Program(
        f"random_convex_{seed}", objective, inside, np.nan, constraints=rows, bounds=bounds
    )
    optimum = float(objective(scipy_solution(plain)))
    repeated = rows + [row for row in rows if rng.random() < 0.2]
    scaled = [_scaled(rng.choice([1e-6, 1.0, 1e6], p=[0.15, 0.7, 0.15]), *row) for row in repeated]
    return replace(plain, start=start, optimum=optimum, constraints=scaled)
