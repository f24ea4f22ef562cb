"""Options that choose a preconditioner and its variant."""

from dolfin_sand.option_tables.option import Option

PRECONDITIONERS = [
    "auto",
    "iterative",
    "direct",
    "presb",
    "block_diagonal",
    "coupled_multigrid",
    "biros_ghattas",
]
OPTIONS = (
    Option("preconditioner", "choice", "auto", "The method for the KKT system", PRECONDITIONERS),
    Option(
        "schur",
        "choice",
        "matching",
        "The Schur approximation in a block preconditioner",
        ("matching", "state"),
    ),
)
INNER_PREFIXES = (
    "fieldsplit_state_",
    "fieldsplit_control_",
    "fieldsplit_adjoint_",
    "fieldsplit_primal_",
)
