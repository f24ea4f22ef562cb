"""Pure UFL: the statement of a problem, its checks and the derivatives of its Lagrangian."""
