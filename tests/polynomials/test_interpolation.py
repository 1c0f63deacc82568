import jax
import jax.numpy as jnp
import numpy as np
import pytest

from koopjax._polynomials import interpolation
from koopjax._polynomials.interpolation import BLOCK

AXES, ROOM = 4, 4 * BLOCK


@jax.jit
def grown(dimension, blocks, weights, powers):
    """It interpolates a sum of monomials."""

    def add_block(number, polynomial):
        z = interpolation.nodes(polynomial, number * BLOCK + jnp.arange(BLOCK))
        misfit = monomials(z, powers) @ weights - interpolation.evaluate(polynomial, z)
        return interpolation.extended(polynomial, misfit, jnp.array(True))

    start = interpolation.zero(dimension, AXES, jnp.zeros((ROOM, weights.shape[1])))
    return jax.lax.fori_loop(0, blocks, add_block, start)


def monomials(z, powers):
    return (z.T[:, None] ** powers[None]).prod(2)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("dimension", "blocks", "degree"), [(1, 1, 63), (2, 4, 21), (3, 2, 7), (4, 4, 6)]
)
def test_it_gives_back_any_polynomial_that_its_terms_hold(dimension, blocks, degree):
    rng = np.random.default_rng(dimension)
    shares = np.pad(np.full(dimension, 1 / dimension), (0, AXES - dimension))
    powers = rng.multinomial(np.r_[degree, rng.integers(degree, size=9)], shares)
    weights, z = rng.normal(size=(10, 3)), rng.uniform(-1, 1, (AXES, 5000))
    polynomial, is_used = grown(dimension, blocks, weights, powers), rng.random(5000) < 0.9
    assert interpolation.most_blocks(polynomial) == (1 if dimension == 1 else 4)
    values = jax.jit(interpolation.evaluate_into)(polynomial, z, is_used, np.full((5000, 3), 7.0))
    exact = np.where(is_used[:, None], monomials(z, powers) @ weights, 7)
    np.testing.assert_allclose(values, exact, rtol=0, atol=1e-12)

    terms = interpolation.host_terms(np.asarray(polynomial.degrees)[: blocks * BLOCK], z)
    assert abs(terms).max() <= 1 + 1e-3
    gradient = jax.jit(interpolation.gradient)(polynomial, z, is_used, exact)
    np.testing.assert_allclose(
        gradient[: blocks * BLOCK], terms[is_used].T @ exact[is_used], atol=1e-9
    )
