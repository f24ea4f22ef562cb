"""From a statement to its KKT system, and from solutions back to the user's Functions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfin_sand.errors import ProblemError
from dolfin_sand.forms.expressions import is_mass_like
from dolfin_sand.forms.lagrangian import differentiate
from dolfin_sand.forms.statement import Statement, check_dependence, require_linear_quadratic
from dolfin_sand.kkt.assembly import Compiler, FormMatrix, FormVector, assemble_scalar
from dolfin_sand.kkt.block import Block
from dolfin_sand.kkt.curvature import Term, inspect_curvature
from dolfin_sand.kkt.dirichlet import DirichletData
from dolfin_sand.kkt.dirichlet_control import BoundarySubstitution, DirichletControl, controls_in
from dolfin_sand.kkt.layout import Layout
from dolfin_sand.kkt.lps import LPS, Stabilization
from dolfin_sand.kkt.regions import check_regions
from dolfin_sand.kkt.store import BlockStore
from dolfin_sand.kkt.system import KKTSystem, KKTVector
from dolfin_sand.parallel import Array, Mask, anywhere, everywhere


class Discretization:
    """The compiled forms of a linear-quadratic problem. Every method is collective.

    Vectors hold the free entries only: the state is the vector's plus the Dirichlet data.
    """

    def __init__(
        self, statement: Statement, bcs: Sequence[Any], lps: LPS | None, compiler: Compiler
    ) -> None:
        controlled = [bc for bc in bcs if isinstance(bc, DirichletControl)]
        check_dependence(statement, controls_in(controlled))
        require_linear_quadratic(statement)
        check_regions(statement, compiler.entity_maps)
        self._statement = statement
        self.comm = statement.states[0].function_space.mesh.comm
        states = self._states = Layout(self.comm, statement.states)
        controls = self._controls = Layout(self.comm, statement.controls)

        self._dirichlet = DirichletData([bc for bc in bcs if bc not in controlled], states)
        self._free = ~self._dirichlet.fixed
        self._boundary = None
        if controlled:
            self._boundary = BoundarySubstitution(
                controlled, states, controls, ~self._free, compiler
            )
            self._free &= ~self._boundary.fixed
        self._lps = (
            None if lps is None else Stabilization(lps, states, statement.unknowns, compiler)
        )

        derivatives = differentiate(statement)
        forms = {
            name: FormMatrix(
                grid,
                controls if name == "R" else states,
                states if name in "WA" else controls,
                compiler,
            )
            for name, grid in derivatives.blocks.items()
        }
        self._forms, self._store = forms, BlockStore(forms)
        self._coupled_objective = not forms["C"].empty
        self._mass_like = {
            name: all(is_mass_like(form) for row in derivatives.blocks[name] for form in row)
            for name in "WR"
        }
        self._gradient = [
            FormVector(part, layout, compiler)
            for part, layout in zip(derivatives.gradient, (states, controls, states), strict=True)
        ]
        self._objective = compiler(statement.objective)
        self._system: KKTSystem | None = None
        self._blocks: dict[str, Block] = {}
        self._stabilized: tuple[Block, Block] | None = None
        self._boundary_values: Array = np.zeros(states.size)
        self._stored: KKTVector | None = None

    def system(self) -> KKTSystem:
        """The KKT system for the current data: the same object for as long as it holds."""
        self._require_finite_data()
        previous, self._system = self._system, None
        changes = [
            self._store.refresh(),
            self._boundary is not None and self._boundary.refresh(),
            self._lps is not None and self._restabilize(self._lps),
        ]
        self._system = self._build_system() if any(changes) or previous is None else previous
        return self._system

    def rhs(self, system: KKTSystem) -> KKTVector:
        """The right-hand side for the current data: −∇L where all free entries are zero."""
        lift = self._dirichlet.values()
        if self._boundary is not None:
            lift += self._boundary.offset()
        self._boundary_values = lift
        state, control, adjoint = (part.assemble() for part in self._gradient)
        for name, parts in (("objective", (state, control)), ("residual", (adjoint, lift))):
            if not everywhere(self.comm, [np.isfinite(part).all() for part in parts]):
                raise ProblemError(
                    f"The data of the {name} evaluate to NaN or infinity. Look for a division by "
                    "zero, or a root or logarithm of a negative number."
                )
        state += self._blocks["W"] @ lift
        control += self._blocks["C"].T @ lift
        adjoint += self._blocks["A"] @ lift
        if self._boundary is not None:
            control += self._boundary.T.T @ state
        if anywhere(self.comm, control[~system.free_control]):
            raise ProblemError(
                "The objective is unbounded below: it is linear in control dofs that affect "
                "nothing else. Add a regularisation that covers them."
            )
        return KKTVector(-state * self._free, -control, -adjoint * self._free)

    def guess(self, system: KKTSystem) -> KKTVector:
        """The Functions' values, with the last adjoint if they still hold the last solution."""
        state, control = self._states.read(), self._controls.read()
        adjoint = np.zeros_like(state)
        if self._stored is not None:
            last = self._stored
            if everywhere(
                self.comm, [(state == last.state).all(), (control == last.control).all()]
            ):
                adjoint = last.adjoint
        return KKTVector(state * self._free, control * system.free_control, adjoint)

    def evaluate(self, system: KKTSystem, x: KKTVector) -> float:
        """Store an iterate in the user's Functions, and return the objective."""
        control = np.where(system.free_control, x.control, self._controls.read())
        state = x.state + self._boundary_values
        if self._boundary is not None:
            state += self._boundary.T @ control
        self._states.write(state)
        self._controls.write(control)
        self._stored = KKTVector(state, control, x.adjoint)
        return assemble_scalar(self.comm, self._objective)

    def adjoints(self, x: KKTVector) -> list[fem.Function]:
        """New Functions that hold the adjoint of each state."""
        functions = [fem.Function(y.function_space, name="adjoint") for y in self._states.functions]
        self._states.write(x.adjoint, functions)
        return functions

    def _require_finite_data(self) -> None:
        for form in self._statement.forms:
            for constant in form.constants():
                if not everywhere(self.comm, np.isfinite(constant.value)):
                    raise ProblemError("A Constant in the forms is NaN or infinite. Set its value.")
        functions = [f for form in self._statement.forms for f in form.coefficients()]
        for function in {id(f): f for f in (*functions, *self._statement.unknowns)}.values():
            if not everywhere(self.comm, np.isfinite(function.x.array)):
                raise ProblemError(
                    f"There is NaN or infinity in {self._statement.describe(function)}. Give it "
                    "finite values; states and controls are the initial guess, and may be zero."
                )

    def _restabilize(self, lps: Stabilization) -> bool:
        plain = self._store.blocks["A"]
        if not lps.watch.changed() and self._stabilized and self._stabilized[0] is plain:
            return False
        self._stabilized = None
        self._stabilized = (plain, lps.add_to(plain))
        return True

    def _build_system(self) -> KKTSystem:
        blocks = dict(self._store.blocks)
        if self._stabilized is not None:
            blocks["A"] = self._stabilized[1]
        self._blocks = blocks
        if anywhere(self.comm, blocks["R"].diagonal() < 0):
            raise ProblemError(
                "The regularisation is negative: the objective curves downwards in the control. "
                "Give the control's term a positive weight."
            )
        if self._boundary is not None:
            blocks = self._boundary.substitute(blocks)
        free = self._free.astype(float)
        touched = self._touched_controls(blocks)
        return KKTSystem(
            comm=self.comm,
            state=self._states.space,
            control=self._controls.space,
            free_state=self._free,
            free_control=touched,
            W=blocks["W"].scaled(free, free),
            R=blocks["R"],
            A=blocks["A"].scaled(free, free),
            B=blocks["B"].scaled(free),
            C=blocks["C"].scaled(free) if self._coupled_objective or self._boundary else None,
            mass_observation=self._mass_like["W"],
            mass_regularization=self._mass_like["R"],
            forms=self._forms if self._lps is None and self._boundary is None else None,
            boundary_observation=blocks.get("TWT"),
            curvature=inspect_curvature(
                Term(self._blocks["W"], self._states.space, self._mass_like["W"]),
                Term(self._blocks["R"], self._controls.space, self._mass_like["R"]),
                self._blocks["C"] if self._coupled_objective else None,
                touched,
            ),
        )

    def _touched_controls(self, blocks: dict[str, Block]) -> Mask:
        """The control dofs that enter any block. The others keep their values."""
        touched = blocks["R"].diagonal() != 0
        if not everywhere(self.comm, touched):
            for name in "BCR":
                columns = blocks[name].T.squared()
                touched |= columns @ np.ones(columns.sizes[1][0]) > 0
        for control, part in zip(
            self._controls.functions, self._controls.split(touched), strict=True
        ):
            if not anywhere(self.comm, part):
                raise ProblemError(
                    f"No dof of {self._statement.describe(control)} has any effect: its region "
                    "is empty or its coefficients are zero. Check what multiplies it."
                )
        return touched
