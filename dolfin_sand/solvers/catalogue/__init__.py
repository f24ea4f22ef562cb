"""The published preconditioners that only an option selects, and their parts."""
