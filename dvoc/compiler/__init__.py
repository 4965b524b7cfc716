"""Plain Python functions as machine code, by Numba. Nothing else in the project imports Numba."""
