"""A small model of a time horizon, whose exact optimum preconditions the reduced Hessian.

One sweep over the horizon yields a state for every step. A few sweeps thus show the few shapes in
space that the control can excite and the objective can see, although their combinations in time
are thousands. The equations are projected on these shapes, and Riccati's recursion solves the
projected problem exactly: for any scheme, regularisation, terminal cost or active set.
It may import kkt, linalg, options and runtime.
"""
