"""Options of the default solvers and of the loops round them."""

from dolfin_sand.option_tables.option import Option

OPTIONS = (
    Option(
        "factor_memory",
        "number",
        None,
        "Memory for LU factors, in GB on all ranks together; by default 70% of what is free",
    ),
)
INNER_PREFIXES = (
    "elliptic_",
    "elliptic_field_",
    "elliptic_constraint_",
    "elliptic_coarsening_",
    "mass_",
    "tracked_",
    "tracked_mass_",
    "regularization_",
    "regularization_field_",
    "coupled_",
    "coupled_coarsening_",
)
