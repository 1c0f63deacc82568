"""The parts of a `FlowMap`, for the modules that compute its methods and so cannot import it."""

from typing import NamedTuple

import jax
from jax import Array

from koopjax._maps import distribution, storage
from koopjax._maps.chain import Chain
from koopjax._maps.dense import DenseChain
from koopjax._maps.distribution import Distribution
from koopjax._maps.domain import Frame
from koopjax._solving.flows.field import KeptField
from koopjax._types import Times


class MapParts(NamedTuple):
    """What a flow map's methods need of it. `FlowMap` explains its attributes of the same names."""

    chain: Chain
    dense: DenseChain | None
    frame: Frame | None
    field: KeptField | None
    lower: Array
    upper: Array
    ts: Times
    tol: Array
    error: Array

    def planned(self) -> Distribution:
        """Return the distribution of the initial states that the map was planned for."""
        flat = None if self.field is None else self.field.flat
        return distribution.planned(self.chain, self.frame, (self.lower, self.upper), flat)


def require_precision(chain: Chain) -> None:
    """Refuse a map whose numbers are wider than those which JAX now offers."""
    if chain.table.dtype != jax.dtypes.canonicalize_dtype(chain.table.dtype):
        raise storage.too_wide("this flow")
