"""The process that reads HDF5 for `mat73`. It writes a line of JSON, then arrays as in .npy."""

import json
import math
import sys
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.extras import require_extra
from fastgamp.io.readers import limits, matlab
from fastgamp.io.readers.variable import Refusal, Wanted


def _variable(path: str, wanted: Wanted) -> tuple[dict[str, Any], list[Array]]:
    h5py = require_extra("h5py", "matlab")

    def is_own(group: Any, key: str) -> bool:
        return isinstance(group.get(key, getlink=True), h5py.HardLink)

    def kind(key: str) -> str:
        if not is_own(file, key):
            return "a link, which is never followed"
        default = "struct" if isinstance(file[key], h5py.Group) else "double"
        stated = file[key].attrs.get("MATLAB_class", default)
        return matlab.kind(stated.decode(errors="replace") if isinstance(stated, bytes) else stated)

    def values(group: Any, key: str) -> Array:
        if not is_own(group, key) or group[key].external or group[key].is_virtual:
            raise Refusal(f"{name} is a link, or stored in another file, which is never opened")
        limits.check_size(name, math.prod(group[key].shape) * group[key].dtype.itemsize)
        array = np.asarray(group[key][()])
        array = matlab.joined(array["real"], array["imag"]) if array.dtype.names else array
        matlab.require(array.dtype.kind in "biufc", f"{name} does not hold numbers")
        return matlab.joined(array)

    with h5py.File(path, "r") as file:
        name = wanted.choose({key: kind(key) for key in file if not key.startswith("#")})
        item = file[name]
        if item.attrs.get("MATLAB_empty"):
            raise Refusal(f"{name} is empty")
        if "MATLAB_sparse" not in item.attrs:
            return {"name": name, "rows": None}, [values(file, name)]
        arrays = [values(item, key) if key in item else np.zeros(0) for key in ("data", "ir", "jc")]
        return {"name": name, "rows": int(np.ravel(item.attrs["MATLAB_sparse"])[0])}, arrays


def main() -> None:
    path, role, given_name, is_alone = json.loads(sys.argv[1])
    try:
        reply, arrays = _variable(path, Wanted(role, given_name, is_alone=is_alone))
    except Refusal as refusal:
        reply, arrays = {"fault": str(refusal)}, []
    except Exception as error:  # HDF5 has many ways to fail on a broken file.
        reply, arrays = {"fault": f"it is truncated or damaged: {error}"}, []
    sys.stdout.buffer.write(json.dumps(reply | {"arrays": len(arrays)}).encode() + b"\n")
    for array in arrays:
        np.lib.format.write_array(sys.stdout.buffer, array, allow_pickle=False)


if __name__ == "__main__":
    main()
