"""The memory guard reads the limits of jobs and containers, and counts all ranks of a node."""

from types import SimpleNamespace

from mpi4py import MPI

import pytest
from problems import WORLD

from dolfin_sand.runtime import memory

pytestmark = pytest.mark.quick

NODE = 64_000 * 1024
JOB = "slurm/uid_7/job_42"
MACHINES = {
    "no limit": ({"proc/self/cgroup": "0::/user\n", "cgroup/user/memory.max": "max\n"}, NODE),
    "no control groups": ({}, NODE),
    "Slurm, version 1": (
        {
            "proc/self/cgroup": f"9:cpu,cpuacct:/\n4:memory:/{JOB}/step_0/task_1\n0::/system\n",
            "cgroup/memory/memory.limit_in_bytes": "9223372036854771712\n",
            f"cgroup/memory/{JOB}/step_0/task_1/memory.limit_in_bytes": "9223372036854771712\n",
            f"cgroup/memory/{JOB}/memory.limit_in_bytes": "8000\n",
            f"cgroup/memory/{JOB}/memory.usage_in_bytes": "5000\n",
            f"cgroup/memory/{JOB}/memory.stat": "inactive_file 0\ntotal_inactive_file 3000\n",
        },
        6000,
    ),
    "Slurm, version 2": (
        {
            "proc/self/cgroup": f"0::/{JOB}/step_0\n",
            f"cgroup/{JOB}/step_0/memory.max": "max\n",
            f"cgroup/{JOB}/memory.max": "8000\n",
            f"cgroup/{JOB}/memory.current": "7500\n",
            f"cgroup/{JOB}/memory.stat": "anon 3000\nactive_file 500\ninactive_file 4000\n",
        },
        5000,
    ),
    "ulimit -v": (
        {
            "proc/self/limits": "Max locked memory 8 8 bytes\nMax address space 5024 9000 bytes\n",
            "proc/self/status": "VmPeak: 2 kB\nVmSize: 1 kB\n",
        },
        4000 * WORLD.size,
    ),
    "container, version 1": (
        {
            "proc/self/cgroup": "4:hugetlb,memory:/docker/0a1b\n",
            "cgroup/memory/memory.limit_in_bytes": "4000\n",
        },
        4000,
    ),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Writes the files that stand for /proc and /sys/fs/cgroup."""
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "cgroup")

    def write(files):
        meminfo = "MemTotal: 99000 kB\nMemAvailable:  64000 kB\n"
        for name, text in {"proc/meminfo": meminfo, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return write


@pytest.mark.parametrize("name", MACHINES)
def test_the_tightest_limit_counts_less_what_is_used(name, machine):
    files, expected = MACHINES[name]
    machine(files)
    assert memory.free_bytes(WORLD) == expected


@pytest.mark.parallel(2, 3)
def test_a_problem_on_one_rank_has_its_share_of_the_node(machine):
    machine({})
    assert memory.free_bytes(WORLD) == pytest.approx(NODE)
    # The other ranks take no part.
    if WORLD.rank == 0:
        assert memory.free_bytes(MPI.COMM_SELF) == pytest.approx(NODE / WORLD.size)


@pytest.mark.parametrize(
    ("variables", "ranks"),
    [
        ({"SLURM_STEP_TASKS_PER_NODE": "32(x3),4", "SLURM_NODEID": "2"}, 32),
        ({"SLURM_STEP_TASKS_PER_NODE": "32(x3),4", "SLURM_NODEID": "3"}, 4),
        ({"SLURM_STEP_TASKS_PER_NODE": "1", "SLURM_NODEID": "0", "MPI_LOCALNRANKS": "8"}, 8),
        ({}, 16),
    ],
)
def test_ranks_on_the_node_in_a_job_of_many_nodes(variables, ranks, machine, monkeypatch):
    machine({})
    monkeypatch.setattr(MPI, "COMM_WORLD", SimpleNamespace(size=100))
    monkeypatch.setattr(memory, "os", SimpleNamespace(environ=variables, cpu_count=lambda: 16))
    assert memory.free_bytes(MPI.COMM_SELF) == NODE / ranks
