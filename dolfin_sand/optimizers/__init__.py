"""The optimiser: one driver, the iterate that it replaces step by step, and its parts.

It sees a problem as a `Model`, so it knows neither UFL nor time. It may import simulation,
solvers, block_solvers, kkt, linalg, options and runtime.
"""
