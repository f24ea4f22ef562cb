"""Tries many random problems, also under mpiexec, and counts the wrong answers.

    python tests/support/many_draws.py FIRST COUNT

Every fourth seed is one of `drawn`, and the others are of `extremes`.
"""

import sys
import warnings
from collections import Counter

import drawn
import extremes
import numpy as np
from problems import WORLD

import dolfin_sand as sand

RIGHT, DECLINED, WRONG, FAILED = "right", "declined for rounding", "wrong", "failed"
UNJUDGED = "without a dense reference"


def verdict(seed):
    """What became of this seed, and in words why."""
    module = extremes if seed % 4 else drawn
    try:
        problem = module.draw(seed if seed % 4 else seed // 4)
    except np.linalg.LinAlgError as error:
        return UNJUDGED, str(error)
    try:
        module.check(problem)
    except extremes.Declined as error:
        return DECLINED, f"{problem.description}: {error}"
    except Exception as error:
        kind = WRONG if isinstance(error, AssertionError) else FAILED
        return kind, f"{problem.description}: {type(error).__name__} {error}"
    return RIGHT, ""


def main(first, count):
    warnings.simplefilter("error", sand.SandWarning)
    warnings.simplefilter("error", RuntimeWarning)
    counts = Counter()
    for seed in range(first, first + count):
        kind, reason = verdict(seed)
        counts[kind] += 1
        if kind in (WRONG, FAILED) and WORLD.rank == 0:
            print(seed, kind, reason, flush=True)
    if WORLD.rank == 0:
        kinds = RIGHT, DECLINED, UNJUDGED, WRONG, FAILED
        print(", ".join(f"{counts[kind]} {kind}" for kind in kinds))
    return bool(counts[WRONG] or counts[FAILED])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3])))
