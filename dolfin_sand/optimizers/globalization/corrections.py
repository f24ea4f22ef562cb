"""The second-order correction, which bends a step round the curvature of the equations."""

import numpy as np

from dolfin_sand.kkt.system import KKTVector
from dolfin_sand.optimizers.local_model import LocalModel
from dolfin_sand.optimizers.parts import Direction
from dolfin_sand.optimizers.point import Point
from dolfin_sand.runtime.parallel import Array, everywhere


def correction(
    local: LocalModel, direction: Direction, end: Point, aimed: Array, forcing: float
) -> KKTVector | None:
    """The step's own system, solved for what is left of F and of the held rows. Collective.

    Args:
        local: Where the step starts.
        direction: The step.
        end: Where it has led.
        aimed: The limited values that it was to reach.
        forcing: The accuracy of the solve.
    """
    zero, system = local.x.zeros(), direction.system
    if system is None or not everywhere(local.comm, np.isfinite(end.values)):
        return None
    if local.work.limits.count:
        system = local.aimed(system, direction.held, aimed - end.values)
    # Redundant equations agree only up to rounding, which may be all that is left of F.
    load = zero._replace(adjoint=-system.kernels.removed(zero.state, end.residual)[1])
    progress = local.work.solver.solve(system, load, zero, forcing=forcing, persistent=False)
    return None if progress.failure else progress.x
