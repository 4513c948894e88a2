"""Files in formats whose own programs are not at hand, built from their published layouts."""

import struct

import h5py
import numpy as np
from scipy import sparse


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[name] = values


def save_matlab_73(path, **variables):
    """HDF5 behind MATLAB's header, with the axes reversed, and a piece of text for company."""

    def stored(values):
        if not np.iscomplexobj(values):
            return values.astype(float)
        return np.rec.fromarrays([values.real, values.imag], names="real,imag")

    with h5py.File(path, "w", userblock_size=512) as file:
        file["comment"] = np.frombuffer("Tuesday".encode("utf-16-le"), "<u2")[:, None]
        file["comment"].attrs["MATLAB_class"] = np.bytes_("char")
        file["#refs#/a"] = np.zeros(2, np.uint64)
        for name, values in variables.items():
            if sparse.issparse(values):
                matrix, node = sparse.csc_array(values), file.create_group(name)
                node["data"] = stored(matrix.data)
                node["ir"], node["jc"] = matrix.indices.astype("u8"), matrix.indptr.astype("u8")
                node.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
            else:
                node = file.create_dataset(name, data=stored(values).T, compression="gzip")
            node.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def add_matlab_object(path, kind):
    """Append a string or a datetime to a v5 file. MATLAB stores either as an opaque object."""

    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    def matrix(class_code, *parts):
        return element(14, element(6, struct.pack("<II", class_code, 0)) + b"".join(parts))

    handle = struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1)
    inner = matrix(13, element(5, struct.pack("<ii", 6, 1)), element(1, b""), element(6, handle))
    with path.open("ab") as file:
        for name in b"started", b"ended":
            texts = (element(1, text) for text in (name, b"MCOS", kind.encode()))
            file.write(matrix(17, *texts, inner))
