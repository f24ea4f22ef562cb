"""Options that choose a preconditioner and its variant."""

from dolfin_sand.options.option import Option

# Users' own preconditioners join this list when they are registered.
PRECONDITIONERS = [
    "auto",
    "iterative",
    "direct",
    "presb",
    "block_diagonal",
    "block_triangular",
    "bramble_pasciak",
    "block_ldu",
    "norm",
    "biros_ghattas",
    "zero_regularization",
    "constraint",
    "mass_diagonal",
    "mass_counter_diagonal",
    "range_space",
    "mpgmres",
    "coupled_multigrid",
]
OPTIONS = (
    Option("preconditioner", "choice", "auto", "The method for the KKT system", PRECONDITIONERS),
    Option(
        "schur",
        "choice",
        "matching",
        "The Schur approximation in a block preconditioner",
        ("matching", "state", "control", "exact", "identity"),
    ),
    Option("eliminate_control", "flag", False, "Apply a block preconditioner to the 2×2 system"),
    Option("exact_inner_solves", "flag", False, "Factorise every block inside a preconditioner"),
    Option(
        "block_triangular_form",
        "choice",
        "lower",
        "Whether the Schur complement is solved with last, or first",
        ("lower", "upper"),
    ),
    Option("presb_alpha", "number", 1.0, "PRESB solves with αM + √βA", minimum=1),
    Option(
        "bramble_pasciak_scaling",
        "number",
        None,
        "γ in Bramble–Pasciak CG; by default 0.9 of the largest that is safe",
    ),
    Option(
        "biros_ghattas_form",
        "choice",
        "full",
        "With four PDE solves, or with two and no second-order terms",
        ("full", "simplified"),
    ),
    Option(
        "reduced_hessian",
        "choice",
        "regularization",
        "What stands for the reduced Hessian in biros_ghattas",
        ("regularization", "identity", "lbfgs", "cg", "two_step"),
    ),
    Option(
        "reduced_model_size",
        "integer",
        400,
        "In time, most shapes of the model that preconditions `cg`; 0 for none",
        minimum=0,
    ),
    Option("reduced_hessian_memory", "integer", 20, "The pairs that lbfgs collects at set-up"),
    Option(
        "mpgmres_preconditioners",
        "choices",
        ("block_ldu:state", "block_ldu:control"),
        "The preconditioners of mpgmres, each as name or name:schur",
    ),
    Option(
        "mpgmres_form",
        "choice",
        "truncated",
        "Whether each preconditioner acts on one new vector or on all",
        ("truncated", "full"),
    ),
    Option("mpgmres_directions", "integer", 300, "The directions after which mpgmres restarts"),
    Option(
        "complex_solver",
        "choice",
        "auto",
        "The solver for the factors of schur exact; auto is direct while they are small",
        ("auto", "direct", "presb", "fetidp", "bddc"),
    ),
    Option("complex_subdomains", "integer", 1, "About how many subdomains fetidp has on each rank"),
    Option(
        "complex_rigid_body",
        "flag",
        True,
        "Constrain the rigid-body modes on edges and faces in fetidp and bddc",
    ),
)
INNER_PREFIXES = (
    "fieldsplit_state_",
    "fieldsplit_control_",
    "fieldsplit_adjoint_",
    "fieldsplit_primal_",
    "schur_",
    "complex_",
)
_FACTORISED = ("elliptic_", "fieldsplit_state_", "fieldsplit_control_", "regularization_", "schur_")
# Switches that stand for other options, unless the user sets those.
SHORTHANDS = {
    "exact_inner_solves": {
        **{f"{prefix}pc_type": "lu" for prefix in _FACTORISED},
        "complex_solver": "direct",
    }
}
