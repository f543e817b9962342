"""What a stored result keeps of a model that holds the user's code."""

from typing import Any, NamedTuple


class Described(NamedTuple):
    """Stands in, in a loaded result, for a model whose code is your own, since no code is stored.

    Attributes
    ----------
    name : str
    params : dict
        Its parameters, as learned.

    Examples
    --------
    >>> from fastgamp.storage import Described
    >>> Described("cauchy", {"width": 0.1}).params["width"]
    0.1
    """

    name: str
    params: dict[str, Any]
