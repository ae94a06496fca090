"""A file's text, whatever it was saved as."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

import structlog

from edgealloc.system.errors import EdgeallocError

from .source import Source

# What another script, or UTF-8 with a stray byte, looks like when it is read as Windows-1252.
GARBLED = re.compile(r"[^\x00-\x7f]{3}|[\xc2\xc3][\x80-\xbf]|\ufffd")
_LINE_END = re.compile(r"\r\r?\n|\r")
_LONGEST_LINE = 1 << 26
# UTF-32 comes first, since one of its marks starts like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Text:
    """It is read again for each pass, so a file of any size costs no memory."""

    def __init__(self, source: Source, encoding: str | None = None) -> None:
        """`encoding` is for a file that is not Unicode."""
        self._source, self.path = source, source.path
        if source.is_workbook:
            raise EdgeallocError(f"{self.path}: is a workbook, where text is needed")
        self._encoding = _unicode_form(source) or encoding
        self.guessed = self._encoding is None  # its code page
        if self.guessed:
            structlog.get_logger().warning(f"{self.path} is not UTF-8, so it is read as Windows-1252")

    def pieces(self) -> Iterator[str]:
        """Yield the text in pieces of any length, with each line ending in a line feed."""
        decoder = codecs.getincrementaldecoder(self._encoding or "cp1252")("replace" if self.guessed else "strict")
        held, lines, first = "", 0, True
        for chunk in _then_none(self._source.chunks()):
            try:
                text = held + decoder.decode(chunk or b"", final=chunk is None)
            except UnicodeError as error:
                line = lines + (chunk or b"").count(b"\n", 0, getattr(error, "start", 0)) + 1
                raise EdgeallocError(
                    f"{self.path}, line {line}: is not {self._encoding} text; save it as UTF-8, or set encoding"
                ) from None
            text, first = text.lstrip("\ufeff") if first else text, False
            # A line's end, or the mark of the file's, may go on in the next chunk.
            kept = text.rstrip("\x1a" if chunk is None else "\r\x1a")
            held, text = text[len(kept) :], _LINE_END.sub("\n", kept) if "\r" in kept else kept
            lines += text.count("\n")
            yield text

    def lines(self) -> Iterator[str]:
        rest = ""
        for piece in self.pieces():
            *whole, rest = (rest + piece).split("\n")
            yield from whole
            if len(rest) > _LONGEST_LINE:
                raise EdgeallocError(f"{self.path}: has a line of over {_LONGEST_LINE >> 20} MiB, so it is no table")
        yield rest

    def strict_lines(self) -> Iterator[str]:
        """Yield the lines, but refuse one that a guessed code page garbles."""
        for number, line in enumerate(self.lines(), start=1):
            if self.guessed and GARBLED.search(line):
                raise EdgeallocError(f"{self.path}, line {number}: is not UTF-8 text; save it as UTF-8")
            yield line


def _then_none(chunks: Iterator[bytes]) -> Iterator[bytes | None]:
    yield from chunks
    yield None


def read_text(path: Path) -> str:
    return "\n".join(Text(Source(path)).strict_lines())


def _unicode_form(source: Source) -> str | None:
    for mark, name in _MARKS:
        if source.head.startswith(mark):
            return name
    head = source.head[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for chunk in _then_none(source.chunks()):
            decoder.decode(chunk or b"", final=chunk is None)
    except UnicodeDecodeError:
        return None
    return "utf-8"
