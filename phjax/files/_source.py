"""From a path to bytes and from bytes to text: the one place that unpacks and decodes."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from phjax._errors import Refusal

PathOrFile = str | os.PathLike[str] | IO[bytes]

MIB = 2**20
NPY_MAGIC, ZIP_MAGIC = b"\x93NUMPY", b"PK\x03\x04"

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_BYTE_ORDER_MARKS = {  # UTF-32 first: its mark begins with that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_SPREADSHEET = "this spreadsheet is not .xlsx; save the sheet as CSV"


@contextmanager
def naming(source: PathOrFile) -> Iterator[None]:
    """Put the file's name in front of any refusal."""
    try:
        yield
    except Refusal as error:
        name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", "input")
        raise Refusal(f"{name}: {error}") from None


def read_bytes(source: PathOrFile, limit: int, advice: str, npy_limit: int = 0) -> bytes:
    """The unpacked content, whatever the file is called. At most `limit` bytes of it."""
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            return read_bytes(file, limit, advice, npy_limit)

    def read(file: IO[bytes]) -> bytes:
        head = file.read(len(NPY_MAGIC))
        if not isinstance(head, bytes):
            raise Refusal("the file is open as text; pass its path, or open it with 'rb'")
        most = max(limit, npy_limit) if head == NPY_MAGIC else limit
        content = io.BytesIO()
        content.write(head)
        while block := file.read(MIB):
            content.write(block)
            if content.tell() > most:
                raise Refusal(f"the content is over the limit of {most // MIB} MiB; {advice}")
        return content.getvalue()

    data = read(source)
    try:
        if data.startswith(ZIP_MAGIC):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if "xl/workbook.xml" not in archive.namelist():
                return read(_only_member(archive))
            if sum(member.file_size for member in archive.infolist()) > limit:
                raise Refusal(f"the content is over the limit of {limit // MIB} MiB; {advice}")
        for magic, module in _DECOMPRESSORS.items():
            if data.startswith(magic):
                return read(module.open(io.BytesIO(data)))
    except Refusal:
        raise
    except (*_DAMAGE, ValueError) as error:
        raise Refusal(f"the compressed data is damaged or cut short ({error})") from None
    return data


def _only_member(archive: zipfile.ZipFile) -> IO[bytes]:
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise Refusal(_SPREADSHEET)
    if len(names) != 1:
        raise Refusal(f"the archive holds {len(names)} files; unpack the one that you want")
    return archive.open(names[0])


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text with plain line ends.

    Bytes that are not UTF-8 are read as Windows-1252. That guess can garble a word but never a
    number, since digits and separators are the same in every legacy code page.
    """
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise Refusal(_SPREADSHEET)
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, None) or encoding or _unmarked_utf16(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise Refusal(f"unknown encoding {encoding!r}; try cp1252, cp1251 or cp932") from None
    except UnicodeDecodeError as error:
        if encoding not in (None, "utf-8"):
            line = data[: error.start].decode(str(encoding), "replace").count("\n") + 1
            raise Refusal(f"line {line} is not valid {encoding}: {error.reason}") from None
        text = data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
    if text[:4096].count("\0") > 8:
        raise Refusal("this is binary data, not text; export it as CSV or .npy")
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:400:2], data[1:400:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if 2 * high.count(0) > len(high) and 0 not in low:
            return name
    return None
