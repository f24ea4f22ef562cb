"""A problem's view of the PETSc options database.

PETSc has one global database, and sub-solvers read it late. So a problem's dictionary and defaults
are in the database only while that problem works, and never replace what is there already.
"""

import difflib
import itertools
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

from petsc4py import PETSc

from dolfin_sand.errors import ProblemError, warn
from dolfin_sand.options.catalogue import SHORTHANDS
from dolfin_sand.options.command_line import adopt_command_line
from dolfin_sand.options.option import Option
from dolfin_sand.options.table import INNER_PREFIXES, TABLE

# Only for suggesting a spelling: PETSc decides which of its options exist.
_COMMON_PETSC_OPTIONS = (
    *(f"ksp_{name}" for name in ("type", "rtol", "atol", "divtol", "max_it", "view", "monitor")),
    *(f"ksp_{name}" for name in ("monitor_true_residual", "converged_reason", "gmres_restart")),
    *(f"pc_{name}" for name in ("type", "factor_mat_solver_type", "hypre_type", "gamg_threshold")),
    *(f"pc_fieldsplit_{name}" for name in ("type", "schur_fact_type", "schur_precondition")),
    *(f"mg_levels_{name}" for name in ("ksp_type", "ksp_max_it", "pc_type")),
)
_KNOWN = (
    *TABLE,
    *(prefix + name for prefix in ("", *INNER_PREFIXES) for name in _COMMON_PETSC_OPTIONS),
)
# PETSC_ERR_ARG_UNKNOWN_TYPE: no solver, or other class, is registered under a name.
_UNKNOWN_TYPE = 86
_SOLVER_CLASSES = {"ksp_type": PETSc.KSP, "pc_type": PETSc.PC}
_READ_AFTER_THE_SOLVE = ("analysis_monitor", "prior_")


class Options:
    """The options of one problem. Keys carry no prefix.

    The command line and PETSc's other sources beat the dictionary, which beats the defaults.

    Args:
        prefix: What the problem's keys start with in PETSc's database, such as "sand_".
        dictionary: The user's ``petsc_options``.
    """

    _prefixes: ClassVar[set[str]] = set()

    def __init__(self, prefix: str, dictionary: Mapping[str, object] | None) -> None:
        if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z]\w*", prefix):
            raise ProblemError(
                f"petsc_options_prefix must be a name such as 'sand_', got {prefix!r}."
            )
        dictionary = {} if dictionary is None else dictionary
        if not isinstance(dictionary, Mapping) or not all(isinstance(k, str) for k in dictionary):
            raise ProblemError("petsc_options must be a dictionary such as {'ksp_rtol': 1e-8}.")
        adopt_command_line()
        first = prefix.lower() not in self._prefixes
        self._prefixes.add(prefix.lower())
        self.prefix = prefix
        self._database = PETSc.Options()
        self._dictionary = {key.lstrip("-").lower(): value for key, value in dictionary.items()}
        self._defaults: dict[str, object] = {}
        self._inserted: set[str] = set()
        self._given: set[str] = set()
        self._implied: set[str] = set()
        self._overrides: dict[str, Any] = {}
        self._accounted_for: set[str] = set()
        with self.active():
            for key in TABLE:
                self._value(key)
            if (first and "help" in self._database.getAll()) or self.flag("help"):
                PETSc.Sys.Print(listing(prefix))
        self._accounted_for = {"help"}

    @contextmanager
    def active(self) -> Iterator[None]:
        """Hold the dictionary and the defaults in the database. Every other method needs this."""
        start = self.prefix.lower()
        names = map(str.lower, self._database.getAll())
        external = {name.removeprefix(start) for name in names if name.startswith(start)}
        self._given = external | set(self._dictionary)
        try:
            self._insert({k: v for k, v in self._dictionary.items() if k not in external})
            self._expand_shorthands()
            self.set_defaults("", self._defaults)
            yield
        except PETSc.Error as error:
            # petsc4py wraps what a Python preconditioner raises, which no option is to blame for.
            first = error
            while isinstance(first.__cause__, PETSc.Error):
                first = first.__cause__
            if (cause := first.__cause__) is not None:
                raise cause from cause.__cause__
            explanation = self._explain(first)
            if explanation is None:
                raise
            raise ProblemError(explanation) from error
        finally:
            self._note_reads()
            self._remove(self._inserted)

    @contextmanager
    def overriding(self, values: Mapping[str, object]) -> Iterator[None]:
        """Make the typed readers return these values, whatever the user set."""
        before, self._overrides = self._overrides, {**self._overrides, **values}
        try:
            yield
        finally:
            self._overrides = before

    def set_defaults(self, sub_prefix: str, defaults: Mapping[str, object]) -> None:
        """Give values to the keys under ``sub_prefix`` that the user left unset."""
        prefixed = {sub_prefix + key: value for key, value in defaults.items()}
        self._defaults.update(prefixed)
        self._insert({k: v for k, v in prefixed.items() if k not in self._given})

    def clear_defaults(self, sub_prefix: str = "") -> None:
        """Withdraw the defaults under ``sub_prefix``, before another method sets its own."""
        self._remove({key for key in self._inserted - self._given if key.startswith(sub_prefix)})
        self._defaults = {k: v for k, v in self._defaults.items() if not k.startswith(sub_prefix)}

    def adopt(self, key: str, value: str) -> None:
        """Treat a choice that the user made on a PETSc object as an entry of the dictionary."""
        self._dictionary[key] = value
        self._given.add(key)
        self._insert({key: value})

    def snapshot(self) -> dict[str, str]:
        """The user's options, without marking them as read."""
        if not self._given:
            return {}
        entries = {name.lower(): value for name, value in self._database.getAll().items()}
        return {key: entries.get(self.prefix.lower() + key, "") for key in self._given}

    def given(self, *keys: str) -> bool:
        """Whether the user set one of these keys."""
        return any(key in self._given for key in keys)

    def given_under(self, *sub_prefixes: str) -> bool:
        """Whether the user set a key that starts with one of these."""
        return any(key.startswith(sub_prefixes) for key in self._given - self._implied)

    def string(self, key: str, default: str = "") -> str:
        """The value of ``key``."""
        return str(self._database.getString(self.prefix + key, default))

    def choice(self, key: str) -> str:
        """The value of one of the library's own keys, or the table's default."""
        return str(self._value(key))

    def choices(self, key: str) -> tuple[str, ...]:
        """Likewise, for a list of choices."""
        return tuple(self._value(key))

    def number(self, key: str, default: float | None = None) -> float:
        """Likewise, for a number; ``default`` serves where the table has none."""
        value = self._value(key)
        return float(default if value is None else value)  # type: ignore[arg-type]

    def integer(self, key: str, default: int | None = None) -> int:
        """Likewise, for an integer."""
        return int(self.number(key, default))

    def flag(self, key: str) -> bool:
        """Likewise, for a switch. A key without a value is true."""
        return bool(self._value(key))

    def positive_number(self, key: str) -> float | None:
        """The value of ``key``, which may be one of PETSc's, or None if it is not set."""
        if not self.given(key):
            return None
        return float(self._parse(TABLE.get(key) or Option(key, "number", None, "")))

    def warn_about_unread(self, method: str) -> None:
        """Warn, once for each, about the user's keys that nothing has read."""
        self._note_reads()
        start = self.prefix.lower()
        others = tuple(p for p in self._prefixes if p != start and p.startswith(start))
        for key in sorted(self._given - self._implied - self._accounted_for):
            if key not in self._dictionary and (start + key).startswith(others):
                continue
            if key.startswith(_READ_AFTER_THE_SOLVE):
                continue
            self._accounted_for.add(key)
            nearest = _nearest(key.removeprefix(start), (*_KNOWN, *self._defaults))
            hint = (
                f"It does not apply to the method that ran: {method}."
                if nearest == key
                else f"The nearest known option is -{self.prefix}{nearest}."
            )
            if key.startswith(start):
                hint += " Keys of petsc_options have no prefix."
            warn(f"Nothing read -{self.prefix}{key}. {hint}")

    def _expand_shorthands(self) -> None:
        """What a switch stands for counts as the user's, but may go unread."""
        self._implied = set()
        for switch, values in SHORTHANDS.items():
            if self.flag(switch):
                implied = {key: value for key, value in values.items() if key not in self._given}
                self._implied |= set(implied)
                self._given |= set(implied)
                self._insert(implied)

    def _value(self, key: str) -> Any:
        if key in self._overrides:
            return self._overrides[key]
        option = TABLE[key]
        return self._parse(option) if self.given(key) else option.default

    def _parse(self, option: Option) -> Any:
        key, text = option.name, self.string(option.name)
        self._accounted_for.add(key)
        try:
            return option.parse(text)
        except ValueError as error:
            if option.values:
                raise ProblemError(self._unknown_value(key, str(error), option.values)) from None
            raise ProblemError(
                f"-{self.prefix}{key} needs {option.expected}, got {text!r}."
            ) from None

    def _insert(self, values: Mapping[str, object]) -> None:
        for key, value in values.items():
            text = ",".join(map(str, value)) if isinstance(value, list | tuple) else value
            self._database.setValue(self.prefix + key, text)
            self._inserted.add(key)

    def _remove(self, keys: set[str]) -> None:
        for key in keys:
            self._database.delValue(self.prefix + key)
        self._inserted = self._inserted - keys

    def _note_reads(self) -> None:
        # The library's own options are all read once, just to check them.
        keys = self._given - set(TABLE)
        self._accounted_for |= {key for key in keys if self._database.used(self.prefix + key)}

    def _unknown_value(self, key: str, value: str, valid: Sequence[str]) -> str:
        return (
            f"Unknown value {value!r} for -{self.prefix}{key} (nearest: "
            f"{_nearest(value, valid)}). Valid values: {', '.join(valid)}."
        )

    def _explain(self, error: PETSc.Error) -> str | None:
        """Say what PETSc objects to, if the user's options for PETSc may be the cause."""
        keys = sorted(self._given - self._implied - set(TABLE))
        if not keys:
            return None
        for key, (ending, kind) in itertools.product(keys, _SOLVER_CLASSES.items()):
            value = self.string(key)
            if error.ierr == _UNKNOWN_TYPE and key.endswith(ending) and _lacks(kind, value):
                valid = sorted(name for k, name in vars(kind.Type).items() if k.isupper())
                if value not in valid:
                    return self._unknown_value(key, value, valid)
                return (
                    f"-{self.prefix}{key} {value}: this PETSc was built without it. Choose "
                    "another, or use a PETSc that has it."
                )
        # PETSc's own words, for the reader: without the code and the traceback.
        lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:]]
        reason = " ".join(line for line in lines if "() at " not in line)
        given = " ".join(f"-{self.prefix}{key} {self.string(key)}".strip() for key in keys)
        return f"PETSc cannot work with the options {given}. Change or drop them: {reason}"


def listing(prefix: str) -> str:
    """The library's own options, as ``-help`` prints them."""
    lines = ["Options of dolfin_sand:"]
    for option in TABLE.values():
        default = option.default
        default = ",".join(default) if isinstance(default, tuple) else default
        shown = "" if default is None else f" <{str(default).lower()}>"
        lines.append(f"  -{prefix}{option.name}{shown}: {option.help} ({option.expected})")
    inner = ", ".join(f"-{prefix}{name}" for name in INNER_PREFIXES)
    lines.append(f"  PETSc's ksp_ and pc_ options apply under -{prefix} and under {inner}")
    return "\n".join(textwrap.fill(line, 100, subsequent_indent=" " * 6) for line in lines)


def _lacks(kind: type[PETSc.KSP | PETSc.PC], name: str) -> bool:
    """Whether this PETSc has no solver of that class and name."""
    solver = kind().create(PETSc.COMM_SELF)
    try:
        solver.setType(name)
    except PETSc.Error as error:
        return bool(error.ierr == _UNKNOWN_TYPE)
    finally:
        solver.destroy()
    return False


def _nearest(word: str, candidates: Sequence[str]) -> str:
    return difflib.get_close_matches(word, candidates, n=1, cutoff=0.0)[0]
