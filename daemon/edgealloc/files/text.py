"""A file's text, whatever it was saved as."""

import codecs
import re
from pathlib import Path

import structlog

from edgealloc.system.errors import EdgeallocError

# What another script, or UTF-8 with a stray byte, looks like when it is read as Windows-1252.
GARBLED = re.compile(r"[^\x00-\x7f]{3}|[\xc2\xc3][\x80-\xbf]|\ufffd")
# UTF-32 comes first, since one of its marks starts like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    text, guessed = read_any_text(path, None)
    if guessed and (found := GARBLED.search(text)):
        line = text.count("\n", 0, found.start()) + 1
        raise EdgeallocError(f"{path}, line {line}: is not UTF-8 text; save it as UTF-8")
    return text


def read_any_text(path: Path, encoding: str | None) -> tuple[str, bool]:
    """Return the text, with each line ending in a line feed, and whether its code page is a guess.

    `encoding` is for a file that is not Unicode.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise EdgeallocError(f"{path}: cannot be read: {error.strerror}") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise EdgeallocError(f"{path}: is a workbook or an archive; save or unpack it as CSV")
    known = _unicode_form(data) or encoding
    try:
        text = data.decode(known) if known else data.decode("cp1252", "replace")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise EdgeallocError(f"{path}, line {line}: is not {known} text; save it as UTF-8, or set encoding") from None
    if known is None:
        structlog.get_logger().warning(f"{path} is not UTF-8, so it is read as Windows-1252")
    return re.sub(r"\r\r?\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a")), known is None


def _unicode_form(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"
