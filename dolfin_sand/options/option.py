"""One row of a table of options."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

type Value = str | float | bool | tuple[str, ...] | None

_TRUE, _FALSE = ("", "1", "true", "yes", "on"), ("0", "false", "no", "off")


@dataclass(frozen=True)
class Option:
    """One of the library's own options.

    Attributes:
        name: The key, without a prefix.
        kind: ``choices`` is a list with commas.
        default: None where the code that reads the option decides.
        help: One line.
        values: What a ``choice`` or ``choices`` may be. Without any, ``choices`` takes any words.
        minimum: The least valid number or integer. Without one, it has to be positive.
        maximum: The largest.
    """

    name: str
    kind: Literal["choice", "choices", "number", "integer", "flag", "path"]
    default: Value
    help: str
    values: Sequence[str] = ()
    minimum: float | None = None
    maximum: float = math.inf

    @property
    def expected(self) -> str:
        """The valid values, in words."""
        if self.kind in ("choice", "choices"):
            return ", ".join(self.values) or "names with commas between them"
        if self.kind == "path":
            return "the name of a file"
        if self.kind == "flag":
            return "true or false"
        if self.minimum is None:
            words = f"a positive {self.kind}"
        else:
            words = f"{'an' if self.kind == 'integer' else 'a'} {self.kind} ≥ {self.minimum:g}"
        return words if self.maximum == math.inf else f"{words} and ≤ {self.maximum:g}"

    def parse(self, text: str) -> Value:
        """The value that ``text`` stands for. For choices, the ValueError holds the wrong word."""
        if self.kind == "path":
            if not text:
                raise ValueError(text)
            return text
        text = text.strip().lower()
        if self.kind in ("choice", "choices"):
            words = [word.strip() for word in text.split(",")] if self.kind == "choices" else [text]
            for word in words:
                if not word or (self.values and word not in self.values):
                    raise ValueError(word)
            return tuple(words) if self.kind == "choices" else text
        if self.kind == "flag":
            if text not in (*_TRUE, *_FALSE):
                raise ValueError(text)
            return text in _TRUE
        value = float(text)
        large_enough = value > 0 if self.minimum is None else value >= self.minimum
        whole = self.kind == "number" or value.is_integer()
        if not (large_enough and value <= self.maximum and whole):
            raise ValueError(text)
        return value
