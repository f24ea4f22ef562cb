"""The loops round the KKT solver: active sets, SQP and the reduced-space methods."""
