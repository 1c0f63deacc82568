"""Steady states, as outputs at an infinite time.

`infinite.py` is the entry from `solve`, and `steady.py` follows one motion to ever later horizons.
`equilibrium.py` judges whether it is at rest, from the slow modes that `modes.py` finds and the
rounding that `rounding.py` measures.
"""
