"""Runs the tests that are marked parallel under mpiexec."""

import os
import shlex

import pytest
from launch import python


@pytest.mark.parametrize("ranks", [2, 3])
def test_marked_tests_pass_on_several_ranks(ranks):
    arguments = shlex.split(os.environ.get("PYTEST_ARGUMENTS", ""))
    command = ["-m", "pytest", "-q", "-p", "no:cacheprovider", *arguments]
    done = python(*command, ranks=ranks, timeout=1800, check=False)
    print(done.stdout)
    if arguments and done.returncode == pytest.ExitCode.NO_TESTS_COLLECTED:
        pytest.skip("none of the chosen tests is marked for this number of ranks")
    assert done.returncode == 0, done.stderr[-6000:]
    assert done.stdout.count(" passed") == ranks
