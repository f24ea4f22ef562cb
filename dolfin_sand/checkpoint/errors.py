"""Why a checkpoint cannot be loaded. `load` adds the name of the file."""

from dolfin_sand.errors import ProblemError


class Unusable(ProblemError):
    """A reason, with its remedy, that completes "Cannot load the checkpoint PATH: "."""


def damaged(detail: str) -> Unusable:
    """The bytes are not those that were written."""
    return Unusable(f"it is damaged: {detail}. Use an earlier checkpoint or a backup.")


def mismatch(detail: str) -> Unusable:
    """The file is whole, but belongs to another problem."""
    return Unusable(f"{detail}. Build the problem as in the run that wrote it.")


def require_equal(*comparisons: tuple[str, object, object]) -> None:
    """Each is a name, its value in the file, and its value in this run."""
    for name, there, here in comparisons:
        if there != here:
            raise mismatch(f"it does not match: the {name} is {there} there and {here} here")
