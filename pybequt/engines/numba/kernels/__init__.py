"""The code that Numba compiles. None of it depends on a formula, so it is compiled once.

Read `arrays.py` for the notation, then `sweeps.py` for the sampler. `lanes.py`, `buffers.py` and
`structs.py` only teach Numba to compute with 16 subjects at once.
"""
