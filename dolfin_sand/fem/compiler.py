"""From UFL forms to those that DOLFINx assembles."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, jit, mesh
from dolfinx.fem.forms import CompiledForm, get_integration_domains
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr

from dolfin_sand.errors import warn
from dolfin_sand.forms.quadrature import rules_clash, with_cheapest_quadrature
from dolfin_sand.runtime.parallel import anywhere, shared_failure

# The kernels that this process has loaded, by signature and settings. To find one in its cache,
# FFCx lists the whole folder, which soon takes longer than a small problem's assembly.
_loaded: dict[tuple[str, str], tuple[Any, Any, Any]] = {}


@dataclass(frozen=True)
class Compiler:
    """The user's settings for `dolfinx.fem.form`."""

    entity_maps: Sequence[mesh.EntityMap]
    form_compiler_options: dict[str, object]
    jit_options: dict[str, object]

    def __post_init__(self) -> None:
        if self.form_compiler_options.keys() & {"quadrature_degree", "quadrature_rule"}:
            warn(
                "FFCx ignores quadrature_degree and quadrature_rule in form_compiler_options. "
                "Put them into the measure, as in dx(degree=4)."
            )

    def __call__(self, form: ufl.Form) -> list[fem.Form]:
        """Compile a form into as few summands as DOLFINx allows; none for an empty form.

        Collective.
        """
        return [self._compile(summand) for summand in _summands(with_cheapest_quadrature(form))]

    def _compile(self, form: ufl.Form) -> fem.Form:
        domain = form.integrals()[0].ufl_domain()
        comm, form = domain.ufl_cargo().comm, with_constants_on(domain, form)
        options = {**self.form_compiler_options, "scalar_type": default_scalar_type}
        key = form.signature(), repr((options, jit.get_options(self.jit_options)))
        if anywhere(comm, key not in _loaded):
            # DOLFINx leaves the other ranks waiting if rank 0 meets one of UFL's errors that are
            # no Exception. So rank 0 fills the cache first, alone.
            if comm.size > 1:
                with _compiling(comm):
                    if comm.rank == 0:
                        jit.ffcx_jit(MPI.COMM_SELF, form, dict(options), self.jit_options)
            with _compiling(comm):
                # Without the form itself, which would keep its mesh and its Functions alive.
                _loaded[key] = jit.ffcx_jit(comm, form, dict(options), self.jit_options)
        with _compiling(comm):
            return fem.create_form(
                CompiledForm(form, *_loaded[key], default_scalar_type),
                [argument.ufl_function_space() for argument in form.arguments()],
                mesh.Mesh(domain.ufl_cargo(), None),
                _regions(form),
                {function: function for function in form.coefficients()},
                {constant: constant for constant in form.constants()},
                self.entity_maps,
            )


def _regions(form: ufl.Form) -> dict[fem.IntegralType, list[tuple[int, np.ndarray]]]:
    """For each type of integral, the entities of each tag that it is taken over."""
    regions = {}
    for name in sorted({integral.integral_type() for integral in form.integrals()}):
        integrals, kind = form.integrals_by_type(name), fem.IntegralType[name]
        ids = (np.atleast_1d(integral.subdomain_id()).tolist() for integral in integrals)
        tags = sorted({tag for own in ids for tag in own if not isinstance(tag, str)})
        regions[kind] = get_integration_domains(kind, integrals[0].subdomain_data(), tags)
    return regions


def with_constants_on[T: (ufl.Form, Expr)](domain: ufl.Mesh, terms: T) -> T:
    """FFCx fails on the Constants of a mesh of a higher dimension, so twins take their place."""
    twins = {}
    for constant in extract_constants(terms):
        if isinstance(constant, fem.Constant) and constant.ufl_domains()[0] != domain:
            twins[constant] = fem.Constant(domain, constant.value)
            twins[constant]._cpp_object = constant._cpp_object
    return ufl.replace(terms, twins) if twins else terms


@contextmanager
def _compiling(comm: MPI.Comm) -> Iterator[None]:
    """Turn any failure of the form compiler into a ProblemError on every rank."""
    context = (
        "DOLFINx cannot compile a form of this problem. Try fem.form on the objective and the "
        "residual, term by term, and check the jit_options. It says"
    )
    with shared_failure(comm, context):
        try:
            yield
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:
            raise RuntimeError(f"{type(error).__name__}: {error}") from error


def _summands(form: ufl.Form) -> list[ufl.Form]:
    """A compiled form has one mesh, one set of tags for each type of integral, and no clash."""
    groups: list[list[ufl.Integral]] = []
    for integral in form.integrals():
        for group in groups:
            if group[0].ufl_domain() == integral.ufl_domain() and all(
                other.subdomain_data() is integral.subdomain_data()
                and not rules_clash(other, integral)
                for other in group
                if other.integral_type() == integral.integral_type()
            ):
                group.append(integral)
                break
        else:
            groups.append([integral])
    return [ufl.Form(group) for group in groups]
