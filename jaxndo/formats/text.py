"""Text files as people save them, with errors that name the file, the line and the cause."""

import bz2
import gzip
import io
import lzma
import math
import os
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import charset_normalizer
import numpy as np

MAX_BYTES = 256 * 2**20
LARGEST_INTEGER = 2**53  # float64 holds every integer up to here
OPENING = 2**20
"""How many characters at the start of a file tell its format."""
MAX_WIDE_BYTES = 48 * 2**20
"""One character beyond ASCII can make Python hold each in four bytes. Up to this size that does no harm."""

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]
_DECOMPRESSORS: dict[bytes, Callable[..., io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# Stray byte-order marks, zero-width spaces, DOS's end-of-file mark and the typographic minus.
_UNTIDY = {
    "\r\n": "\n",
    "\r": "\n",
    "\ufeff": "",
    "\xef\xbb\xbf": "",
    "\u200b": "",
    "\x1a": "",
    "\u2212": "-",
}
_FILLED_LINE = re.compile(r"\S.*")

FilePath = str | os.PathLike[str]


class FormatError(ValueError):
    """A file that cannot be read. It prints as one line.

    Attributes:
        path: The file.
        line: The line, counted from 1, or None when the fault is not on any one line.
        cause: What is wrong.
    """

    def __init__(self, path: FilePath, line: int | None, cause: str) -> None:
        super().__init__(path, line, cause)
        self.path, self.line, self.cause = Path(path), line, cause

    def __str__(self) -> str:
        return f"{self.path}: " + (f"line {self.line}: " if self.line else "") + self.cause


class Text:
    """A text file, whatever its encoding and line ends. It may be compressed with gzip, bzip2 or xz.

    Args:
        path: The file.
        screen: Sees the start of a large file, and may raise before the rest is decoded.

    Attributes:
        content: Its text, with plain line ends, up to its last word.
        opening: Its first lines that are not blank, stripped. The last may be cut short.
        is_bulky: Whether it is over `MAX_WIDE_BYTES`, and has more than ASCII after its opening.
    """

    def __init__(self, path: FilePath, screen: Callable[["Text"], None] | None = None) -> None:
        self.path = Path(path)
        raw = _read_bytes(path)
        self.is_bulky = len(raw) > MAX_WIDE_BYTES and np.frombuffer(raw, np.uint8)[OPENING:].max() > 127
        if screen and len(raw) > OPENING:
            self.content = _decode(raw[:OPENING])
            self._tidy()
            screen(self)
        self.content = _decode(raw)
        del raw  # so that at most two copies of the file exist at a time
        self._tidy()

    def _tidy(self) -> None:
        for untidy, tidy in _UNTIDY.items():
            self.content = self.content.replace(untidy, tidy)
        self.content = self.content.rstrip()
        if not self.content:
            raise self.error(1, "the file is empty")
        if (null := self.content.find("\0")) >= 0:
            raise self.error(self.line_at(null), "this is binary data, not text")
        self.opening = [line.rstrip() for line in _FILLED_LINE.findall(self.content, 0, OPENING)] or [""]

    @classmethod
    def of(cls, source: "Source") -> "Text":
        """`source` if it is loaded already, and otherwise the file that it names."""
        return source if isinstance(source, Text) else cls(source)

    @property
    def last_line(self) -> int:
        """The number of the last line that is not blank."""
        return self.line_at(len(self.content))

    def line_at(self, offset: int) -> int:
        """The number of the line that holds this character of `content`."""
        return self.content.count("\n", 0, offset) + 1

    def error(self, line: int | None, cause: str) -> FormatError:
        """An error on a line of this file, for the caller to raise."""
        return FormatError(self.path, line, cause)

    def lines(self) -> Iterator[tuple[int, str]]:
        """Each line with its number. Only a part of the file is split at a time."""
        start, number = 0, 1
        while start < len(self.content):
            end = self.content.find("\n", start + OPENING)
            end = len(self.content) if end < 0 else end
            lines = self.content[start:end].split("\n")
            yield from enumerate(lines, number)
            start = end + 1
            number += len(lines)

    def numbered(self, comment: str | None = None) -> Iterator[tuple[int, str]]:
        """Each line that is not blank, stripped, with its number. `comment` starts a remark to drop."""
        for number, line in self.lines():
            if content := (line.partition(comment)[0] if comment else line).strip():
                yield number, content

    def number(
        self, word: str, line: int, what: str, low: float = -math.inf, high: float = math.inf
    ) -> float:
        """`word`, from the given line, as a finite number in `[low, high]`. `what` names it in errors."""
        value = to_number(word)
        if not math.isfinite(value):
            raise self.error(line, f"{what} must be a number, not {quote(word)}")
        if not low <= value <= high:
            limit = f"at least {low:,.15g}" if value < low else f"at most {high:,.15g}"
            raise self.error(line, f"{what} must be {limit}, not {quote(word)}")
        return value

    def integer(self, word: str, line: int, what: str, low: float = 0, high: float = LARGEST_INTEGER) -> int:
        """As `number`, for a whole number."""
        value = self.number(word, line, what, low, high)
        if not value.is_integer():
            raise self.error(line, f"{what} must be a whole number, not {quote(word)}")
        return int(value)


Source = FilePath | Text


def _read_bytes(path: FilePath) -> bytes:
    """The bytes of a file, decompressed, if there are at most `MAX_BYTES`."""
    try:
        with open(path, "rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
            start = file.peek(8)
            opener = next((opener for mark, opener in _DECOMPRESSORS.items() if start.startswith(mark)), None)
            raw = b"" if too_large else (opener(file) if opener else file).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or error
        raise FormatError(path, None, f"cannot read it: {cause}") from error
    if too_large or len(raw) > MAX_BYTES:
        raise FormatError(path, None, f"the file is larger than the limit of {MAX_BYTES // 2**20} MiB")
    return raw


def plain_name(path: Path) -> Path:
    """A file's name in lower case, without the ending of a compressed file."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower()))


def beside(path: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """The files in the folder of `path` that have one of these endings, in the order of the endings."""
    found = sorted(other for other in path.parent.glob("*") if plain_name(other).suffix in suffixes)
    return sorted(found, key=lambda other: suffixes.index(plain_name(other).suffix))


def to_number(word: str) -> float:
    """The value of a word, Fortran's `1D3` included, or NaN if it is not a number."""
    try:
        return math.nan if "_" in word else float(word.lower().replace("d", "e"))
    except ValueError:
        return math.nan


def quote(word: str) -> str:
    """A piece of a file, cut short and escaped to fit in a one-line message."""
    return repr(word if len(word) <= 30 else word[:30] + "...")


def _decode(raw: bytes) -> str:
    # Tables of numbers are no language and look noisy, so the thresholds on both are lifted.
    readings = charset_normalizer.from_bytes(
        raw, cp_isolation=_ENCODINGS, threshold=math.inf, language_threshold=math.inf
    )
    return str(readings.best())
