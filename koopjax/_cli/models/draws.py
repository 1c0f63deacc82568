"""Drawing parameters and initial states from their ranges and normal spreads."""

import zlib

import numpy as np

from koopjax._cli.models.model import Quantity


def draw(name: str, quantity: Quantity, count: int, seed: int) -> np.ndarray:
    """Return `count` values of one quantity, drawn from its range or its normal spread, if any.

    Each name has its own random stream, so that editing one entry leaves the others' draws alone.
    """
    if not quantity.is_spread:
        return np.full(count, quantity.value)
    random = np.random.default_rng([seed, zlib.crc32(name.encode())])
    if quantity.range is not None:
        return random.uniform(*quantity.range, count)
    if np.isinf([quantity.min, quantity.max]).all():
        return random.normal(quantity.value, quantity.sd or 0.0, count)
    from scipy import stats  # It is slow to import, and seldom needed.

    ends = (np.array([quantity.min, quantity.max]) - quantity.value) / quantity.sd
    return stats.truncnorm.rvs(*ends, quantity.value, quantity.sd, count, random_state=random)
