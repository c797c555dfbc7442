"""Reading the `.npz` file of a saved model's arrays, with checks against edited files."""

import hashlib
import math
import os
import zipfile
from io import BufferedReader

import numpy as np

KINDS = "biufcU"  # Booleans, numbers and text.
_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def digest_of(file: BufferedReader) -> str:
    """Return the SHA-256 of a file that has just been opened."""
    return hashlib.file_digest(file, "sha256").hexdigest()


def read_arrays(file: BufferedReader, declared_bytes: int | None) -> dict[str, np.ndarray]:
    """Return the arrays by name. Each size is checked before memory is allocated for it."""
    # A save never compresses, so the file's own size is a limit that no manifest can raise.
    limit = os.fstat(file.fileno()).st_size
    if declared_bytes is not None:
        limit = min(limit, declared_bytes)
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            unpacked = sum(member.file_size for member in members)
            if unpacked > limit:
                raise ValueError(
                    f"it unpacks to {unpacked:,} bytes, but at most {limit:,} were expected"
                )
            return {x.filename.removesuffix(".npy"): _read_array(archive, x) for x in members}
    except Exception as error:  # zipfile and NumPy have many ways to reject a file.
        raise ValueError(
            f"{file.name} is not as stgp.save wrote it: {error}. Copy or save the folder again."
        ) from error


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    if member.compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{member.filename} is compressed")
    with archive.open(member) as file:
        shape, _, dtype = _HEADER_READERS[np.lib.format.read_magic(file)](file)
        if dtype.kind not in KINDS:
            raise ValueError(f"{member.filename} is an array of {dtype}")
        claimed = math.prod(shape) * max(dtype.itemsize, 1)
        if not 0 <= claimed <= member.file_size:
            raise ValueError(
                f"{member.filename} unpacks to {claimed:,} bytes, but holds {member.file_size:,}"
            )
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
