"""The values that the estimators' parameters may take, on every version of scikit-learn."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np


class InvalidParameterError(ValueError, TypeError):
    """Of both kinds, as scikit-learn's is."""


class Rule(NamedTuple):
    wanted: str
    holds: Callable[[Any], Any]

    def also(self, extra: str | None) -> "Rule":
        """The same rule, which lets `extra` pass too."""
        return Rule(self.wanted, lambda value: _is(value, extra) or self.holds(value))


def _is(value: Any, wanted: Any) -> bool:
    return isinstance(value, str | Real | np.bool_ | None) and bool(value == wanted)


def one_of(*choices: str | None) -> Rule:
    return Rule(f"one of {choices}", lambda value: any(_is(value, each) for each in choices))


def only(supported: Any, reason: str) -> Rule:
    return Rule(f"{supported!r} (no other is supported: {reason})", lambda v: _is(v, supported))


def count_from(least: int) -> Rule:
    return Rule(
        f"an int of at least {least}", lambda v: isinstance(v, Integral) and int(v) >= least
    )


FLAG = Rule("True or False", lambda v: isinstance(v, bool | np.bool_))
INTEGER = Rule("an int", lambda v: isinstance(v, Integral | np.bool_))
SIZE = Rule("a number in [0, inf)", lambda v: isinstance(v, Real) and 0 <= float(v) < math.inf)
SHARE = Rule("a number in [0, 1]", lambda v: isinstance(v, Real) and 0 <= float(v) <= 1)
POSITIVE = Rule("a number in (0, inf]", lambda v: isinstance(v, Real) and float(v) > 0)
SEED = Rule("a seed", lambda v: isinstance(v, Integral | np.random.RandomState | None))


def check(estimator: Any, rules: dict[str, Rule]) -> None:
    """Raise an error for the first parameter that breaks its rule."""
    kind = type(estimator).__name__
    for name, rule in rules.items():
        if not rule.holds(value := getattr(estimator, name)):
            raise InvalidParameterError(
                f"The {name!r} parameter of {kind} must be {rule.wanted}. Got {value!r} instead."
            )
    if getattr(estimator, "_skl_callbacks", None):
        raise ValueError(f"fastgamp's {kind} does not support callbacks; fastgamp.solve takes one")
