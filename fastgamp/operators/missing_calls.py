"""Recognises int8 genotypes in which -127 or -128 stands for a missing call."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, densely

_CODES = (-127, -128)
# Reading a column can cost a page for each row, so only so many suspects are read.
_READ = 32
# Quantised data take -1 as often as 1, so one column in 10⁹ has this many 1s and 2s without it.
_TELLING_CALLS = 30


class MissingCalls(ValueError):
    code: float


def refuse_missing_calls(
    name: str, m: int, sums: Array, energy: Array, columns: Callable[[Array], Any]
) -> None:
    """Raise an error if some columns hold nothing but 0, 1, 2 and a code for a missing call.

    Σa and Σa² clear complete genotypes, and data of the full range, without reading a column.
    """
    complete = (sums <= energy) & (energy <= 2 * sums)
    # In Σa·(a - code), each call adds between 0 and 2·(2 - code), and the code adds nothing.
    fits = [np.abs(energy - code * sums - (2 - code) * m) <= (2 - code) * m for code in _CODES]
    suspects = np.flatnonzero(~complete & (energy >= 127**2) & np.any(fits, axis=0))
    if not suspects.size:
        return
    index = suspects[:: -(-suspects.size // _READ)]
    block = densely(columns(index))
    missing, carriers = np.isin(block, _CODES), np.isin(block, (1, 2))
    guilty = missing.any(0) & (missing | carriers | (block == 0)).all(0)
    # Rare variants and small matrices have few carriers, so there most columns must agree.
    witnesses = np.count_nonzero(sums[complete])
    most_agree = 2 * (witnesses + guilty.mean() * suspects.size) > np.count_nonzero(energy)
    if not (most_agree and (witnesses or carriers[:, guilty].any())):
        guilty &= carriers.sum(0) >= _TELLING_CALLS
    if guilty.any():
        k = guilty.argmax()
        row = missing[:, k].argmax()
        error = MissingCalls(
            f"{name} looks like genotypes with missing calls: its entry [{row}, {index[k]}] is "
            f"{block[row, k]:.0f}, among 0, 1 and 2. Impute those calls, as "
            "fastgamp.operators.standardized does by the column's mean. If it is a real value, "
            "convert the matrix to int16"
        )
        error.code = block[row, k]
        raise error
