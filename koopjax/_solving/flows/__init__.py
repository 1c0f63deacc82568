"""Flow maps: polynomials for a whole domain of initial states, which the user keeps and calls.

- `flow_map.py` plans one, and `flow.py` is the `FlowMap` that results.
- `any_time.py`, `statistics.py` and `targeting.py` compute its methods, mostly from `parts.py`.
- `field.py` and `dense_field.py` keep its field, for derivatives and for other parameters.
- `defects.py` looks for the reason why no polynomial could be found.
"""
