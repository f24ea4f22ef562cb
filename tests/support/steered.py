"""A nonlinear problem with every kind of limit, for starts, callbacks and checkpoints."""

from problems import WORLD, bounded, bubble
from ufl import dx

import dolfin_sand as sand


def reactor(n=8, beta=1e-4, comm=WORLD, **limits):
    """The bound on the control and the budget both act."""
    case = bubble(n, beta, cubic=40.0, comm=comm, control_bounds=(0, 30), **limits)
    return bounded(case, constraints=[sand.Constraint(case.u * dx, upper=9.0)])


def stop_at(step, then=None):
    """A callback that ends a solve there."""

    def callback(iterate):
        if iterate.iteration == step:
            if then is not None:
                then()
            raise StopIteration

    return callback
