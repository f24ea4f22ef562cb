"""Solves with the state operator alone: the state of a control, its adjoint, and its tangents.

It may import solvers, block_solvers, kkt, linalg, options and runtime.
"""
