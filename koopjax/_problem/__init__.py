"""What is to be solved: the captured field, its parameters, inputs and jumps, and the times.

- `system.py` gathers a user's functions. `capture.py` traces each, and `rewrites.py` and `rules.py`
  evaluate the trace.
- `switches.py` finds their switches, with `primitives.py`, `sources.py`, `holding.py` and
  `branches.py`.
- `schedule.py` and `sides.py` cut time into segments, at the knots that `inputs.py` gives.
- `parameters.py` lays out the parameters as a vector, and `arguments.py` checks other arguments.
"""
