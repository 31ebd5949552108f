"""Polynomial bridges, and minimum-norm solutions where the weights are not unique."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import chdtrc

from freq_psc._common.errors import PanelError
from freq_psc._common.linalg import column_sizes, complement, partial_out, span, whitener
from freq_psc._common.types import Array, Label

MAX_TERMS = 300
RANK_TEST_SIZE = 0.01
EXACT_DEFICIENCY = 1e-9


def _monomials(count: int, degree: int) -> list[tuple[int, ...]]:
    if math.comb(count + degree, degree) > MAX_TERMS:
        raise PanelError(
            f"A polynomial of degree {degree} in {count} series has more than {MAX_TERMS} terms. "
            "Lower the degree, use fewer donors, or set proxy_components."
        )
    orders = range(1, degree + 1)
    return [term for k in orders for term in combinations_with_replacement(range(count), k)]


def polynomial_terms(values: Array, n_pre: int, degree: int) -> Array:
    """Return every product of up to `degree` columns, standardised on the pre periods."""

    def standardise(block: Array) -> Array:
        centred = block - block[:n_pre].mean(axis=0)
        return centred / column_sizes(centred[:n_pre]) * np.sqrt(n_pre)

    base = standardise(values)
    terms = _monomials(base.shape[1], degree)
    return standardise(np.column_stack([base[:, term].prod(axis=1) for term in terms]))


def polynomial_names(labels: Sequence[Label], degree: int) -> list[str]:
    """Name the columns of `polynomial_terms`."""
    return [" * ".join(str(labels[i]) for i in term) for term in _monomials(len(labels), degree)]


def exact_null_space(features: Array, instruments: Array) -> Array:
    """Return the coefficient directions that change no moment, shape (features, count)."""
    sizes = column_sizes(features)
    projected = span(instruments).T @ (features / sizes)
    values = np.linalg.svd(projected, compute_uv=False)
    rank = int(np.sum(values > EXACT_DEFICIENCY * values[0]))
    if rank == len(sizes):
        return np.zeros((rank, 0))
    return np.linalg.qr(np.linalg.svd(projected)[2][rank:].T / sizes[:, None])[0]


def weak_null_space(terms: Array, instruments: Array, controls: Array, rank: int | None) -> Array:
    """Return the directions of `terms` that the instruments predict no better than chance.

    The rank is the first that Bartlett's test of canonical correlations does not reject,
    after `controls` are partialled out. Shape (terms, count), orthonormal.
    """
    terms, proxies = partial_out(terms, controls), span(partial_out(instruments, controls))
    to_canonical = whitener(terms)
    left, correlations, _ = np.linalg.svd((terms @ to_canonical).T @ proxies, full_matrices=False)
    k, q = to_canonical.shape[1], proxies.shape[1]
    if rank is None:
        evidence = -np.log1p(-np.minimum(correlations**2, 1 - 1e-16))
        size = max(len(terms) - span(controls).shape[1] - (k + q + 1) / 2, 1)
        kept = np.arange(len(correlations))
        p_values = chdtrc((k - kept) * (q - kept), size * np.cumsum(evidence[::-1])[::-1])
        rank = max(1, int(np.argmax(np.append(p_values, 1) > RANK_TEST_SIZE)))
    elif rank > len(correlations):
        raise PanelError(f"rank={rank} is more than these data allow: at most {len(correlations)}.")
    strong = terms.T @ (terms @ (to_canonical @ left[:, :rank]))
    return complement(strong)
