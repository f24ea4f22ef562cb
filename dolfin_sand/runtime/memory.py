"""How much memory a problem may still take, on its nodes and within its job's limit."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from dolfin_sand.runtime.parallel import smallest

# Optional stores take at most this share of the free memory, unless they fit in so many bytes.
_SPARE_SHARE, _NEGLIGIBLE_BYTES = 0.25, 3e8
_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
# Where launchers say how many ranks they started on this node: Open MPI, MPICH and Intel MPI,
# MVAPICH, and Cray's two.
_LOCAL_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "PMI_LOCAL_SIZE",
)


class _Controller(NamedTuple):
    """The names that a version of Linux's control groups gives to its figures of memory."""

    folder: str
    limit: str
    usage: str
    file_cache: tuple[str, ...]


_VERSION_1 = _Controller(
    "memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
_VERSION_2 = _Controller("", "memory.max", "memory.current", ("active_file", "inactive_file"))


def free_bytes(comm: MPI.Comm) -> float:
    """The number of ranks times the smallest share that a rank has of the free memory. Collective.

    All ranks on a node have equal shares, whether they belong to ``comm`` or not.
    """
    free = min([_free_on_node(), *_free_in_cgroups()])
    return comm.size * smallest(comm, min(free / _ranks_on_node(comm), _free_in_process()))


def spare_bytes(comm: MPI.Comm, wanted: float) -> float:
    """How much of this may go into what only saves time. Collective."""
    if wanted <= _NEGLIGIBLE_BYTES:
        return wanted
    return min(wanted, _SPARE_SHARE * free_bytes(comm))


def _free_in_process() -> float:
    """What is left under ``ulimit -v``, by which some batch systems limit each rank."""
    with suppress(OSError, IndexError, ValueError):
        # Without a limit, the word is "unlimited".
        limit = (_PROC / "self" / "limits").read_text().split("Max address space")[1].split()[0]
        used = (_PROC / "self" / "status").read_text().split("VmSize:")[1].split()[0]
        return max(float(limit) - 1024 * float(used), 0.0)
    return math.inf


def _free_on_node() -> float:
    with suppress(OSError, IndexError, ValueError):
        return 1024 * float((_PROC / "meminfo").read_text().split("MemAvailable:")[1].split()[0])
    return float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))


def _free_in_cgroups() -> Iterator[float]:
    """What is left under each limit of a container or a batch job; meminfo shows none of them."""
    own = {_VERSION_1: Path(), _VERSION_2: Path()}
    with suppress(OSError, ValueError):
        for line in (_PROC / "self" / "cgroup").read_text().splitlines():
            _, names, place = line.split(":", 2)
            if not names or "memory" in names.split(","):
                own[_VERSION_1 if names else _VERSION_2] = Path(place.lstrip("/"))
    for controller, path in own.items():
        # Slurm limits a job, which is an ancestor of the task's group. A container sees its own
        # group at the top, and none of the path.
        for group in (path, *path.parents):
            folder = _CGROUPS / controller.folder / group
            # A group without a limit says "max", or has no such file.
            with suppress(OSError, ValueError):
                limit = float((folder / controller.limit).read_text())
                yield max(limit - _used(folder, controller), 0.0)


def _used(folder: Path, controller: _Controller) -> float:
    """A group's memory without its cache of files, which the kernel gives up on demand."""
    with suppress(OSError, ValueError):
        figures = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        cache = sum(float(figures.get(name, 0)) for name in controller.file_cache)
        return max(float((folder / controller.usage).read_text()) - cache, 0.0)
    return 0.0


def _ranks_on_node(comm: MPI.Comm) -> int:
    """Including those outside ``comm``, which cannot be asked: they are not in this call."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    inside = node.size
    node.Free()
    at_most = inside + max(MPI.COMM_WORLD.size - comm.size, 0)
    # Where the launcher is silent, assume that it has filled the node's cores.
    return max(inside, min(_launched_on_node() or os.cpu_count() or at_most, at_most))


def _launched_on_node() -> int | None:
    for name in _LOCAL_SIZE_VARIABLES:
        with suppress(KeyError, ValueError):
            return int(os.environ[name])
    with suppress(KeyError, ValueError, IndexError):
        # srun lists the nodes in runs, such as "32(x3),4".
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ["SLURM_STEP_TASKS_PER_NODE"])
        counts = [int(count) for count, nodes in runs for _ in range(int(nodes or 1))]
        return counts[int(os.environ["SLURM_NODEID"])]
    return None
