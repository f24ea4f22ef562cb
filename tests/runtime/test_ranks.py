"""Reductions and messages between ranks, and the limits of PETSc's indices."""

import numpy as np
import pytest
from evolutions import pulse
from problems import WORLD, corner

import dolfin_sand as sand
from dolfin_sand import linalg
from dolfin_sand.linalg import indices
from dolfin_sand.runtime.parallel import largest, smallest

pytestmark = pytest.mark.parallel(2, 3)


@pytest.mark.quick
def test_a_nan_on_any_rank_reaches_all():
    for rank in range(WORLD.size):
        values = [1.0, np.nan] if WORLD.rank == rank else [2.0] * WORLD.rank
        assert np.isnan(largest(WORLD, values)) and np.isnan(smallest(WORLD, values))
    assert largest(WORLD, []) == -np.inf and largest(WORLD, WORLD.rank) == WORLD.size - 1


@pytest.mark.quick
def test_products_leave_the_messages_of_the_user_alone():
    # Each rank has one entry, and its row reads that of the rank before.
    before, after = (WORLD.rank - 1) % WORLD.size, (WORLD.rank + 1) % WORLD.size
    products = linalg.ManyProducts(WORLD, (np.arange(2), np.array([before]), np.ones(1)), 1)
    sent, received = np.full(2, -1.0), np.zeros(2)
    request = WORLD.Isend(sent, after, tag=0)
    with products(np.full((2, 1), 1.0 * WORLD.rank)) as images:
        assert images.tolist() == [[before]] * 2
    WORLD.Recv(received, before)
    request.Wait()
    assert np.array_equal(received, sent)


def test_what_the_indices_cannot_count_is_refused(monkeypatch):
    case = pulse("heat", 4, 1e-3)
    monkeypatch.setattr(indices, "_LIMIT", 2**15 - 1)
    keywords = {**case.keywords, "dt": 0.1, "num_steps": 1000, "scheme": sand.BackwardEuler()}
    with pytest.raises(sand.ProblemError, match=r"5e.04 unknowns .* 16-bit indices overflow"):
        sand.TransientControlProblem(case.J, case.F, case.y, case.u, **keywords)
    with pytest.raises(sand.ProblemError, match="entries on one rank"):
        corner(64, 1e-3).solve("coupled_multigrid")
