"""Writers of MATLAB's formats, which SciPy lacks for objects and for the other byte order."""

import struct
import zlib

import h5py
import numpy as np
from scipy import sparse


def mat4(variables, order):
    content = b""
    for name, value in variables.items():
        code, parts = 1000 * (order == ">"), [value.real, value.imag][: 1 + np.iscomplexobj(value)]
        if sparse.issparse(value):
            value, code = value.tocoo(), code + 2
            columns = [value.row + 1, value.col + 1, value.data.real, value.data.imag]
            entries = np.column_stack(columns[: 2 + len(parts)])
            parts = [np.vstack([entries, [*value.shape, 0, 0][: entries.shape[1]]])]
        content += struct.pack(f"{order}5i", code, *parts[0].shape, len(parts) - 1, len(name) + 1)
        content += name.encode() + b"\0"
        content += b"".join(part.astype(f"{order}f8").tobytes("F") for part in parts)
    return content


def mat5(variables, order, compressed):
    """A value that is text names the class of an object, such as string or table."""

    def tagged(kind, content):
        return struct.pack(f"{order}2I", kind, len(content)) + content + bytes(-len(content) % 8)

    def numbers(kind, dtype, values):
        return tagged(kind, np.asarray(values, order + dtype).tobytes("F"))

    def matrix(name, value):
        name = tagged(1, name.encode())
        if isinstance(value, str):
            start = numbers(6, "u4", [17, 0]) + name + tagged(1, b"MCOS")
            return tagged(14, start + tagged(1, value.encode()) + matrix("", np.ones((6, 1))))
        flags, shape, indices = 6 + 0x800 * np.iscomplexobj(value), value.shape, b""
        if sparse.issparse(value):
            value, flags = value.tocsc(), flags - 1
            indices = numbers(5, "i4", value.indices) + numbers(5, "i4", value.indptr)
            value = value.data
        start = numbers(6, "u4", [flags, value.size]) + numbers(5, "i4", shape) + name + indices
        parts = [value.real, value.imag][: 1 + np.iscomplexobj(value)]
        return tagged(14, start + b"".join(numbers(9, "f8", part) for part in parts))

    content = b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(f"{order}2H", 0x100, 0x4D49)
    for name, value in variables.items():
        element = matrix(name, value)
        if compressed:
            element = zlib.compress(element)
            element = struct.pack(f"{order}2I", 15, len(element)) + element
        content += element
    return content


def save_v73(path, variables):
    """MATLAB's layout in HDF5: a header, transposed arrays, and complex values as pairs."""

    def stored(values):
        return (
            values.view([("real", float), ("imag", float)]) if values.dtype == complex else values
        )

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if sparse.issparse(value):
                value, item = value.tocsc(), file.create_group(name)
                item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                item["data"] = stored(value.data)
                item["ir"], item["jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
            else:
                item = file.create_dataset(name, data=stored(np.atleast_2d(value).T.copy()))
            item.attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
