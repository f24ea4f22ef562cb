"""Splits a call's time into Python with NumPy, and calls into PETSc, MPI and DOLFINx.

cProfile does not see petsc4py's methods; sys.monitoring does.
"""

import sys
import time
from collections import Counter
from types import FunctionType

_PACKAGES = ("petsc4py", "mpi4py", "dolfinx", "ufl", "ffcx", "basix")


def _is_foreign(function):
    owners = (
        function,
        getattr(function, "__self__", None),
        getattr(function, "__objclass__", None),
    )
    modules = (getattr(o, "__module__", None) or type(o).__module__ for o in owners)
    return any(str(module).startswith(_PACKAGES) for module in modules)


def _has_frame(function):
    return isinstance(getattr(function, "__func__", function), FunctionType)


def split_time(call):
    """Seconds by (whether foreign, the innermost function of the library and what it called)."""
    monitoring, events, tool = sys.monitoring, sys.monitoring.events, sys.monitoring.PROFILER_ID
    seconds, stack, last = Counter(), [(False, "")], time.perf_counter()

    def charge():
        nonlocal last
        now = time.perf_counter()
        seconds[stack[-1]] += now - last
        last = now

    def start(code, *_):
        charge()
        if "dolfin_sand" in code.co_filename:
            stack.append((False, code.co_qualname))
        elif any(f"/{package}/" in code.co_filename for package in _PACKAGES):
            stack.append((True, stack[-1][1]))
        else:
            stack.append(stack[-1])

    def calling(code, offset, function, argument):
        if not _has_frame(function):
            charge()
            foreign, where = _is_foreign(function), stack[-1][1]
            name = f"{where} > {getattr(function, '__name__', '')}"
            stack.append((True, name) if foreign and not stack[-1][0] else stack[-1])

    def leave(*_):
        charge()
        if len(stack) > 1:
            stack.pop()

    def returning(code, offset, function, argument):
        # A method that is called with *arguments reports its end twice.
        if not _has_frame(function):
            leave()

    handlers = {events.CALL: calling, events.C_RETURN: returning, events.C_RAISE: returning}
    handlers |= dict.fromkeys([events.PY_START, events.PY_RESUME, events.PY_THROW], start)
    handlers |= dict.fromkeys([events.PY_RETURN, events.PY_YIELD, events.PY_UNWIND], leave)
    monitoring.use_tool_id(tool, "python_time")
    for event, handler in handlers.items():
        monitoring.register_callback(tool, event, handler)
    monitoring.set_events(tool, sum(handlers))
    try:
        call()
    finally:
        monitoring.set_events(tool, 0)
        monitoring.free_tool_id(tool)
    return seconds
