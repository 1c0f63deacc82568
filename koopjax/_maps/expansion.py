"""A map's polynomial in the orthonormal basis of its own distribution: its polynomial chaos.

In that basis the mean is the constant's coefficient, and variances are sums of squares of the
others.

In shapes, `n` counts the terms, `D` the map's coordinates, and `k` the outputs at one time.
"""

import numpy as np

from koopjax._maps.chain import Chain
from koopjax._maps.cubature import gauss_rule
from koopjax._maps.distribution import Distribution
from koopjax._polynomials.legendre import host_table

# The values of a Gaussian map's polynomial beyond its ellipsoid add nothing to its moments, as long
# as its degree is at most this multiple of the squared radius.
_MAX_DEGREE_PER_SQUARED_RADIUS = 0.6
# In a change of basis, an entry below this share of its row's largest is only rounding.
_NEGLIGIBLE_SHARE = 1e-15


def expansion(chain: Chain, planned: Distribution) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the terms `(n, D)` and the coefficients `(T, k, n)` for the `planned` distribution.

    The first term is the constant. The result is None for a chain of several polynomials, and for
    a polynomial whose values beyond its ellipsoid would affect the moments.
    """
    terms = np.array(chain.terms)
    tails_matter = (
        planned.frame is not None
        and terms.sum(1).max() > _MAX_DEGREE_PER_SQUARED_RADIUS * planned.frame.radius**2
    )
    if len(chain.boxes) > 1 or tails_matter:
        return None
    rows, span = np.asarray(chain.table, float), np.asarray(chain.boxes, float)[0]
    coefficients, spreads = rows.reshape(-1, len(terms)).T, np.asarray(planned.axes).sum(0)
    for axis, degree in enumerate(terms.max(0)):
        u, weights = gauss_rule(degree + 1, is_normal=planned.is_normal)
        y = planned.centre[axis] + u * spreads[axis]
        legendre = host_table((y - span[:, axis].mean()) * 2 / np.ptp(span[:, axis]), degree)
        if planned.is_normal:
            orthonormal = np.polynomial.hermite_e.hermevander(u, degree)
            orthonormal /= np.sqrt(weights @ orthonormal**2)
        else:
            orthonormal = host_table(u, degree) * 2**0.5
        # Project the map's Legendre polynomials on the orthonormal ones of no higher degree.
        change = np.tril(legendre.T @ (weights[:, None] * orthonormal))
        change[:, 1:] *= spreads[axis] > 0  # An axis that does not vary keeps only the constant.
        terms, coefficients = _with_basis_changed(terms, coefficients, axis, change)
    return terms, coefficients.T.reshape(*rows.shape[:2], len(terms))


def _with_basis_changed(
    terms: np.ndarray, coefficients: np.ndarray, axis: int, change: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the terms and coefficients `(n, Q)` of a series in another basis along one `axis`.

    The row `i` of `change` holds the old polynomial of degree `i` in terms of the new ones.
    """
    of_terms = change[terms[:, axis]]
    old, degree = np.nonzero(
        abs(of_terms) > _NEGLIGIBLE_SHARE * abs(of_terms).max(1, keepdims=True)
    )
    parts, terms = coefficients[old] * of_terms[old, degree][:, None], terms[old]
    terms[:, axis] = degree
    terms, places = np.unique(terms, axis=0, return_inverse=True)
    merged = np.zeros((len(terms), parts.shape[1]))
    np.add.at(merged, places.ravel(), parts)
    return terms, merged
