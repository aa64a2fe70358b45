"""A user's file as bytes or as text, unpacked and decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from pathlib import Path

from ..core import checks, limits
from ..core.errors import InputError
from ..core.storage import PathLike
from ..runtime.memory import readable

_PACKED = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def is_hdf5(path: PathLike) -> bool:
    try:
        if not Path(path).is_file():  # a pipe can be read only once
            return False
        with Path(path).open("rb") as file:
            return file.read(4) == b"\x89HDF"
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def read_bytes(path: PathLike, limit: int = limits.FILE_BYTES) -> bytes:
    try:
        if (size := checks.path(path, "path").stat().st_size) > limit:
            raise InputError(f"{path} is {readable(size)}, but the limit is {readable(limit)}.")
        with Path(path).open("rb") as file:
            data = file.read(size + 1 if size else limit + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if unpack := next((x for mark, x in _PACKED.items() if data.startswith(mark)), None):
        try:
            data = unpack(io.BytesIO(data)).read(limit + 1)  # type: ignore[operator]
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"{path} is compressed, but cut short or damaged: {error}") from error
    if len(data) > limit:
        raise InputError(f"{path} holds more than {readable(limit)}, which is the limit.")
    return data


def decoded(path: PathLike, data: bytes) -> str:
    """With plain newlines, from whichever encoding the file marks."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")  # numbers read alike in every legacy code page
    if "\0" in text:
        raise InputError(f"{path} is a binary file, or cut short, and not text.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").replace("\x1a", "")
    return re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text  # pasted from Markdown


def read_text(path: PathLike, limit: int = limits.FILE_BYTES) -> str:
    return decoded(path, read_bytes(path, limit))
