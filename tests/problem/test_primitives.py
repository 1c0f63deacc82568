"""Every operation is known to be smooth, or counts as a switch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.scipy import special

from koopjax._problem import primitives
from koopjax._problem.branches import JUMPS, KINKS, SAWS
from koopjax._problem.capture import capture
from koopjax._problem.switches import switches_of

pytestmark = pytest.mark.quick

# These take only integers and flags, or no numbers at all, or they talk to other devices.
NOT_FOR_FLOATS = set(
    "and or xor not clz population_count mulhi shift_left shift_right_arithmetic iota "
    "shift_right_logical reduce_and reduce_or reduce_xor lu_pivots_to_permutation after_all "
    "create_token dce_sink axis_index rng_bit_generator rng_uniform all_gather all_to_all "
    "ragged_all_to_all pmax pmin psum ppermute".split()
)


def switches(function):
    return switches_of(capture(lambda x, own, t: function(x), np.ones(2), 0.0, 0.0).program)


def test_every_primitive_of_the_installed_jax_is_classed_once():
    public = [*vars(jax.lax).values(), *vars(jax.lax.linalg).values()]
    installed = {each.name for each in public if isinstance(each, Primitive)}
    classes = [primitives.SMOOTH, primitives.UNLOCATED, KINKS, JUMPS, SAWS, NOT_FOR_FLOATS]
    assert len(installed) > 100
    assert {name for name in installed if sum(name in each for each in classes) != 1} == set()


def test_an_operation_that_is_in_no_list_is_a_switch():
    unheard_of = Primitive("unheard_of")
    unheard_of.def_abstract_eval(lambda x: x)
    found = switches(unheard_of.bind)
    assert found.is_loose and found.has_hidden


@pytest.mark.parametrize(
    "smooth",
    [
        lambda x: jnp.sinc(x) + jnp.tan(x) ** 2.3 + jnp.log2(x) + jnp.log10(x) + jnp.cbrt(x),
        lambda x: special.erf(x) + special.gammaln(x) + special.xlogy(x, x) + special.expit(x),
        lambda x: jax.nn.gelu(x) + jax.nn.silu(x) + jax.nn.log_sigmoid(x) + jnp.logaddexp(x, 1),
        lambda x: jnp.linalg.inv(jnp.diag(x)) @ x + jnp.linalg.det(jnp.diag(jnp.tile(x, 2))),
        lambda x: jnp.linalg.cholesky(jnp.diag(x)) @ x / jnp.linalg.norm(x),
        lambda x: jnp.fft.ifft(jnp.fft.fft(x) * abs(x + 1j) ** 2).real,
        lambda x: x.at[0].add(x[1]).at[1].set(x.mean()) + jnp.convolve(x, x, "same").cumsum(),
        lambda x: jnp.polyval(jnp.ones(3), x) + jnp.roll(x, 1) + jnp.var(x) + x.prod(),
        lambda x: jax.lax.fori_loop(0, 3, lambda i, y: y * x[i % 2], jax.checkpoint(jnp.sin)(x)),
        jax.grad(lambda x: jax.nn.softplus(x).sum() + jnp.tanh(x[0]) * jnp.sqrt(x @ x)),
    ],
)
def test_a_smooth_function_has_no_switch_of_any_kind(smooth):
    found = switches(smooth)
    assert not (found.varies or found.is_loose or found.has_hidden)


@pytest.mark.parametrize(
    "rough",
    [
        lambda x: jnp.frexp(x)[0],
        lambda x: jnp.nan_to_num(jnp.sqrt(x)),
        lambda x: jnp.where(jnp.isfinite(jnp.log(x)), x, 0),
        lambda x: jnp.log(x[0] + 1j * x).imag,
        lambda x: jnp.linalg.eigvalsh(jnp.diag(x)),
        lambda x: jnp.zeros(2).at[np.array([0, 0])].max(x),
        lambda x: jax.pure_callback(np.sign, jax.ShapeDtypeStruct(x.shape, x.dtype), x),
    ],
)
def test_a_switch_that_cannot_be_located_is_still_known(rough):
    found = switches(rough)
    assert found.is_loose and found.has_hidden
