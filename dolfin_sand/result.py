"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Iterate:
    """One entry of a convergence history.

    Attributes:
        iteration: Outer Krylov iterations done so far.
        residual: Norm of the scaled KKT residual, as ``-sand_ksp_monitor`` prints it.
    """

    iteration: int
    residual: float


@dataclass(frozen=True, kw_only=True)
class Result:
    """The outcome of a solve. The optimum itself is in the user's Functions.

    Attributes:
        objective: The value of J.
        converged: Whether the requested accuracy was reached.
        adjoint: The multiplier p of L = J + F(y, u; p): a new Function, or a list of them if the
            state was given as a list.
        linear_iterations: Outer Krylov iterations, in total.
        nonlinear_iterations: Newton steps; one for a linear-quadratic problem.
        method: A line that says what ran.
        history: The residual at the start and after each outer Krylov iteration.
        timings: This rank's seconds in ``forms`` (the construction; first solve only),
            ``assemble``, ``setup`` and ``solve``, and their ``total``.
    """

    objective: float
    converged: bool
    adjoint: Any = field(repr=False)
    linear_iterations: int
    nonlinear_iterations: int
    method: str
    history: list[Iterate] = field(repr=False)
    timings: dict[str, float] = field(repr=False)

    def __str__(self) -> str:
        phases = ", ".join(f"{k} {t:.2f} s" for k, t in self.timings.items() if k != "total")
        return (
            f"{'converged' if self.converged else 'NOT converged'}\n"
            f"  objective   {self.objective:.9e}\n"
            f"  method      {self.method}\n"
            f"  iterations  {self.linear_iterations} linear, "
            f"{self.nonlinear_iterations} nonlinear\n"
            f"  time        {self.timings['total']:.2f} s ({phases})"
        )
