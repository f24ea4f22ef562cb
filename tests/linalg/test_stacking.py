"""Joining blocks into one matrix, once and repeatedly."""

import numpy as np
import pytest
from problems import WORLD

from dolfin_sand import linalg


def random_block(random, columns, kept):
    """With so many local columns, and the ``kept`` entries of this rank's rows."""
    pointers = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
    values = random.normal(size=kept.sum())
    return linalg.from_csr(WORLD, columns, pointers, np.nonzero(kept)[1], values)


@pytest.mark.quick
@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(4))
def test_a_joined_matrix_acts_as_its_blocks_do(seed):
    random = np.random.default_rng([seed, WORLD.rank])
    sizes = [int(random.integers(1, 6)), int(WORLD.rank != 1) * 3]
    kept = [[random.random((r, WORLD.allreduce(c))) < 0.5 for c in sizes] for r in sizes]
    blocks = [[random_block(random, sizes[j], kept[i][j]) for j in (0, 1)] for i in (0, 1)]
    blocks[1][1] = None
    stacking, x = linalg.Stacking(WORLD, blocks, sizes, sizes), random.normal(size=sum(sizes))
    found, parts = [], np.split(x, sizes[:1])
    for _ in range(2):
        images = [
            sum(linalg.multiply(b, part) for b, part in zip(row, parts, strict=True) if b)
            for row in blocks
        ]
        found.append((stacking.shared_matrix(blocks), np.concatenate(images)))
        found.append((linalg.stack(WORLD, blocks, sizes, sizes), found[-1][1]))
        blocks[0][0] = random_block(random, sizes[0], kept[0][0])
    for matrix, expected in found:
        assert linalg.multiply(matrix, x) == pytest.approx(expected)
        assert linalg.have_same_sparsity(linalg.copy(matrix), found[0][0])
