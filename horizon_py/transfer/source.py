"""A file of any size as text, in the encoding that it turns out to have."""

import codecs
import hashlib
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Final

from horizon_py.config.text import marked_encoding
from horizon_py.transfer.faults import BadFile, bad_line

MAX_ROW_CHARACTERS: Final = 16 * 1024 * 1024

_CHUNK_BYTES = 1024 * 1024
_WESTERN = "windows-1252"
_UTF8_LETTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|\xf0[\x80-\xbf]{3}")
# In Western text, letters beyond ASCII stand alone or in pairs. Other scripts make whole words.
_FOREIGN_WORD = re.compile(rb"[\x81-\x84\x86-\x95\x98-\x9f\xa1-\xff]{4}")
_EXPORTED_TABLE = re.compile(rb'\xef\xbb\xbfid(?:([,\t])(?:[^"\r\n]|"[^"]*")*+)?\r\n')
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"%PDF-": "a PDF, not a table",
    b"SQLite format 3\x00": "a database; export its table as CSV or JSON",
}


class Source:
    """A seekable file that has been read through once, and found to be text throughout."""

    def __init__(
        self, file: IO[bytes], name: str, encoding: str | None = None, *, guess: bool = True
    ) -> None:
        """With `guess`, a file that cannot be Unicode may be Windows-1252."""
        self.name = name
        self.notes: list[str] = []
        """What was assumed about the file, or is worth a second look."""
        self._file = file
        start = next(self._chunks(), b"")
        for magic, what in _NOT_TEXT.items():
            if start.startswith(magic):
                raise self.fault(1, f"this is {what}")
        self.is_empty = not start
        found = _EXPORTED_TABLE.match(start)
        self.export_delimiter = (found[1] or b",").decode() if found else None
        """The delimiter, if the file starts as the tables of `hz export` do.

        A spreadsheet's CSV may start so too, so this settles only what is safe for both.
        """
        # A cell may hold a NUL, which would pass for half of a UTF-16 character.
        is_utf8 = start.startswith(codecs.BOM_UTF8)
        self._encoding = encoding or ("utf-8" if is_utf8 else marked_encoding(start))
        line = self._first_bad_line()
        if line and guess and not encoding and self._encoding == "utf-8":
            line = self._take_as_western(line)
        if line:
            fix = "name its encoding with --encoding" if guess else "save the file as UTF-8"
            raise self.fault(line, f"this is not valid {self._encoding.upper()}; {fix}")

    def fault(self, line: int, cause: str) -> BadFile:
        return bad_line(self.name, line, cause)

    def digest(self) -> bytes:
        digest = hashlib.sha256()
        for chunk in self._chunks():
            digest.update(chunk)
        return digest.digest()

    @contextmanager
    def text(self, newline: str | None = None) -> Iterator[IO[str]]:
        """From the top, past any byte-order mark. Only one may be in use at a time."""
        self._file.seek(0)
        text = io.TextIOWrapper(self._file, self._encoding, newline=newline)
        try:
            marks = len(start := text.read(4)) - len(start.lstrip("\ufeff"))
            text.seek(0)
            text.read(marks)
            yield text
        finally:
            if not self._file.closed:
                text.detach()

    def _chunks(self) -> Iterator[bytes]:
        self._file.seek(0)
        return iter(partial(self._file.read, _CHUNK_BYTES), b"")

    def _first_bad_line(self) -> int | None:
        decoder = codecs.getincrementaldecoder(self._encoding)()
        line = 1
        try:
            for chunk in self._chunks():
                line += decoder.decode(chunk).count("\n")
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            return line + error.object[: error.start].decode(error.encoding, "replace").count("\n")
        except UnicodeError:
            return line
        return None

    def _take_as_western(self, line: int) -> int | None:
        letters = words = 0
        for chunk in self._chunks():
            letters += len(_UTF8_LETTER.findall(chunk))
            words += len(_FOREIGN_WORD.findall(chunk))
        if words > letters:
            raise self.fault(
                line,
                "this is neither UTF-8 nor Windows-1252; name its encoding, "
                "as in --encoding windows-1251 or --encoding shift-jis",
            )
        if letters:
            raise self.fault(
                line,
                "this line is not valid UTF-8, though other text in the file is; type it again, "
                "or name the whole file's encoding, as in --encoding windows-1252",
            )
        self._encoding = _WESTERN
        self.notes.append("Read as Windows-1252. If letters look wrong, pass --encoding.")
        return self._first_bad_line()
