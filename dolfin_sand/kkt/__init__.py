"""The assembled KKT system: its blocks, Dirichlet data and structure."""
