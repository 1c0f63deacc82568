"""A fit's state is a real vector. The other forms that `solve` takes get a clear refusal."""

import jax
import numpy as np

from koopjax._types import PyTree


def require_real_array(name: str, value: PyTree) -> None:
    """Refuse a pytree, or complex numbers. Lists and tuples of numbers are arrays."""
    for part in jax.tree.leaves(value, is_leaf=lambda part: not isinstance(part, list | tuple)):
        if part is not None and not jax.tree_util.all_leaves([part]):
            raise TypeError(
                f"{name} is a pytree ({type(part).__name__}), which only solve takes as a state. "
                "For a fit, make it a vector with jax.flatten_util.ravel_pytree, and unravel that "
                "in the field."
            )
        if np.iscomplexobj(part):
            raise TypeError(
                f"{name} is complex, which only solve takes as a state. For a fit, give its real "
                "and imaginary parts as components of their own, and join them in the field."
            )


MATRIX_HINT = (
    " Only solve takes a matrix as a state. For a fit, flatten it, and reshape it in the field."
)
"""The end of a message about a state or data with too many axes."""
