"""Evaluation of Legendre series at many points."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._polynomials.indices import Terms
from koopjax._polynomials.legendre import lift


def evaluate(terms: Terms, coefficients: Array, x: Array, lower: Array, upper: Array) -> Array:
    """The series with `coefficients`, `(k, n)`, on a box, at points `x`, `(N, m)`, as `(N, k)`."""
    z = (2 * x - (lower + upper)[None]) / (upper - lower)[None]
    return jnp.matmul(coefficients, lift(z.T, np.array(terms)), precision="highest").T
