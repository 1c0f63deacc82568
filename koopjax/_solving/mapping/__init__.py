"""The polynomial method for a cloud, as one pure function that works under every transformation.

`clouds.py` is the entry. `plan.py` fixes the sizes, `region.py` surveys the states, `search.py`
finds and checks the polynomial, and `mapped.py` evaluates it and gives the rule for its
derivatives.

The shapes in this folder use these letters, besides those of `koopjax._types`:

- `k` is the number of outputs at one time, and `Q` the number of values of a state at all times.
- `C` is the number of directions along which sensitivities are wanted. An axis of length `1 + C`
  holds the values first, and then their sensitivities.
- `D` is the length of a point: an initial state followed by its per-state parameters.
- `A` is the number of axes of the unit cube `[-1, 1]^A` on which the polynomial is defined.
"""
