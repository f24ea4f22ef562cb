"""Kernels that are loaded once serve other Functions, Constants, meshes and tags."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, jit, mesh
from problems import WORLD, unit_mesh

from dolfin_sand.fem.assembly import assemble_scalar
from dolfin_sand.fem.compiler import Compiler


def functional(n, value):
    domain = unit_mesh(n, "triangle")
    f = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    f.interpolate(lambda x: value + x[0])
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    marks = (3 * mesh.compute_midpoints(domain, 2, cells)[:, 1]).astype(np.int32)
    dx = ufl.dx(subdomain_data=mesh.meshtags(domain, 2, cells, marks))
    return fem.Constant(domain, value) * f * dx((0, 2)) + f**2 * dx(1) + f * dx + f * ufl.ds


@pytest.mark.quick
@pytest.mark.parallel
def test_a_second_form_of_a_kind_takes_no_look_at_the_cache(monkeypatch):
    compiler = Compiler([], {}, {})
    compiler(functional(3, 1.0))
    form = functional(6, 2.5)
    expected = assemble_scalar(WORLD, [fem.form(form)])
    monkeypatch.setattr(jit, "ffcx_jit", None)
    assert assemble_scalar(WORLD, compiler(form)) == pytest.approx(expected, rel=1e-13)
