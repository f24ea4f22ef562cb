"""Runs the tests that are marked parallel under mpiexec."""

import pytest
from launch import python


@pytest.mark.parametrize("ranks", [2, 3])
def test_marked_tests_pass_on_several_ranks(ranks):
    done = python("-m", "pytest", "-q", "-p", "no:cacheprovider", "tests", ranks=ranks)
    assert done.stdout.count(" passed") == ranks
