"""Iteration counts of the default iterative methods, against the mesh and the regularisation.

python benchmarks/counts.py [--write]
"""

import argparse
from functools import partial

from cases import problems, pulse
from flows import steered_flow
from pages import publish, table
from regions import evolving

import dolfin_sand as sand

BETAS = (1e-2, 1e-6, 1e-8, 1e-10)
KINDS = {
    "dg0": "DG0 control",
    "quadratic_control": "P2 control, P1 state",
    "submesh": "control on a subdomain",
    "neumann": "Neumann control",
    "robin": "Robin control",
    "dirichlet": "Dirichlet control",
    "scalars": "three scalars",
    "h1": "H¹ regularisation",
    "observe_subdomain": "observation on a subdomain",
    "observe_boundary": "observation on an edge",
    "disjoint": "control and observation apart",
    "pure_neumann": "pure Neumann state",
}
STATIONARY = {
    "Poisson": (problems.corner, (64, 256)),
    "convection, ε = 1/1500": (partial(problems.convection, epsilon=1 / 1500), (64, 256)),
    "Stokes": (partial(problems.stokes, flow="cavity"), (12, 48)),
    "Stokes, pressure tracked": (
        partial(problems.stokes, flow="cavity", pressure_weight=1.0),
        (12, 48),
    ),
    "Stokes, control on a subdomain": (partial(steered_flow, "part"), (12, 48)),
    "Stokes, control on a wall": (partial(steered_flow, "wall"), (12, 48)),
    **{label: (partial(problems.variant, kind), (32, 128)) for kind, label in KINDS.items()},
}


def heated(kind, n, beta):
    return evolving(problems.variant(kind, n, beta))


IN_TIME = {
    "heat, backward Euler": (partial(pulse, "heat"), sand.BackwardEuler()),
    "heat, midpoint": (partial(pulse, "heat"), sand.Midpoint()),
    "waves, midpoint": (partial(pulse, "wave"), sand.Midpoint()),
    "heat, Neumann control": (partial(heated, "neumann"), sand.BackwardEuler()),
    "heat, control on a subdomain, midpoint": (partial(heated, "submesh"), sand.Midpoint()),
}


def row(label, sizes, solve):
    results = [[solve(size, beta) for size in sizes] for beta in BETAS]
    names = dict.fromkeys(
        r.method.split(" + ")[1].split()[0].rstrip(",") for pair in results for r in pair
    )
    counts = [", ".join(str(result.linear_iterations) for result in pair) for pair in results]
    return [label, ", ".join(map(str, sizes)), *counts, ", ".join(f"`{name}`" for name in names)]


def stationary(create, n, beta):
    return create(n, beta).solve("iterative")


def in_time(create, scheme, size, beta):
    n, steps = map(int, size.split("×"))
    return create(n, beta).solve(steps, scheme, {"preconditioner": "iterative"})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table into docs/solvers.md")
    rows = [
        row(label, sizes, partial(stationary, create))
        for label, (create, sizes) in STATIONARY.items()
    ]
    rows += [
        row(label, ("16×20", "48×80"), partial(in_time, *kind)) for label, kind in IN_TIME.items()
    ]
    header = ["problem", "cells a side (× time steps): coarse, fine"]
    header += [*(f"β = {beta:.0e}" for beta in BETAS), "method"]
    publish("solvers.md", "counts", table(header, rows), parser.parse_args().write)
