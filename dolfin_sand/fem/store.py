"""Assembled blocks that follow their data, with multiples of one matrix stored once."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np
from dolfinx import fem

from dolfin_sand import linalg
from dolfin_sand.errors import ProblemError
from dolfin_sand.fem.assembly import FormMatrix
from dolfin_sand.fem.constant_mass import mass_ratio
from dolfin_sand.fem.sparsity import Sparsity
from dolfin_sand.kkt.block import Block
from dolfin_sand.runtime.parallel import Array, dot, everywhere, random_vector

# Two ways to sum a row of up to some hundred entries differ by less, relative to its diagonal.
_ROUNDING = 1e-13


class BlockStore:
    """Blocks without boundary conditions.

    Args:
        forms: By name. The objective's come first.
        varying: A block that depends on one of these is not worth comparing with others.

    Attributes:
        blocks: The current blocks by name.
    """

    def __init__(self, forms: dict[str, FormMatrix], varying: Sequence[fem.Function]) -> None:
        self._forms = forms
        self._varying = {name for name, form in forms.items() if form.watch.sees(varying)}
        for name in self._varying:
            forms[name].is_repeated = True
        self._sparsities: dict[object, Sparsity] = {}
        self.blocks: dict[str, Block] = {}

    def refresh(self) -> None:
        """Renew the blocks whose data changed. Collective."""
        first = not self.blocks
        for name, form in self._forms.items():
            if form.watch.changed():
                try:
                    self._renew(name)
                except BaseException:
                    form.watch.forget()
                    raise
        if first and not self._varying:
            # Each holds a matrix's worth of memory, and most such blocks never change.
            self._sparsities.clear()

    def _renew(self, name: str) -> None:
        block = (
            self._multiple_by_form(name) or self._multiple_by_product(name) or self._assemble(name)
        )
        current = self.blocks.get(name)
        if not (current and current.stored is block.stored and current.factor == block.factor):
            self.blocks[name] = block

    def _assemble(self, name: str) -> Block:
        block = self._forms[name].assemble(self.blocks.values(), self._sparsities)
        block.stored.setName(name)
        if not np.isfinite(block.stored.norm()):
            raise ProblemError(
                f"The matrix of the {'residual' if name[0] in 'AB' else 'objective'} holds NaN or "
                "infinity. Look for a division by zero, or a root or logarithm of a negative "
                "number, in its coefficients."
            )
        return block

    def _multiple_by_form(self, name: str) -> Block | None:
        """The block as a multiple of one that was refreshed before it, if the forms say so."""
        own = self._forms[name].single
        if own is None or name == "A0":
            return None
        for other in takewhile(lambda other: other != name, self._forms):
            theirs = self._forms[other].single
            if other != "A0" and theirs is not None and (ratio := mass_ratio(own, theirs)):
                return self.blocks[other].scaled(factor=ratio)
        return None

    def _multiple_by_product(self, name: str) -> Block | None:
        """The block as a multiple of a stored matrix, if its action on a random vector says so.

        Unlike a comparison of forms, this does not depend on how the user spelt them.
        """
        form = self._forms[name]
        comm, size = form.rows.comm, form.rows.size
        if form.empty or name in self._varying or not everywhere(comm, form.columns.size == size):
            return None
        # A state operator is hardly ever a multiple of a term of the objective.
        names = [other for other in self.blocks if (other == "A0") == (name == "A0")]
        # Later blocks follow W and R, so try these first: sharing then survives a change.
        names.sort(key=lambda other: other == name)
        stored = {id(self.blocks[other].stored): self.blocks[other] for other in names}
        candidates = [
            block
            for block in stored.values()
            if everywhere(comm, block.stored.getLocalSize() == (size, size))
        ]
        if not candidates:
            return None
        # One product for each component of each field: their units may differ by any factor, and
        # the rounding of one must not hide a difference in another.
        noise = 1.0 + 0.5 * random_vector(comm, size)
        factors: list[tuple[Block, float | None]] = [(block, None) for block in candidates]
        for field in form.columns.space.fields:
            for component in range(field.block_size):
                x, chosen = np.zeros(size), field.indices[component :: field.block_size]
                x[chosen] = noise[chosen]
                action = form @ x
                factors = [(b, _factor(b, x, action, factor)) for b, factor in factors]
                factors = [(block, factor) for block, factor in factors if factor != 0]
                if not factors:
                    return None
        block, factor = factors[0]
        return replace(block, factor=factor) if factor else None


def _factor(block: Block, x: Array, action: Array, known: float | None) -> float | None:
    """The c with action = c · stored · x in every row. Collective.

    Zero if there is none, or if it is not the ``known`` one. None if any c would do.
    """
    comm = block.stored.comm.tompi4py()
    image = linalg.multiply(block.stored, x)
    factor = known
    if factor is None:
        if not (length := dot(comm, image, image)):
            return None if everywhere(comm, action == 0) else 0.0
        factor = dot(comm, image, action) / length
    if not np.isfinite(factor):
        return 0.0
    row_scale = np.abs(factor * linalg.diagonal_of(block.stored) * x) + np.abs(action)
    return (
        factor if everywhere(comm, abs(action - factor * image) <= _ROUNDING * row_scale) else 0.0
    )
