"""Solvers for a KKT system. They know neither forms nor meshes."""
