"""The code that Numba compiles. None of it depends on a formula, so it is compiled once."""
