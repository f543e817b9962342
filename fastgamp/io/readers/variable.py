"""What a reader is asked for, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

NUMERIC = "numeric"


class Refusal(ValueError):
    """A fault that a reader found, as opposed to a library's failure to read."""


class Ambiguity(Refusal):
    """A file that is sound, but has two meanings."""


class TableForm(NamedTuple):
    """How a text table is written. What is left as None is detected.

    Attributes
    ----------
    separator : str, optional
        One character. A space stands for any run of blanks.
    decimal : {".", ","}, optional
    header : int, optional
        The number of lines above the numbers.
    row_names : bool, optional
        Whether the first column holds names.

    Examples
    --------
    >>> TableForm(decimal=",").separator is None
    True
    """

    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    row_names: bool | None = None


class Wanted(NamedTuple):
    """The variable to take from a file.

    Attributes
    ----------
    role : str
        "A" or "y".
    given_name : str, optional
        A name that the file must have. By default it is the role, or else the only variable.
    form : TableForm
    is_alone : bool
        Whether the file supplies nothing else.

    Examples
    --------
    >>> Wanted("A").name, Wanted("A", "Phi").name
    ('A', 'Phi')
    """

    role: str
    given_name: str | None = None
    form: TableForm = TableForm()
    is_alone: bool = True

    @property
    def name(self) -> str:
        return self.given_name or self.role

    def flag(self, option: str) -> str:
        return f"--{self.role}-{option}"

    def choose(self, kinds: Mapping[str, str]) -> str:
        """The variable to read, given each one's kind: `NUMERIC`, or what else it is."""
        if self.name in kinds:
            if kinds[self.name] != NUMERIC:
                raise Refusal(f"{self.name} is {kinds[self.name]}, not a numeric array")
            return self.name
        numeric = [name for name, kind in kinds.items() if kind == NUMERIC]
        if self.is_alone and not self.given_name and len(numeric) == 1:
            return numeric[0]
        raise Refusal(
            f"there is no variable {self.name!r}; it has {listed(list(kinds))}. "
            f"Choose one with {self.flag('name')}"
        )

    def check_alone(self) -> None:
        if not self.is_alone:
            raise Refusal(f"it holds one unnamed array, so {self.name} needs a file of its own")


@dataclass(frozen=True)
class Variable:
    value: Any
    name: str = ""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Table(Variable):
    columns: list[str] = field(default_factory=list)
    row_names: list[str] = field(default_factory=list)
    decimal: str = "."
    first_line: int = 1
    # Column names lie right above the numbers, and do not look like a title.
    is_headed: bool = False
    # The first row is 0, 1, 2, ..., which may be data or the header that pandas writes.
    starts_with_count: bool = False
    # That row has whole numbers, and the rows below it have none.
    count_stands_out: bool = False


def shown(text: str) -> str:
    """Text from a file, short and quoted, for a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def listed(names: Sequence[str]) -> str:
    first = [name if name.isprintable() and len(name) < 64 else shown(name) for name in names[:20]]
    return ", ".join(first) + (", ..." if len(names) > 20 else "") or "none"
