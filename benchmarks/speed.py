"""Times the library beside the alternatives, and checks the speed targets.

    python benchmarks/speed.py [--write] [part ...]

Each measurement has a process to itself. Run it on an otherwise idle machine.
"""

import argparse
import json
from functools import cache
from importlib.util import find_spec
from tempfile import TemporaryDirectory
from time import perf_counter

from cases import ROOT
from launch import python
from pages import DOCS, hardware, publish, table

BETAS = (1e-2, 1e-6, 1e-10)
POISSON = {
    "Poisson 2D": 256,
    "Poisson 2D, unstructured": 160,
    "Poisson 3D": 32,
    "Poisson 3D, unstructured": 24,
}
OTHERS = [
    ("convection with LPS", 256, 1e-4),
    ("cantilever", 12, 1e-13),
    ("Stokes", 64, 1e-6),
    ("Neumann control", 256, 1e-4),
    ("bounds", 256, 1e-2),
    ("semilinear", 256, 1e-4),
    ("heat", 64, 1e-4),
]
# dolfinx-adjoint is stopped after this multiple of the library's time.
PATIENCE = 25
# The fastest of this many runs counts; none starts once they have taken that many seconds.
RUNS, ENOUGH = 3, 20


@cache
def measure(contender, name, n, beta, ranks=1, **keywords):
    if name == "heat":
        keywords.setdefault("steps", 200)
    keywords["options"] = {
        k: keywords.pop(k) for k in ("preconditioner", "optimizer") if k in keywords
    }
    request = json.dumps({"contender": contender, "name": name, "n": n, "beta": beta, **keywords})
    runs = []
    while len(runs) < RUNS and sum(run["seconds"] for run in runs) < ENOUGH:
        lines = python("benchmarks/contenders.py", request, ranks=ranks, timeout=3600).stdout
        runs.append(json.loads(next(line for line in lines.splitlines() if line.startswith("{"))))
        if "seconds" not in runs[0] or not runs[0].get("finished", True):
            return runs[0]
    return min(runs, key=lambda run: run["seconds"])


def seconds(*arguments, **keywords):
    return measure(*arguments, **keywords)["seconds"]


def adjoint_ratio(name, n, beta):
    if find_spec("dolfinx_adjoint") is None:
        return None, "not installed"
    own = seconds("library", name, n, beta)
    rivals = [
        measure("adjoint", name, n, beta, inner=inner, limit=PATIENCE * own)
        for inner in ("multigrid", "cholesky")
    ]
    rival = min(rivals, key=lambda run: run["seconds"])
    ratio = rival["seconds"] / own
    return ratio, f"{ratio:.1f}" if rival["finished"] else f"> {ratio:.0f}"


def comparison(write):
    rows, bars = [], {}
    for name, n, beta in [*((*item, beta) for item in POISSON.items() for beta in BETAS), *OTHERS]:
        own = measure("library", name, n, beta)
        # Neither a simulation nor a factorisation depends on β.
        fixed = 1e-6 if name in POISSON else beta
        ratio, tuned = (
            own["seconds"] / seconds("forward", name, n, fixed, **k) for k in ({}, {"tuned": True})
        )
        mumps = "–"
        if name in (*POISSON, "cantilever", "Stokes", "Neumann control"):
            rival, same = measure("mumps", name, n, fixed), measure("library", name, n, fixed)
            assert abs(rival["objective"] / same["objective"] - 1) < 1e-6, (name, rival, same)
            mumps = f"{rival['seconds'] / own['seconds']:.1f}"
        taped = adjoint_ratio(name, n, beta)[1] if name in POISSON else "–"
        cells = [f"{own['unknowns']:,}", f"{beta:g}", own["iterations"], f"{own['seconds']:.2f} s"]
        rows.append([name, *cells, f"{ratio:.1f}", f"{tuned:.1f}", mumps, taped])
        bars[name] = max(bars.get(name, 0.0), ratio)
    header = ["problem", "state dofs", "β", "iterations", "library", "÷ forward", "÷ tuned forward"]
    publish("speed.md", "comparison", table([*header, "MUMPS ÷", "dolfinx-adjoint ÷"], rows), write)
    if write:
        draw(bars)


def draw(bars):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(bars), list(bars.values())), fmt=" %.1f")
    axes.axvline(1.0, color="black", linewidth=0.8)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.set_xlabel("time of the optimal control, in simulations (worst β)")
    figure.savefig(DOCS / "pictures" / "speed.png", dpi=90)


def cold_readme():
    script = (ROOT / "README.md").read_text().split("```python\n")[1].split("```")[0]
    with TemporaryDirectory() as empty:
        start = perf_counter()
        python("-c", script, XDG_CACHE_HOME=empty)
        return perf_counter() - start


def poisson_targets():
    large, cube = ("Poisson 2D", 1024), ("Poisson 3D", 64)
    own, forward = measure("library", *large, 1e-6), measure("forward", *large, 1e-6)
    for label, case in (("1024²", large), ("64³", cube)):
        worst = max(seconds("library", *case, beta) for beta in BETAS)
        default, tuned = (seconds("forward", *case, 1e-6, **k) for k in ({}, {"tuned": True}))
        yield f"Poisson at {label} ÷ forward, worst β", worst / default, "≤", 1.5
        yield "the same ÷ tuned forward", worst / tuned, None, None
    twice = measure("library", *large, 1e-6, again=True)
    yield (
        "second solve with a new target ÷ first, 1024²",
        twice["again"] / twice["seconds"],
        "≤",
        0.5,
    )
    for beta in (1e-4, 1e-6):
        if (found := adjoint_ratio("Poisson 2D", 512, beta))[0] is not None:
            bound = " (stopped unfinished)" * found[1].startswith(">")
            yield f"dolfinx-adjoint ÷ library, 512², β = {beta:g}{bound}", found[0], "≥", 20
    small = ("Poisson 3D", 32, 1e-6)
    yield "MUMPS ÷ library, 32³", seconds("mumps", *small) / seconds("library", *small), "≥", 30
    yield (
        "one rank ÷ two, 1024²",
        own["seconds"] / seconds("library", *large, 1e-6, ranks=2),
        "≥",
        1.7,
    )
    yield (
        "the same for the forward solve",
        forward["seconds"] / seconds("forward", *large, 1e-6, ranks=2),
        None,
        None,
    )
    yield "peak memory at 1024², GB", own["bytes"] / 1e9, "≤", 2.5
    yield "peak memory ÷ forward's, 1024²", own["bytes"] / forward["bytes"], "≤", 1.5
    few, many = (measure("library", "Poisson 2D", n, 1e-6) for n in (706, 2235))
    yield "5 million state dofs ÷ 0.5 million: time", many["seconds"] / few["seconds"], "≤", 12
    yield "the same: memory", many["bytes"] / few["bytes"], "≤", 10
    few, many = (seconds("forward", "Poisson 2D", n, 1e-6) for n in (706, 2235))
    yield "the same: time of the forward solve", many / few, None, None
    yield (
        "time in Python and NumPy, 1024², %",
        100 * measure("profiled", *large, 1e-6)["share"],
        "≤",
        5,
    )
    yield "the README's script with a cold form cache, s", cold_readme(), "≤", 10


def other_targets():
    for label, case in (("1024²", ("bounds", 1024, 1e-2)), ("48³", ("bounds 3D", 48, 1e-2))):
        own = measure("library", *case)
        yield f"bounds ÷ no bounds, {label}", own["seconds"] / seconds("unbounded", *case), "≤", 4
        yield "the same: active-set steps", own["steps"], "≤", 5
        yield "the same: Krylov iterations", own["iterations"], "≤", 60
    case = ("semilinear", 512, 1e-4)
    yield (
        "semilinear ÷ Newton forward, 512²",
        seconds("library", *case) / seconds("forward", *case),
        "≤",
        5,
    )
    for optimizer in ("reduced_sand", "nand"):
        smaller = ("library", "semilinear", 256, 1e-4)
        ratio = seconds(*smaller, optimizer=optimizer) / seconds(*smaller)
        yield f"`{optimizer}` ÷ SQP, semilinear, 256²", ratio, "≥", 1
    case = ("heat", 128, 1e-4)
    yield (
        "heat ÷ forward, 128², 200 steps",
        seconds("library", *case) / seconds("forward", *case),
        "≤",
        30,
    )
    short, long = (measure("library", "heat", 64, 1e-4, steps=steps) for steps in (200, 2000))
    yield "heat at 64², 2000 steps ÷ 200: time", long["seconds"] / short["seconds"], "≤", 12
    yield "the same: memory", long["bytes"] / short["bytes"], "≤", 10


def targets(name, rows, write):
    cells = []
    for what, value, relation, goal in rows:
        if goal is None:
            cells.append([what, f"{value:.3g}", "–", ""])
            continue
        met = value <= goal if relation == "≤" else value >= goal
        cells.append([what, f"{value:.3g}", f"{relation} {goal}", "met" if met else "**missed**"])
    publish("speed.md", name, table(["what", "measured", "target", ""], cells), write)


def crossover(write):
    """Where a factorisation of the KKT matrix stops being the faster choice."""
    rows = []
    for name, beta, sizes in [
        ("Poisson 2D", 1e-6, (16, 32, 64)),
        ("Poisson 3D", 1e-6, (6, 10)),
        ("Neumann control", 1e-4, (16, 32, 64)),
        ("H¹ regularisation", 1e-2, (128, 256)),
        ("H¹ regularisation", 1e-10, (128, 256)),
        ("Stokes", 1e-6, (16, 32, 64)),
        ("cantilever", 1e-13, (4, 6)),
    ]:
        for n in sizes:
            direct, iterative = (
                measure("library", name, n, beta, preconditioner=p) for p in ("direct", "iterative")
            )
            chosen = (
                "direct" if "direct" in measure("library", name, n, beta)["method"] else "iterative"
            )
            rows.append(
                [
                    name,
                    f"{direct['unknowns']:,}",
                    f"{beta:g}",
                    f"{direct['seconds'] / iterative['seconds']:.2f}",
                    chosen,
                ]
            )
    header = ["problem", "state dofs", "β", "direct ÷ iterative", "`auto` takes"]
    publish("speed.md", "crossover", table(header, rows), write)


def ranks(write):
    found = [measure("counted", "Poisson 2D", 256, 1e-6, ranks=r) for r in (1, 2, 4, 8)]
    rows = [
        ["iterations", *(f["iterations"] for f in found)],
        ["global reductions in each", "–", *(f["reductions"] for f in found[1:])],
        ["MB that a rank's solve adds, at most", *(round(f["added"] / 1e6) for f in found)],
    ]
    publish("speed.md", "ranks", table(["ranks", 1, 2, 4, 8], rows), write)


PARTS = {
    "comparison": comparison,
    "poisson": lambda write: targets("poisson", poisson_targets(), write),
    "others": lambda write: targets("others", other_targets(), write),
    "crossover": crossover,
    "ranks": ranks,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[*PARTS, []], help="by default all")
    parser.add_argument("--write", action="store_true", help="put the tables into docs/speed.md")
    args = parser.parse_args()
    publish("speed.md", "hardware", hardware(), args.write)
    for part in args.parts or PARTS:
        PARTS[part](args.write)
