"""NumPy's .npy and .npz files, never with pickles."""

import math
import zipfile
import zlib
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...protocol.errors import InputError
from ..limits import MAX_FILE_BYTES, MAX_TABLE_CELLS
from ..unpacking import File
from .memory import memory_table
from .sparse import SparseColumns, check_sparse_size, compressed
from .table import Column, Table

_OWN_FORMAT = "qdpd_header"
"""Marks the archive in which a run folder of format 1 or 2 keeps a table that was given as a Python object."""
_FAULTS = (OSError, ValueError, EOFError, KeyError, RuntimeError, TokenError, zipfile.BadZipFile, zlib.error)


def read_arrays(file: File) -> dict[str, NDArray[Any]]:
    """The arrays of a .npz file by name, or that of a .npy file."""
    try:
        with file.open() as content:
            is_archive = content.read(2) == b"PK"
            content.seek(0)
            if not is_archive:
                return {"": _read_array(file, content, file.size)}
            with zipfile.ZipFile(content) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                    raise InputError(f"{file} unpacks to over {MAX_FILE_BYTES:,} bytes. Use less data.")
                arrays = {}
                for member in archive.infolist():
                    with archive.open(member) as stream:
                        name = member.filename.removesuffix(".npy")
                        arrays[name] = _read_array(file, stream, member.file_size)
                return arrays
    except InputError:
        raise
    except _FAULTS as error:
        raise InputError(f"{file} is not a readable NumPy file ({error}). Save it again.") from None


def archive_table(file: File) -> Table:
    arrays = read_arrays(file)
    matrix = _sparse_matrix(file, arrays) if arrays.keys() >= {"format", "shape", "data"} else None
    if matrix is not None and _OWN_FORMAT not in arrays:
        return memory_table(str(file), (matrix, arrays["y"]) if "y" in arrays else matrix)
    if _OWN_FORMAT not in arrays:
        return memory_table(str(file), next(iter(arrays.values())) if len(arrays) == 1 else arrays)
    try:
        numbers, texts = iter(arrays["numbers"]), iter(arrays["texts"].tolist())
        columns: list[Column] = [next(texts if is_text else numbers) for is_text in arrays["is_text"]]
        whole: Any = columns if matrix is None else SparseColumns(compressed(str(file), matrix), tuple(columns))
        return Table(
            str(file),
            arrays[_OWN_FORMAT].tolist(),
            whole,
            range(1, len(whole[0]) + 1),
            target=next(iter(arrays["target"].tolist()), None),
            row_names=tuple(arrays["row_names"].tolist()),
        )
    except (KeyError, IndexError, StopIteration):
        raise InputError(f"{file} is an incomplete copy of a table. Use the original data.") from None


def _sparse_matrix(file: File, arrays: dict[str, NDArray[Any]]) -> Any:
    """As `scipy.sparse.save_npz` writes it. Its indices are checked before any product trusts them."""
    from scipy.sparse import load_npz

    try:
        rows, columns = map(int, arrays["shape"])
        check_sparse_size(str(file), rows, columns, arrays["data"].size)
        with file.open() as content:
            matrix: Any = load_npz(content)
        if hasattr(matrix, "check_format"):
            matrix.check_format()
    except InputError:
        raise
    except (*_FAULTS, TypeError, AttributeError, NotImplementedError) as error:
        raise InputError(f"{file} is not a readable sparse matrix ({error}). Save it again with save_npz.") from None
    return matrix


def _read_array(file: File, stream: IO[bytes], size: int) -> NDArray[Any]:
    """Checks the header first, since NumPy allocates whatever it claims."""
    formats = np.lib.format
    is_first_version = formats.read_magic(stream) == (1, 0)
    read_header = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(f"{file} holds pickled objects, which can run code. Save numbers or strings.")
    if math.prod(shape) > MAX_TABLE_CELLS:
        raise InputError(f"{file} has shape {shape}, past the limit of {MAX_TABLE_CELLS:,} cells. Use less.")
    if math.prod(shape) * dtype.itemsize > size:
        raise InputError(f"{file} is too short for its shape {shape}. Save or copy it again.")
    stream.seek(0)
    return formats.read_array(stream, allow_pickle=False)
