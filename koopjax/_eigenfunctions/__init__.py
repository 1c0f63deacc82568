"""The principal Koopman eigenfunctions of an attractor, over its whole basin.

An eigenfunction obeys `phi(x(t)) = exp(lambda t) phi(x)`. Near a stable equilibrium or a limit
cycle, a Galerkin projection gives it very accurately as a polynomial. That law then extends it
exactly: propagate the state until it is near, and multiply by `exp(-lambda t)`. See Mauroy, Mezić
and Moehlis, "Isostables, isochrons, and Koopman spectrum for the action-angle representation of
stable fixed point dynamics" (arXiv:1302.0032).

1. `finding/` follows the motion to its attractor, and linearises the field there.
2. `boxes/` makes the polynomials on nested boxes around the attractor, and measures their errors.
3. `extension.py` propagates any state into one of those boxes, and `derivatives.py` differentiates
   the result.

The first two steps run on the host, and the third is pure. `eigenfunctions.py` joins them.
"""
