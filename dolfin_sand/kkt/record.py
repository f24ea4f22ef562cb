"""An iterate as named vectors, for whoever stores it or moves it to another mesh."""

from typing import NamedTuple

from dolfin_sand.runtime.parallel import Array


class Record(NamedTuple):
    """This rank's part of an iterate.

    Attributes:
        on_state: Vectors that are laid out like the state, with a line for each time step.
        on_control: Likewise for the control.
        numbers: Lists that are the same on all ranks.
        words: Likewise, texts.
    """

    on_state: dict[str, Array]
    on_control: dict[str, Array]
    numbers: dict[str, list[float]]
    words: dict[str, str]
