"""The curvature that a subproblem sees. It may import what optimizers may."""
