"""A file's bytes, as it is or out of its archive. What an archive unpacks to is bounded."""

import bz2
import contextlib
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from edgealloc.system.errors import EdgeallocError

_CHUNK = 1 << 20
# An archive may unpack to 200 times its size, and a small one to 64 MiB. Tables seldom shrink to under a twentieth.
_MOST_GROWTH, _ALWAYS_ALLOWED = 200, 64 << 20
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, NotImplementedError)
_OTHER_KINDS = {
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF",
    b"SQLite format 3": "a database",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!": "a RAR archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"PK\x03\x04": "an archive or a workbook inside an archive",
    b"\x1f\x8b": "an archive inside an archive",
}
Readable = IO[bytes] | io.BufferedIOBase


def is_clutter(name: PurePosixPath) -> bool:
    """Return whether a name in a folder or an archive is one that systems and publishers add beside the data."""
    hidden = any(part.startswith((".", "__MACOSX", "~$")) for part in name.parts)
    return hidden or name.stem.lower() in ("readme", "license", "licence", "thumbs", "desktop")


class Source:
    """A file that can be read again and again, whether plain, packed or piped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = path.name  # without an archive's ending
        self._member: str | None = None
        try:
            with path.open("rb") as file:
                self._piped = None if file.seekable() else file.read()  # a pipe can be read only once
                self._magic = file.read(8) if self._piped is None else b""
            self._limit = max(_ALWAYS_ALLOWED, _MOST_GROWTH * path.stat().st_size)
        except OSError as error:
            raise EdgeallocError(f"{path}: cannot be read: {error.strerror}") from None
        self.is_workbook = self._magic.startswith(b"\xd0\xcf\x11\xe0")
        if self._magic.startswith(b"PK\x03\x04"):
            self._look_into_zip()
        elif path.suffix.lower() in (".gz", ".bz2", ".xz"):
            self.name = path.stem
        self.head = b"" if self.is_workbook else next(self.chunks(), b"")[:4096]
        kind = next((kind for magic, kind in _OTHER_KINDS.items() if self.head.startswith(magic)), None)
        if kind or self.head[257:262] == b"ustar":
            raise EdgeallocError(f"{path}: is {kind or 'a tar archive'}; unpack it, or save the table as CSV")

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            cause = "needs a password" if "password" in str(error) else f"is damaged or cut short ({error})"
            raise EdgeallocError(f"{self.path}: this archive or workbook {cause}") from None

    def _look_into_zip(self) -> None:
        with self._explaining(), zipfile.ZipFile(self.path) as archive:
            names = archive.namelist()
        if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(names):
            self.is_workbook = True
            return
        files = [name for name in names if not name.endswith("/") and not is_clutter(PurePosixPath(name))]
        if len(files) != 1:
            raise EdgeallocError(
                f"{self.path}: holds {len(files)} files, not one table; unpack it, and give the folder"
            )
        self._member, self.name = files[0], PurePosixPath(files[0]).name

    def _open(self, stack: contextlib.ExitStack) -> Readable:
        if self._piped is not None:
            return io.BytesIO(self._piped)
        if self._member is not None:
            return stack.enter_context(stack.enter_context(zipfile.ZipFile(self.path)).open(self._member))
        if self._magic.startswith(b"\x1f\x8b"):
            return stack.enter_context(gzip.open(self.path))
        if self._magic.startswith(b"BZh") and self._magic[4:8] == b"1AY&":
            return stack.enter_context(bz2.open(self.path))
        return stack.enter_context(
            lzma.open(self.path) if self._magic.startswith(b"\xfd7zXZ") else self.path.open("rb")
        )

    def _bounded(self, files: Iterator[Readable]) -> Iterator[bytes]:
        total = 0
        with self._explaining():
            for file in files:
                while chunk := file.read(_CHUNK):
                    total += len(chunk)
                    if total > self._limit:
                        raise EdgeallocError(
                            f"{self.path}: unpacks to over {self._limit >> 20} MiB, which is the limit for an archive "
                            "of its size; if you trust it, unpack it yourself"
                        )
                    yield chunk

    def chunks(self) -> Iterator[bytes]:
        with contextlib.ExitStack() as stack:
            yield from self._bounded(self._open(stack) for _ in range(1))

    def workbook_chunks(self) -> Iterator[bytes]:
        """Yield all that a zipped workbook unpacks to."""
        if self._magic.startswith(b"PK"):
            with self._explaining(), zipfile.ZipFile(self.path) as archive:
                yield from self._bounded(map(archive.open, archive.namelist()))
