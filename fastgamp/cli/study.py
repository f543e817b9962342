"""A and y for ``fastgamp solve``, from a PLINK file set and perhaps a file of phenotypes."""

from pathlib import Path
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, densely
from fastgamp.io.readers import Wanted, files
from fastgamp.operators.genotypes.plink import Plink, phenotypes, plink

_SUFFIXES = ".bed", ".bim", ".fam"


def is_plink(path: Path) -> bool:
    is_stem = not path.is_file() and path.with_name(path.name + ".bed").is_file()
    return is_stem or path.suffix.lower() in _SUFFIXES


def read_study(path: Path, y_path: Path | None, wanted: Wanted) -> tuple[Plink, Array]:
    A = plink(path)
    if y_path is None or is_plink(y_path):
        y, source = (A if y_path is None else plink(y_path)).phenotype, "the .fam file"
    elif (y := _by_person(A, y_path, wanted.given_name)) is not None:
        source = str(y_path)
    else:
        table: Any = files.read(y_path, wanted._replace(is_alone=True))
        y, names = densely(table.value), getattr(table, "columns", ())
        y = (
            y[:, _place(list(names), wanted.given_name, y_path)]
            if names and wanted.given_name
            else y
        )
        return A, y.ravel() if y.size == A.shape[0] else y
    if missing := np.count_nonzero(np.isnan(y)):
        raise ValueError(
            f"{source} has no phenotype for {missing} of {y.size} people. Give y a file of its "
            "own, or leave those people out with plink --prune --make-bed"
        )
    return A, y


def _by_person(A: Plink, path: Path, name: str | None) -> Any:
    """One column of a file whose lines begin with a family and a person; else None."""
    people = list(zip(A.people.family.tolist(), A.people.id.tolist(), strict=True))
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        if len((first := file.readline(10_000)).split()) < 3:
            return None
        lines = [fields for line in (first, *file) if (fields := line.split())]
    header = lines.pop(0) if lines[0][0].lstrip("#") == "FID" else []
    rows = {tuple(fields[:2]): fields for fields in lines}
    if not (header or rows.keys() & set(people)):
        return None
    if len(rows) < len(lines):
        raise ValueError(f"{path} has more than one line for some people")
    place = _place(header, name, path) if name else 2
    texts = [(rows.get(person, [])[place:] or ["NA"])[0] for person in people]
    return phenotypes(np.array(texts), path)


def _place(names: list[str], name: Any, path: Path) -> int:
    if name not in names:
        raise ValueError(f"{path} has no column named {name!r}; its names are {names}")
    return names.index(name)
