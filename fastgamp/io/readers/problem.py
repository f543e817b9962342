"""Reads A and y together, since each can settle a doubt about the other, or expose a mistake."""

import math
import warnings
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, densely
from fastgamp.io.readers import files, limits
from fastgamp.io.readers.variable import Table, Variable, Wanted, listed, shown

_A, _Y = Wanted("A"), Wanted("y")


def read_problem(
    path: str | PathLike[str],
    y_path: str | PathLike[str] | None = None,
    A: Wanted = _A,
    y: Wanted = _Y,
    keep_order: bool = False,
) -> tuple[Any, Array]:
    """Read the matrix and the observations, as ``fastgamp solve`` does.

    Parameters
    ----------
    path : path-like
        Holds A, and y unless `y_path` is given.
    y_path : path-like, optional
    A, y : Wanted, optional
        Their names in the files, and the form of a table where it is not to be detected.
    keep_order : bool
        Accept files that look swapped.

    Returns
    -------
    A : ndarray or sparse matrix
    y : ndarray

    Raises
    ------
    ValueError
        If a file is damaged, too large or ambiguous, or the two do not fit.

    Warns
    -----
    UserWarning
        If a table was read in the likelier of two ways.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trial.csv")
    ...     _ = path.write_text("dose;age;y\\n2;1,5;7\\n1,5;3;8\\n")
    ...     A, y = read_problem(path)
    >>> A.tolist(), y.tolist()
    ([[2.0, 1.5], [1.5, 3.0]], [7.0, 8.0])
    """
    paths = Path(path), Path(y_path or path)
    apart = paths[0] != paths[1]
    A, y = A._replace(is_alone=apart), y._replace(is_alone=apart)
    matrix = files.read(paths[0], A)
    observed: Variable
    if isinstance(matrix, Table) and not apart:
        matrix, observed = _without_column(matrix, y, paths[0]), _column(matrix, y, paths[0])
    else:
        observed = files.read(paths[1], y, matrix if matrix.value.ndim else None)
        if isinstance(observed, Table) and y.given_name and observed.columns:
            observed = _column(observed, y, paths[1])
    if apart and not keep_order:
        _check_order(matrix, observed, paths, A, y)
    matrix, observed = _without_counted_headers(matrix, observed, paths)
    _check_rows(matrix, observed, paths)
    for variable, wanted, source in ((matrix, A, paths[0]), (observed, y, paths[1])):
        for warning in variable.warnings:
            warnings.warn(f"{source}: {warning}", stacklevel=2)
        if wanted.given_name and not variable.name:
            unused = f"{wanted.flag('name')} {wanted.name}"
            warnings.warn(f"{source} holds one unnamed array, so {unused} is unused", stacklevel=2)
    limits.check_size(f"{paths[1]}: y", 8 * math.prod(observed.value.shape))
    values = densely(observed.value)
    is_vector = _is_vector(observed) and matrix.value.shape[:1] == (values.size,)
    return matrix.value, values.ravel() if is_vector else values


def _place(table: Table, wanted: Wanted, path: Path) -> int:
    if (count := table.columns.count(wanted.name)) != 1:
        raise ValueError(
            f"{path}: it has {count or 'no'} columns named {wanted.name!r}; its names are "
            f"{listed(table.columns)}. Choose one with {wanted.flag('name')}, or give y a file of "
            "its own"
        )
    return table.columns.index(wanted.name)


def _column(table: Table, wanted: Wanted, path: Path) -> Table:
    values = table.value[:, [_place(table, wanted, path)]]
    kept = table.warnings if wanted.is_alone else ()
    return replace(table, value=values, name=wanted.name, warnings=kept)


def _without_column(table: Table, wanted: Wanted, path: Path) -> Table:
    return replace(table, value=np.delete(table.value, _place(table, wanted, path), axis=1))


def _is_vector(variable: Variable) -> bool:
    shape = variable.value.shape
    return len(shape) == 1 or (len(shape) == 2 and 1 in shape)


def _fit(matrix: Variable, observed: Variable) -> bool:
    rows, shape = matrix.value.shape[:1], observed.value.shape
    return rows == shape[:1] or (_is_vector(observed) and rows == (math.prod(shape),))


def _check_order(
    matrix: Variable, observed: Variable, paths: tuple[Path, Path], A: Wanted, y: Wanted
) -> None:
    if matrix.name == A.name:
        return
    first, second = (path.name.partition(".")[0].lower() for path in paths)
    size, y_size = (math.prod(variable.value.shape) for variable in (matrix, observed))
    is_column = _is_vector(matrix) and not (matrix.value.shape[0] == 1 and _fit(matrix, observed))
    if (
        (is_column and observed.value.ndim == 2 and not _is_vector(observed))
        or (matrix.name == y.name and observed.name == A.name)
        or ((matrix.name == y.name or observed.name == A.name) and size < y_size)
        or (first == "y" and second in ("a", "x"))
    ):
        raise ValueError(
            f"the files look swapped: A is {_described(matrix, paths[0])}, and y is "
            f"{_described(observed, paths[1])}. Give A's file first, or pass --keep-order"
        )


def _without_counted_headers(
    matrix: Variable, observed: Variable, paths: tuple[Path, Path]
) -> tuple[Variable, Variable]:
    """pandas heads unnamed columns 0, 1, 2, ... Only the lengths tell that from data."""
    pairs = [(a, b) for a in _readings(matrix, "A") for b in _readings(observed, "y") if _fit(a, b)]
    if len(pairs) < 2:
        return pairs[0] if pairs else (matrix, observed)
    if isinstance(matrix, Table) and matrix.count_stands_out:
        return pairs[-1]
    lines = [getattr(variable, "first_line", 1) for variable in (matrix, observed)]
    raise ValueError(
        f"line {lines[0]} of {paths[0]} and line {lines[1]} of {paths[1]} count from 0, and may be "
        f"headers or data. Pass --A-header {lines[0]} if they are headers, or else --A-header "
        f"{lines[0] - 1}"
    )


def _readings(variable: Variable, role: str) -> list[Variable]:
    if not (isinstance(variable, Table) and variable.starts_with_count):
        return [variable]
    line = variable.first_line
    warning = (
        f"line {line} counts from 0, and was read as a header; "
        f"pass --{role}-header {line - 1} if it is data"
    )
    headed = replace(
        variable,
        value=variable.value[1:],
        row_names=variable.row_names[1:],
        warnings=variable.warnings + (warning,) * (not variable.count_stands_out),
    )
    return [variable, headed]


def _check_rows(matrix: Variable, observed: Variable, paths: tuple[Path, Path]) -> None:
    """`solve` checks the shapes too, but cannot say how a table was read."""
    tables = [isinstance(variable, Table) for variable in (matrix, observed)]
    if any(tables) and not _fit(matrix, observed):
        is_transposed = matrix.value.shape[1:] == (math.prod(observed.value.shape),)
        raise ValueError(
            f"y needs one entry for each row of A, but A is {_described(matrix, paths[0])}, and y "
            f"is {_described(observed, paths[1])}. "
            + ("A may need to be transposed. " if is_transposed else "")
            + "Look for missing rows, or give the number of lines above the numbers as "
            + " or ".join(
                f"--{r}-header" for r, is_table in zip("Ay", tables, strict=True) if is_table
            )
        )
    names, y_names = (getattr(variable, "row_names", []) for variable in (matrix, observed))
    if names != y_names and sorted(names) == sorted(y_names):
        name, other = next(pair for pair in zip(names, y_names, strict=True) if pair[0] != pair[1])
        raise ValueError(
            f"{paths[0]} and {paths[1]} name the same rows in different orders: {shown(name)} "
            f"meets {shown(other)}. Sort them alike, or remove the names from one"
        )


def _described(variable: Variable, path: Path) -> str:
    start = f" from line {variable.first_line}" if isinstance(variable, Table) else ""
    return f"{variable.name or 'an array'} of shape {variable.value.shape} in {path}{start}"
