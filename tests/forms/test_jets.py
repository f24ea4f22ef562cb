"""Derivatives of expressions of Integrals, against differences of their values."""

import random

import numpy as np
import pytest
import ufl
from problems import unit_mesh

from dolfin_sand.forms import jets


def drawn(rng, leaves, depth):
    if not depth:
        return rng.choice(leaves)
    a, b = (drawn(rng, leaves, depth - 1) for _ in range(2))
    pair = ufl.as_vector([a, b])
    return rng.choice(
        [
            a + b,
            0.5 * a * b,
            a / (1 + b**2),
            (a - b) ** 2,
            (1 + a**2) ** ufl.tanh(b),
            ufl.sqrt(1 + a**2 + b**2),
            ufl.ln(1 + ufl.dot(pair, pair)),
        ]
    )


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(12))
def test_random_expressions_agree_with_differences(seed):
    domain, rng, h = unit_mesh(2), random.Random(seed), 1e-5
    leaves, x = [ufl.Constant(domain) for _ in range(5)], np.array([0.3, -0.7, 1.1, 0.5, -0.2])
    jet = jets.Jet(drawn(rng, leaves, 2) + sum(leaves), leaves)

    def at(point):
        return jet.evaluate(dict(zip(leaves, point.tolist(), strict=True)))

    for order in (0, 1):
        slopes = [(at(x + h * e)[order] - at(x - h * e)[order]) / (2 * h) for e in np.eye(5)]
        assert at(x)[order + 1] == pytest.approx(np.array(slopes), rel=1e-6, abs=1e-7)


def test_the_work_grows_with_the_terms_and_not_their_pairs(monkeypatch):
    sizes, differentiate = [], jets._derivatives
    monkeypatch.setattr(
        jets, "_derivatives", lambda e, v: sizes.append(len(v)) or differentiate(e, v)
    )
    domain = unit_mesh(2)
    leaves = [ufl.Constant(domain) for _ in range(100)]
    jet = jets.Jet(0.5 * sum((leaf - 1) ** 2 for leaf in leaves), leaves)
    value, gradient, hessian = jet.evaluate(dict.fromkeys(leaves, 3.0))
    assert value == 200 and (gradient == 2).all() and (hessian == np.eye(100)).all()
    assert max(sizes) == 1 and len(sizes) <= 102
