"""The library's own options, and the sub-prefixes of its inner solvers, in one table."""

from dolfin_sand.options import catalogue, core, tuning
from dolfin_sand.options.option import Option

_MODULES = (catalogue, core, tuning)
_HELP = Option("help", "flag", False, "List these options")

TABLE: dict[str, Option] = {
    option.name: option for rows in (*(m.OPTIONS for m in _MODULES), [_HELP]) for option in rows
}
INNER_PREFIXES: tuple[str, ...] = tuple(p for module in _MODULES for p in module.INNER_PREFIXES)
