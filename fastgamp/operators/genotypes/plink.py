"""Opens a PLINK 1 file set: calls in .bed, variants in .bim and people in .fam."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.operators.genotypes.packed import Packed
from fastgamp.operators.standardize import Standardized

MAGIC = b"\x6c\x1b"
_HEADER, _BY_VARIANT = 3, 1
_PERSON = "family", "id", "father", "mother", "sex", "phenotype"
_VARIANT = "chromosome", "id", "centimorgans", "position", "allele_1", "allele_2"
_NO_PHENOTYPE = "-9", "na", "nan", ".", "none"


class Plink(Standardized):
    """Standardized counts of each variant's first allele, with the names of rows and columns."""

    def __init__(self, bed: Path) -> None:
        self.path = bed
        fam, bim = (_beside(bed, suffix) for suffix in (".fam", ".bim"))
        m, n = (sum(1 for _ in _records(path)) for path in (fam, bim))
        super().__init__(Packed.by_means(_calls(bed, m, n), m))

    @cached_property
    def people(self) -> Any:
        return _table(_beside(self.path, ".fam"), _PERSON, {})

    @cached_property
    def variants(self) -> Any:
        return _table(
            _beside(self.path, ".bim"), _VARIANT, {"centimorgans": float, "position": int}
        )

    @property
    def phenotype(self) -> Array:
        return phenotypes(self.people.phenotype, _beside(self.path, ".fam"))


def phenotypes(texts: Array, source: Path) -> Array:
    """As PLINK reads them: -9 is missing, and among 0, 1 and 2 so is 0, with 2 for a case."""
    try:
        values = np.where(np.isin(np.char.lower(texts), _NO_PHENOTYPE), "nan", texts).astype(float)
    except ValueError as error:
        raise ValueError(f"{source} has a bad phenotype: {error}") from None
    values[values == -9] = np.nan
    is_status = np.all(np.isin(values, (0, 1, 2)) | np.isnan(values)) and (values == 2).any()
    return np.where(values == 0, np.nan, values - 1) if is_status else values


def _beside(bed: Path, suffix: str) -> Path:
    return bed.with_suffix(suffix.upper() if bed.suffix == ".BED" else suffix)


def _records(path: Path) -> Any:
    """The six fields of each line that is not blank."""
    count = 0
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        for number, line in enumerate(file, 1):
            if not (fields := line.split()) or (number == 1 and line.startswith(("#FID", "#CHR"))):
                continue
            fields = fields if len(fields) == 6 else line.strip().split("\t")
            if len(fields) != 6:
                raise ValueError(
                    f"{path}: line {number} has {len(line.split())} fields, but needs 6; the file "
                    "is truncated, or is no PLINK file"
                )
            count += 1
            yield fields
    if not count:
        raise ValueError(f"{path} is empty")


def _table(path: Path, names: tuple[str, ...], kinds: dict[str, type]) -> Any:
    columns = dict(zip(names, map(np.array, zip(*_records(path), strict=True)), strict=True))
    for name, kind in kinds.items():
        try:
            columns[name] = columns[name].astype(float).astype(kind)
        except ValueError as error:
            raise ValueError(f"{path} has a bad {name}: {error}") from None
    return np.rec.fromarrays(list(columns.values()), names=list(names))


def _calls(bed: Path, m: int, n: int) -> Array:
    with open(bed, "rb") as file:
        head, size = file.read(_HEADER), os.fstat(file.fileno()).st_size - _HEADER
    if len(head) < _HEADER or head[:2] != MAGIC:
        cause = "is truncated" if MAGIC.startswith(head[:2]) else "is no PLINK 1 .bed file"
        raise ValueError(f"{bed} {cause}: it must begin with the bytes 6c 1b 01")
    if head[2] != _BY_VARIANT:
        raise ValueError(
            f"{bed} does not hold variant after variant, as its third byte is {head[2]}. "
            "Rewrite it with plink --make-bed"
        )
    width, counted = -(-m // 4), f"{m:,} people in its .fam and {n:,} variants in its .bim"
    if size != width * n:
        fits = [f"about {4 * size // n:,} people"] * (size % n == 0)
        fits += [f"{size // width:,} variants"] * (size % width == 0)
        raise ValueError(
            f"{bed} has {size + _HEADER:,} bytes, but the {counted} need {width * n + _HEADER:,}: "
            f"{'it is truncated, or ' * (size < width * n)}the three files do not belong together"
            + (f". Its size would fit {' or '.join(fits)}" if fits and size else "")
        )
    bits = np.memmap(bed, np.uint8, "r", _HEADER, (n, width))
    _check_last_bytes(bed, np.array(bits[:, -1]), m % 4, counted)
    return bits


def _check_last_bytes(bed: Path, last: Array, used: int, counted: str) -> None:
    """Up to three people more or fewer leave the size as it is, but not the padding, which is 0."""
    padding = last >> 2 * used
    # Some writers pad with another code, but with one for all variants.
    if used and padding.min() != padding.max():
        raise ValueError(f"{bed} has calls of more people than the {counted}; is a line missing?")
    # Padding reads as two copies of the first allele, which no person has at so many variants.
    final = (last >> 2 * ((used - 1) % 4)) & 3
    if used != 1 and not final.any() and np.count_nonzero(last & 3) >= 30:
        raise ValueError(f"{bed} has calls of fewer people than the {counted}; is a line too many?")


def plink(path: str | os.PathLike[str]) -> Plink:
    """Standardized genotypes, people by variants, read where they lie at two bits each.

    An entry counts the variant's first allele, and a missing call is the variant's mean. A variant
    that does not vary becomes all zeros.

    Parameters
    ----------
    path : path-like
        Of the ``.bed``, ``.bim`` or ``.fam`` file, or without a suffix, as for ``plink --bfile``.

    Returns
    -------
    Operator
        Accepted wherever A is. Beside the attributes of `standardized` it has the record arrays
        ``people`` and ``variants``, and the ``phenotype`` of the ``.fam`` file: NaN where it is
        missing, and 0 and 1 for controls and cases.

    Raises
    ------
    ValueError
        If a file is truncated, or the three disagree.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import fastgamp as fg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     stem = pathlib.Path(folder, "two")
    ...     _ = stem.with_suffix(".bed").write_bytes(bytes([0x6C, 0x1B, 1, 0b1100]))
    ...     _ = stem.with_suffix(".bim").write_text("1 rs7 0 1200 A G")
    ...     _ = stem.with_suffix(".fam").write_text("a a 0 0 1 1.5\\nb b 0 0 2 -9")
    ...     X = fg.operators.plink(stem)
    ...     print(X @ [1.0], X.variants.id, X.phenotype)
    [ 1. -1.] ['rs7'] [1.5 nan]
    """
    given = Path(path)
    if given.suffix.lower() == ".bed":
        return Plink(given)
    if given.suffix.lower() in (".bim", ".fam"):
        return Plink(given.with_suffix(".BED" if given.suffix.isupper() else ".bed"))
    return Plink(given.with_name(given.name + ".bed"))
