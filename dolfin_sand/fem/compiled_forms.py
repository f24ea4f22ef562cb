"""The compiled forms of a statement at one time, without boundary conditions."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dolfin_sand.errors import ProblemError
from dolfin_sand.fem.assembly import FormVector, assemble_scalar
from dolfin_sand.fem.compiler import Compiler
from dolfin_sand.fem.derivative_blocks import DerivativeBlocks
from dolfin_sand.fem.images import Image
from dolfin_sand.fem.layout import Layout
from dolfin_sand.fem.lps import LPS, Stabilization
from dolfin_sand.fem.sensors import Readings
from dolfin_sand.fem.variables import CONTROL, STATE, ByOperand, Gradient, Operand, Variables
from dolfin_sand.forms import lagrangian
from dolfin_sand.forms.expressions import at_zero, terms_in
from dolfin_sand.forms.shape import displacement_among
from dolfin_sand.forms.statement import Statement
from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.quantities import Reading
from dolfin_sand.runtime.parallel import Array, anywhere


class CompiledForms:
    """Assembles derivatives at the values that the Functions hold. Every method is collective.

    Args:
        statement: Its list of residuals may be empty.
        layouts: Those of the states and of the controls.
        lps: The stabilisation, or None.
        compiler: The user's settings.
        nonlinear: Whether second derivatives of the residual are needed.
        at_origin: Take first derivatives at zero, which is faster, and all that a
            linear-quadratic problem needs.

    Attributes:
        forms: Those of the blocks, named as in `fem.derivative_blocks`.
    """

    def __init__(
        self,
        statement: Statement,
        layouts: tuple[Layout, Layout],
        lps: LPS | None,
        compiler: Compiler,
        *,
        nonlinear: bool,
        at_origin: bool = False,
    ) -> None:
        self.statement, self._states, self._at_origin = statement, layouts[0], at_origin
        self._compiler = compiler
        for proxy in statement.proxies:
            if isinstance(proxy, Readings):
                proxy.compiler = compiler
        variables = self.variables = Variables(statement, layouts)
        objective, residuals, unknowns = (
            statement.objective,
            statement.residuals,
            statement.unknowns,
        )
        self._lps = None if lps is None else Stabilization(lps, statement, layouts, compiler)
        self._stabilized: tuple[Block, Block, Block] | None = None

        integrals = statement.integrals.values()
        mesh = self._states.functions[0].function_space.mesh
        self._weights = [fem.Constant(mesh, 0.0) for _ in integrals]
        weighted = [w * form for w, form in zip(self._weights, integrals, strict=True)]
        functional = lagrangian.added([objective, *weighted])
        # By a shape, even a convex objective has an indefinite Hessian. It counts as curvature.
        moves = displacement_among(statement.controls) is not None
        self._plain = DerivativeBlocks(
            functional, residuals, variables, compiler, unknowns, ufl.Form([]) if moves else None
        )
        self.forms, self._objective_weight = self._plain.forms, fem.Constant(mesh, 1.0)
        self._adjoints, self._curvature = [], None
        if moves or (nonlinear and residuals):
            self._adjoints = [fem.Function(y.function_space) for y in statement.states if residuals]
            paired, of_shape = lagrangian.paired(residuals, self._adjoints), None
            if moves:
                own = [] if objective.empty() else [self._objective_weight * objective]
                of_shape = lagrangian.added([paired, *own, *weighted])
            varying = unknowns + self._adjoints
            self._curvature = DerivativeBlocks(paired, [], variables, compiler, varying, of_shape)

        zeroed = unknowns if at_origin else []
        self._gradient = Gradient(objective, variables, compiler, zeroed)
        forms = [at_zero(form, zeroed) if at_origin else form for form in residuals]
        self._residual = FormVector(forms, self._states, compiler)
        self._objective = compiler(objective)
        self._integrals = [compiler(form) for form in integrals]
        self._integral_gradients = [Gradient(form, variables, compiler) for form in integrals]
        places = {integral: i for i, integral in enumerate(statement.integrals)}
        self._places = [
            np.array([places[i] for i in q.integrals], int) for q in statement.quantities
        ]

    def mass_like(self, letter: str, exact: bool) -> bool:
        """Whether the forms of the blocks W, or R, differentiate nothing."""
        parts = (self._plain, self._curvature) if exact else (self._plain,)
        return all(part.mass_like[letter] for part in parts if part is not None)

    def restart(self) -> None:
        """Call this before each solve."""
        for proxy in self.statement.proxies:
            if isinstance(proxy, Image):
                proxy.follow_meshes()
        if self._lps is not None:
            self._lps.restart()

    def load(self, values: ByOperand, adjoint: Array | None = None) -> None:
        """Put a point into the Functions."""
        self.variables.load(values)
        if adjoint is not None and self._adjoints:
            self._states.write(adjoint, self._adjoints)

    def weigh_integrals(self, weights: Array) -> None:
        """Set the factors with which the Integrals' Hessians are part of `blocks`."""
        for constant, weight in zip(self._weights, weights, strict=True):
            constant.value = weight

    def weigh_objective(self, weight: float) -> None:
        """Set the factor with which the objective's Hessian by a shape is part of the curvature."""
        self._objective_weight.value = weight

    def blocks(self, exact: bool = False) -> dict[str, Block]:
        """The blocks that do not vanish; each stays the same object for as long as it holds.

        Unless ``exact``, the Hessian is the objective's alone, as in the Gauss–Newton method.
        """
        blocks = self._plain.current()
        if self._lps is not None and (term := self._lps.matrix()) is not None:
            plain, last, ties = blocks["A0"], self._stabilized, self._states.expansion
            if last is None or last[0] is not plain or last[1] is not term:
                tied = term if ties is None else ties.T.times(term.times(ties))
                last = self._stabilized = (plain, term, plain.plus(tied))
            blocks["A0"] = last[2]
        return self.with_curvature(blocks) if exact else blocks

    def with_curvature(self, plain: Mapping[str, Block]) -> dict[str, Block]:
        """These blocks, with the second derivatives of the residual at the loaded point added."""
        blocks = dict(plain)
        if self._curvature is not None:
            for name, block in self._curvature.current().items():
                blocks[name] = blocks[name].plus(block) if name in blocks else block
        return blocks

    def prior_blocks(self) -> dict[str, Block]:
        """The Hessian of the objective's terms in the controls alone."""
        return self._prior.current()

    @cached_property
    def _prior(self) -> DerivativeBlocks:
        groups: tuple[list[fem.Function], list[fem.Function]] = [], []
        for view in self.variables.views:
            groups[view.operand.side].extend(view.functions)
        form = terms_in(self.statement.objective, groups[CONTROL], groups[STATE])
        return DerivativeBlocks(form, [], self.variables, self._compiler, self.statement.unknowns)

    def objective(self) -> float:
        """The value of the objective's forms."""
        return assemble_scalar(self._states.comm, self._objective)

    def gradient(self) -> ByOperand:
        """Their derivatives by the operands that they hold."""
        return self._gradient.assemble()

    def residual(self) -> Array:
        """The entries of F."""
        residual = self._residual.assemble()
        if self._lps is not None and not self._at_origin and (term := self._lps.matrix()):
            residual = residual + term @ self._states.read()
        return self.variables.own[Operand(STATE, 0)].pull_back(residual)

    def integral_values(self) -> Array:
        """The value of each Integral."""
        return np.array([assemble_scalar(self._states.comm, form) for form in self._integrals])

    def readings(self) -> list[Reading]:
        """The quantities, as functions of the Integrals."""
        comm, readings, values = self._states.comm, [], self.integral_values()
        for quantity, places in zip(self.statement.quantities, self._places, strict=True):
            lower, upper = quantity.constraint._limits if quantity.constraint else (-np.inf, np.inf)
            if anywhere(comm, (lower, upper) != comm.bcast((lower, upper)) or not lower <= upper):
                raise ProblemError(
                    f"The limits of {quantity.name} are crossed, NaN, or differ between the ranks. "
                    "Give all ranks the same numbers, with lower ≤ upper."
                )
            own = values[places]
            readings.append(Reading(*quantity.evaluate(own), places, lower, upper, np.abs(own)))
        return readings

    def integral_gradients(self) -> list[ByOperand]:
        """The derivatives of each Integral."""
        return [gradient.assemble() for gradient in self._integral_gradients]
