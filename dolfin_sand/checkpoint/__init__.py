"""Checkpoint files, which any number of ranks can write and read.

A cell is recognised by the positions of its corners, so nothing depends on how a mesh is numbered
or partitioned. `file` saves and loads a stepper, and `iterates` an optimiser's iterate;
docs/checkpoints.md has the formats. The package works on Functions and vectors alone, and knows
nothing of the problem that they belong to. It may import kkt, linalg and runtime.
"""
