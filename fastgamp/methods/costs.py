"""What a method would cost on a matrix, from counts of operations, so that it is reproducible."""

from typing import NamedTuple

import numpy as np

from fastgamp.operators.base import Operator

# The nominal machine: operations a second in matrix products, and entries a second in a pass.
_FLOPS, _ENTRIES = 4e10, 1.5e9
_ITERATIONS = 60
_COMPACT_COPY = 8e7
_MESSAGE_BYTES, _MOST_MESSAGES = 300.0, 3e6
# For each row and column: the chains, their sums, and Gram matrices of the narrowest blocks.
_SAMPLER_BYTES = 700.0
FILLED = 0.25
"""The share of stored entries above which a centred column gets a message for every row."""


class Cost(NamedTuple):
    seconds: float
    memory: float
    """Bytes beyond A and some vectors."""


def copy_allowance(A: Operator, budget: float) -> float:
    """The bytes of columns that may be copied. Few may, if A was stored so as to spare memory."""
    return min(budget, _COMPACT_COPY) if A.is_compact else budget


def spares_zeros(A: Operator) -> bool:
    """Whether A is centred, and too large for 'bp' to put messages on what were its zeros."""
    in_memory = A.is_sparse and not (A.is_complex or A.is_compact)
    return in_memory and A.nonzeros > max(_MOST_MESSAGES, A.entries / FILLED)


def of(method: str, A: Operator) -> Cost:
    short, long = sorted(map(float, A.shape))
    item = np.dtype(A.wide_type).itemsize
    rate = _FLOPS / (4 if A.is_complex else 1)
    passes = _ITERATIONS * A.entries / _ENTRIES
    # Sparse products run at about a tenth of the speed of dense ones.
    product = short * min(short * long, 10.0 * A.nonzeros) / rate
    square, eigen = item * short**2, product + 6 * short**3 / rate
    if method == "ep":
        return Cost(_ITERATIONS * (2 * product + short**3 / rate) + 3 * passes, 4 * square)
    if method == "vamp":
        return Cost(eigen + 4 * passes, 4 * square)
    if method == "rotated":
        return Cost(eigen + 2 * product + 3 * passes, 4 * square + item * short * A.shape[1])
    if method == "bp":
        messages = A.entries / FILLED if spares_zeros(A) else A.nonzeros
        return Cost(60 * passes, _MESSAGE_BYTES * messages)
    if method == "gibbs":
        return Cost(10 * passes, _SAMPLER_BYTES * sum(A.shape) + 12.0 * A.is_sparse * A.entries)
    if method == "swept":
        return Cost(3 * passes, A.column_store_bytes)
    return Cost(passes, 0.0)
