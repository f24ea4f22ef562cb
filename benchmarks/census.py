"""Prices one drawn problem in simulations, and prints JSON; or tabulates many, for docs/speed.md.

    python benchmarks/census.py SEED [SIZE]

A tiny run first fills the form cache. SIZE multiplies the unknowns.
"""

import json
import math
import signal
import sys
from contextlib import suppress
from functools import cache
from statistics import median

from petsc4py import PETSc

from census_cases import SCHEMES, Drawn, draw
from field import figures, timed
from launch import python
from pages import DOCS, settings, table

import dolfin_sand as sand

# A solve that takes more simulations, or more seconds for each unit of size, counts as no answer.
MOST_SIMULATIONS, MOST_SECONDS = 200, 60
SECONDS_TO_COMPILE = 5


def within(seconds, run):
    """What `timed` gives, or None if the solve fails or takes more than so much processor time."""

    def stop(*_):
        raise TimeoutError

    signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        with suppress(TimeoutError, sand.ConvergenceError):
            return timed(run)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def fastest_simulation(problem):
    """Its seconds. GAMG does not converge on every equation."""
    seconds = []
    for simulate in problem.simulations():
        with suppress(PETSc.Error):
            seconds.append(timed(simulate)[0])
    return min(seconds)


def price(seed, size):
    tiny = Drawn(draw(seed), 0.01)
    fastest_simulation(tiny)
    within(SECONDS_TO_COMPILE, tiny.optimization())
    problem = Drawn(draw(seed), size)
    simulation = fastest_simulation(problem)
    found = within(min(MOST_SIMULATIONS * simulation, MOST_SECONDS * size), problem.optimization())
    return {"simulation": simulation, **(figures(*found) if found else {"seconds": math.inf})}


@cache
def prices():
    """By seed, in simulations; infinite where there was no answer."""
    found = {}
    for seed in range(settings.draws):
        done = python("benchmarks/census.py", seed, 1 / settings.shrink**2)
        run = json.loads(done.stdout.splitlines()[-1])
        found[seed] = run["seconds"] / run["simulation"]
        print(seed, *draw(seed), f"{found[seed]:.1f}", sep=", ", flush=True)
    return found


def groups():
    def of(wanted):
        return sorted(price for seed, price in prices().items() if wanted(draw(seed)))

    return {
        "at rest": of(lambda drawn: drawn.time not in SCHEMES),
        "in time": of(lambda drawn: drawn.time in SCHEMES),
        "without limits": of(lambda drawn: drawn.limits == "none"),
        "with limits": of(lambda drawn: drawn.limits != "none"),
        "all": of(lambda _: True),
    }


def in_words(price):
    return f"{price:.0f}" if price < math.inf else "no answer"


def census():
    rows = [
        [name, len(found), sum(price < math.inf for price in found)]
        + [in_words(p) for p in (median(found), found[math.ceil(0.9 * len(found)) - 1], found[-1])]
        for name, found in groups().items()
        if found
    ]
    if settings.write:
        draw_distribution()
    return table(["problems", "drawn", "answered", "median", "nine in ten", "worst"], rows)


def draw_distribution():
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    for name in ("all", "at rest", "in time"):
        found = groups()[name]
        answered = [price for price in found if price < math.inf]
        shares = [100 * min(k, len(answered)) / len(found) for k in range(len(answered) + 2)]
        width = 2.5 if name == "all" else 1
        axes.step([0.5, *answered, MOST_SIMULATIONS], shares, where="post", label=name, lw=width)
    axes.set(xscale="log", xlim=(0.5, MOST_SIMULATIONS), ylim=(0, 102))
    axes.set(xlabel="time of the optimal control, in simulations", ylabel="% solved by then")
    ticks = [1, 2, 5, 10, 20, 50, 100, 200]
    axes.set_xticks(ticks, map(str, ticks))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(DOCS / "pictures" / "census.png", dpi=90)


if __name__ == "__main__":
    print(json.dumps(price(int(sys.argv[1]), float([*sys.argv, 1][2]))))
