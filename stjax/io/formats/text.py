"""Text files: their encoding, their delimiter, and their rows of cells."""

import codecs
import collections
import csv
import io
import re
from typing import NamedTuple

import numpy as np

from stjax.data import limits
from stjax.io.account import guess, note

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
LARGE = 1_000_000
"""Bytes from which only the two ends of a file are split here, and the rest in bulk."""
_HEAD_LINES, _TAIL_LINES = 1000, 60


class Stored(str):
    """The text of a cell that a workbook stores as a number, to which no decimal mark applies."""


class Rows(NamedTuple):
    """Cells as text, and the line on which each row starts.

    Attributes:
        delimiter: That of a text file.
        data: A text file as UTF-8.
        partial: Whether the rows are only the two ends of `data`.
    """

    cells: list[list[str]]
    lines: list[int]
    delimiter: str | None
    data: bytes = b""
    partial: bool = False


def as_utf8(data: bytes, name: str, encoding: str | None) -> bytes:
    """A text file as UTF-8 with plain line ends, and with no byte-order marks or padding."""
    plain = data.isascii()
    if encoding is not None or b"\0" in data[:4096] or not (plain or _is_utf8(data)):
        data = _decode(data, name, encoding).encode(errors="replace")
    data = data if plain else data.replace(codecs.BOM_UTF8, b"")
    if b"\r" in data:
        data = re.sub(rb"\r\r+\n?", b"\n", data) if b"\r\r" in data else data
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\x1a\0")
    data = re.sub(rb"(?m)(?<!\0)\0+(?=[,;|\t\"]|$)", b"", data) if b"\0" in data else data
    if b"\0" in data:
        raise ValueError(f"{name} is not text such as CSV, nor Excel, Parquet or NetCDF")
    return data


def split(data: bytes, name: str, delimiter: str | None) -> Rows:
    """The rows of UTF-8 text; of a large file, those at its two ends."""
    if declared := re.match(rb'"?sep=([\t -~])"?.*', data, re.IGNORECASE):
        delimiter, data = delimiter or declared[1].decode(), data[declared.end() :]
    delimiter = delimiter or _find_delimiter(data[:2_000_000].decode(errors="ignore"))
    note("file", f"{name}: text, cut at {'spaces' if delimiter == ' ' else repr(delimiter)}")
    if len(data) < LARGE:
        return split_whole(data, name, delimiter)
    count = count_lines(data)
    sample = data[:LARGE]
    cells = len(sample.split()) if delimiter == " " else len(sample.split(delimiter.encode()))
    limits.check_table(count, cells * len(data) // max(len(sample), 1), name)
    head, tail = 0, len(data)
    for number in range(_HEAD_LINES):
        if number < 20 or head < 2_000_000:
            head = data.find(b"\n", head) + 1 or len(data)
    for number in range(_TAIL_LINES):
        if number < 5 or len(data) - tail < 500_000:
            tail = data.rfind(b"\n", 0, max(tail - 1, 0)) + 1
    if head >= tail or not delimiter.isascii() or data.count(b'"', 0, head) % 2:
        return split_whole(data, name, delimiter)
    first = count - data.count(b"\n", tail) + 1
    top = split_lines(data[:head], name, delimiter)
    bottom = split_lines(data[tail:], name, delimiter, first)
    return Rows(top.cells + bottom.cells, top.lines + bottom.lines, delimiter, data, partial=True)


def count_lines(data: bytes | memoryview) -> int:
    """The number of newlines, several times faster than `bytes.count`."""
    raw = np.frombuffer(data, np.uint8)
    pieces = (raw[start : start + (1 << 18)] for start in range(0, len(raw), 1 << 18))
    return sum(int(np.count_nonzero(piece == ord("\n"))) for piece in pieces)


def split_whole(data: bytes, name: str, delimiter: str) -> Rows:
    """Every row, cell by cell, which takes far more time and memory than reading in bulk."""
    if len(data) > limits.MAX_IRREGULAR_BYTES:
        raise ValueError(
            f"{name} has rows that differ in length or quoted cells that span lines, and such text "
            f"has a limit of {limits.MAX_IRREGULAR_BYTES:,} bytes; save it as plain CSV or Parquet"
        )
    return split_lines(data, name, delimiter)._replace(data=data)


def split_lines(data: bytes, name: str, delimiter: str, first: int = 1) -> Rows:
    """The rows of a part of a file, which starts on line `first`."""
    text = data.decode()
    if delimiter == " ":
        text = "\n".join(line.strip(" ") for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    cells, lines = [], [first]
    try:
        for row in reader:
            if reader.line_num + first - 1 > lines[-1] and _swallowed_rows(row, delimiter):
                raise csv.Error
            cells.append(row)
            lines.append(reader.line_num + first)
    except csv.Error:
        raise ValueError(f"{name}, line {lines[-1]}: a quotation mark is not closed") from None
    return Rows(cells, lines[:-1], delimiter)


def _is_utf8(data: bytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), 1 << 22):
            decoder.decode(data[start : start + (1 << 22)])
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _decode(data: bytes, name: str, encoding: str | None) -> str:
    encoding = next((known for mark, known in _MARKS.items() if data.startswith(mark)), encoding)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        width = 32 if head.count(0) > 0.6 * len(head) else 16
        order = "le" if head[:: width // 8].count(0) < len(head) / width else "be"
        encoding = f"utf-{width}-{order}"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try 'utf-8' or 'cp1252'") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    # Western text has a lone accent here and there. Other alphabets leave runs of undecoded bytes.
    text = data.decode("utf-8", errors="surrogateescape")
    if encoding is not None or re.search("[\udc80-\udcff]{3}", text) or b"\0" in head:
        raise ValueError(
            f"{name}, line {line}: not {encoding or 'readable'} text; if this is a text file, "
            "give its encoding=, such as 'cp1251', 'gbk' or 'shift_jis'"
        )
    guess(
        f"{name}, line {line}: not UTF-8, so read as Windows-1252; if names look wrong, give "
        "encoding="
    )
    western = bytes(range(128, 256)).decode("cp1252", errors="replace")
    return text.translate(dict(enumerate(western, start=0xDC80)))


def _swallowed_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell that spans lines holds whole rows, and so is not a wrapped note."""
    spanned = [line for cell in row for line in cell.split("\n")[1:]]
    return delimiter != " " and any(
        line.count(delimiter) >= max(len(row) - 1, 1) for line in spanned
    )


def _find_delimiter(text: str) -> str:
    """The character that cuts most lines into the same number of cells.

    The comma loses ties, since it may be a decimal mark. Spaces are the last resort.
    """
    lines = [line for line in text.split("\n", 300)[:300] if line.strip()]
    lines = [re.sub(r'"[^"]*"', "", line) for line in lines if not line.startswith("#")]

    def agreement(delimiter: str) -> int:
        counts = collections.Counter(line.count(delimiter) for line in lines)
        return max((many for count, many in counts.items() if count), default=0)

    best = max("\t;|,", key=agreement)
    return best if sum(best in line for line in lines) >= len(lines) / 3 else " "
