"""Asking a flow map backwards: the initial states that reach some targets, and the density there.

Each file imports only those before it:

- `batches.py`: small matrices, Jacobians and unfinished work, for a batch of points at once.
- `regions.py`: the box or ball in which a polynomial holds, in its unit coordinates.
- `passage.py`: the polynomials that lead from the initial state to one time.
- `seeds.py`: points with known images, from which a search can start.
- `newton.py`: Newton's method on one polynomial, kept inside its region.
- `search.py`: the search back through every polynomial, and its check.
- `accuracy.py`: whether the map is accurate enough for what was found.
- `answers.py`: the inverse and the density, with their derivatives.
"""
