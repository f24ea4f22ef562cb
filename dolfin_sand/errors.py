"""What the library raises, always on every rank."""

from dolfin_sand.result import Result


class ProblemError(ValueError):
    """The statement of the problem, its data or its options are wrong."""


class ConvergenceError(RuntimeError):
    """The solve failed. The state and control hold the last finite iterate.

    Attributes:
        result: What was reached, with ``converged`` false.
    """

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


class SandWarning(UserWarning):
    """The solve went ahead, but probably not quite as the user meant."""
