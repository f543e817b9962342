"""Results on disk. docs/storage.md describes the format."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from fastgamp import channels, priors
from fastgamp._families.base import Model
from fastgamp._families.described import Described
from fastgamp._families.user import UserModel
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.files import atomically
from fastgamp.io import npz
from fastgamp.result import ARRAYS, HISTORY, LABELS, NUMBERS, Result, Samples
from fastgamp.result import VECTORS as VECTORS  # Programs for 0.1 may import it from here.

FORMAT, VERSION = "fastgamp", 3
"""A result is written in the lowest version that holds it, so that earlier releases can read it."""
_OF_VERSION_3 = {
    *(f"priors.{name}" for name in ("Grouped", "Joint", "Markov", "TotalVariation")),
    *(f"channels.{name}" for name in ("Blocks", "Multinomial")),
}
_MODELS = {
    f"{home.__name__.rpartition('.')[2]}.{name}": getattr(home, name)
    for home in (priors, channels)
    for name in home.__all__
    if name not in ("Prior", "Channel", "Custom", "Denoiser")
}


def save(path: str | os.PathLike[str], result: Result) -> None:
    """Write a result, all at once: on any failure, an earlier file of that name is intact.

    Parameters
    ----------
    path : path-like
        Used as it is given. The file is a NumPy ``.npz`` archive, without pickles.
    result : Result

    Examples
    --------
    >>> import tempfile
    >>> import fastgamp as fg
    >>> result = fg.solve([[1.0]], [2.0], fg.priors.Gaussian(), fg.channels.Gaussian())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fg.save(f"{folder}/result.npz", result)
    ...     print(fg.load(f"{folder}/result.npz").prior)
    Gaussian(mean=0, var=1)
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, not {type(result).__name__}; the path is first")
    write(Path(path), result, None)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a saved result, or the latest iterate in a checkpoint.

    Parameters
    ----------
    path : path-like

    Returns
    -------
    Result
        A custom prior or channel comes back as a `fastgamp.storage.Described`.

    Raises
    ------
    ValueError
        If the file is damaged, of another kind, or of a newer version of the format.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.load("missing.npz")
    Traceback (most recent call last):
    FileNotFoundError: [Errno 2] No such file or directory: 'missing.npz'
    """
    return read(Path(path))[0]


def write(path: Path, result: Result, checkpoint: dict[str, Any] | None) -> None:
    arrays = {
        k: np.asarray(v) for k in (*ARRAYS, *NUMBERS) if (v := getattr(result, k)) is not None
    }
    arrays["history"] = np.asarray(result.history).astype(HISTORY)
    meta: dict[str, Any] = {"format": FORMAT, "version": 1, "mode": result.mode}
    meta |= {"version": 2, "stacked": True} if result.stacked else {}
    meta |= {name: encoded(getattr(result, name), name, arrays) for name in LABELS}
    is_shaped = result.x.ndim + np.ndim(result.z if result.z is not None else result.x) > 2
    is_new = any(f'"{name}"' in json.dumps(meta) for name in _OF_VERSION_3)
    if is_new or (is_shaped and not result.is_of_several):
        meta["version"] = 3
    meta["checkpoint"] = encoded(checkpoint, "checkpoint", arrays)
    meta["arrays"] = sorted(arrays)
    arrays["meta"] = np.frombuffer(json.dumps(meta).encode(), np.uint8)
    with atomically(path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def read(path: Path) -> tuple[Result, dict[str, Any] | None]:
    """The result, and what a checkpoint adds to it."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a fastgamp file, or is damaged: it is no .npz archive")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                meta = (
                    json.loads(npz.member(archive, "meta").tobytes()) if "meta" in archive else {}
                )
                if meta.get("format") == FORMAT and meta["version"] in range(1, VERSION + 1):
                    return _parsed(meta, {k: npz.member(archive, k) for k in meta["arrays"]})
        except Exception as error:  # zipfile, zlib, json and NumPy each fail in their own ways.
            raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}") from None
    if meta.get("format") != FORMAT:
        raise ValueError(f"{path} is not a fastgamp result or checkpoint")
    raise ValueError(
        f"{path} has format version {meta['version']}, but this release reads up to {VERSION}: "
        "it needs a newer fastgamp"
    )


def _parsed(meta: dict[str, Any], arrays: dict[str, Array]) -> tuple[Result, Any]:
    fields: dict[str, Any] = {name: arrays.get(name) for name in ARRAYS}
    fields |= {name: _plain(arrays[name]) for name in NUMBERS}
    fields |= {name: decoded(meta[name], arrays) for name in LABELS if name != "samples"}
    fields["samples"] = decoded(meta.get("samples"), arrays)
    fields |= {"mode": meta["mode"], "stacked": meta.get("stacked", False)}
    history = arrays["history"].astype(HISTORY).view(np.recarray)
    return Result(history=history, **fields), decoded(meta["checkpoint"], arrays)


def _plain(array: Array) -> Any:
    return array if array.ndim else array.item()


def encoded(value: Any, key: str, arrays: dict[str, Array]) -> Any:
    """`value` as JSON, with its numbers moved into `arrays`."""
    if isinstance(value, Model):
        name = next((name for name, kind in _MODELS.items() if kind is type(value)), None)
        if name is not None:
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            return {"model": name, "fields": encoded(fields, key, arrays)}
        name = (
            value.name if isinstance(value, UserModel | priors.Denoiser) else type(value).__name__
        )
        kept = ("shape", "seed") if isinstance(value, priors.Denoiser) else value.domains
        value = Described(name, {name: value.value(name) for name in kept})
    if isinstance(value, Described):
        return {"described": value.name, "fields": encoded(value.params, key, arrays)}
    if isinstance(value, Samples):
        fields = {name: getattr(value.draws, name) for name in ("data", "indices", "indptr")}
        return {"samples": encoded(fields | {"inclusion": value.inclusion}, key, arrays)}
    if isinstance(value, dict):
        return {"dict": {k: encoded(v, f"{key}.{k}", arrays) for k, v in value.items()}}
    if isinstance(value, tuple | list):
        return [encoded(item, f"{key}.{k}", arrays) for k, item in enumerate(value)]
    if isinstance(value, np.ndarray | np.generic | float | complex):
        arrays[key] = np.asarray(value)
        return {"array": key}
    return value


def decoded(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, list):
        return tuple(decoded(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return _plain(arrays[value["array"]])
    if "dict" in value:
        return {key: decoded(item, arrays) for key, item in value["dict"].items()}
    if "samples" in value:
        return _samples(**decoded(value["samples"], arrays))
    fields = decoded(value["fields"], arrays)
    if "described" in value:
        return Described(value["described"], fields)
    parts = fields.get("priors", fields.get("channels", ()))
    if any(isinstance(part, Described) for part in parts):
        return Described("Blocks", fields)
    return _MODELS[value["model"]](**fields)


def _samples(data: Array, indices: Array, indptr: Array, inclusion: Array) -> Samples:
    from scipy.sparse import csr_array

    draws = csr_array((data, indices, indptr), shape=(indptr.size - 1, inclusion.size))
    draws.check_format()
    return Samples(draws, inclusion)
