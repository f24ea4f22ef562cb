"""The root of a regularisation of fourth order."""

from typing import NamedTuple

from dolfin_sand.kkt.block import Block
from dolfin_sand.runtime.parallel import Array


class Root(NamedTuple):
    """A term of R on one field is a multiple of S D² S.

    Attributes:
        operator: S, which is symmetric, positive and of second order.
        weights: The diagonal of D.
    """

    operator: Block
    weights: Array
