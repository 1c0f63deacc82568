"""The Galerkin projection of the Koopman generator, and its closed-form solution.

The Koopman generator takes a function of the state to its rate of change along the motion. It is
linear even where the field is not. Projected on `n` Legendre products `L` over a box, it becomes
the Koopman matrix `K`, with `dL/dt = K L`. Observables are projected likewise, as `g = H L`, so
that `g(t) = H exp(K t) L(x0)`. This is the method of Servadio, Arnas and Linares, whose account of
it is called "the paper" here. To *lift* a state `x` is to evaluate `L(x)`.

- `basis.py` defines `L`, and `assembly.py` makes `K` and `H`.
- Their inner products are summed on a grid (`sampling.py` and `contraction.py`), or are exact for a
  polynomial field (`polynomial.py`).
- `propagation.py` evaluates the formula for users, and `legs.py` does so for `solve`, `flow_map`
  and `fit`. Both use `exponential.py`.
- `spectrum.py` diagonalises `K`, and `residuals.py` measures its eigenpairs against the field.
"""
