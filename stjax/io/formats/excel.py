"""One sheet of a workbook, as rows of text."""

import datetime
import io
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from stjax.data import limits
from stjax.data.labels import listing
from stjax.io.account import guess, note
from stjax.io.formats.refusals import damaged, require
from stjax.io.formats.text import Rows, Stored

_FORMULA = re.compile(
    rb"<~c\b([^>]*)>\s*<~f\b(?:[^>]*/>|[^<]*</~f>)\s*(?:<~v>([^<]*)</~v>)?".replace(
        b"~",
        rb"(?:\w+:)?",  # a tag may have the prefix of a namespace
    )
)
# A time of 24:00 is stored as 1, which is also the first day of a workbook's calendar.
_DAY_ONE = (datetime.datetime(1900, 1, 1), datetime.datetime(1904, 1, 2))


def from_xlsx(data: bytes, name: str, sheet: str | int | None) -> Rows:
    require("openpyxl", "excel", name)
    import openpyxl

    try:
        book: Any = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:  # openpyxl lets the errors of its XML and zip readers through
        raise damaged(name, "Excel", error) from None

    def rows(title: str) -> Iterator[Any]:
        try:
            book[title].reset_dimensions()  # some programs record a wrong extent
            yield from book[title].iter_rows(values_only=True)
        except Exception as error:
            raise damaged(name, "Excel", error) from None

    title = _chosen([page.title for page in book.worksheets], rows, name, sheet)
    with book[title]._get_source() as source:  # openpyxl gives formulas or results, never both
        xml = source.read(limits.MAX_SHEET_BYTES + 1)
    limits.check_bytes(len(xml), f"sheet {title!r} of {name}", limits.MAX_SHEET_BYTES)
    _check_formulas(xml, name)
    return _as_rows(rows(title))


def from_xls(data: bytes, name: str, sheet: str | int | None) -> Rows:
    require("xlrd", "excel", name)
    import xlrd

    limits.check_bytes(len(data), name, limits.MAX_SHEET_BYTES)
    try:
        book = xlrd.open_workbook(
            file_contents=data, on_demand=True, ragged_rows=True, logfile=io.StringIO()
        )
    except Exception as error:
        raise damaged(name, "Excel", f"{error}; if it is encrypted, save it plain") from None

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            if cell.value <= 1:
                return datetime.timedelta(days=cell.value)
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
        return int(cell.value) if whole else None if cell.value == "" else cell.value

    def rows(title: str) -> Iterator[Any]:
        try:
            yield from ([value(c) for c in row] for row in book.sheet_by_name(title).get_rows())
        except Exception as error:
            raise damaged(name, "Excel", error) from None

    return _as_rows(rows(_chosen(book.sheet_names(), rows, name, sheet)))


def _chosen(titles: list[str], rows: Callable[[str], Any], name: str, sheet: Any) -> str:
    if sheet is None:
        filled = [t for t in titles if any(len(row) - row.count(None) > 1 for row in rows(t))]
        if len(filled) > 1:
            raise ValueError(f"{name} has tables on sheets {listing(filled)}; pick one with sheet=")
        sheet = filled[0] if filled else 0
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        sheet = titles[sheet]
    if not isinstance(sheet, str) or sheet not in titles:
        raise ValueError(f"{name} has no sheet {sheet!r}; it has {listing(titles)}")
    note("file", f"{name}: Excel, sheet {sheet!r}")
    return sheet


def _check_formulas(xml: bytes, name: str) -> None:
    """Warn of formulas that a program wrote and no spreadsheet has worked out."""
    formulas = _FORMULA.findall(xml)
    lacking = [cell for cell, result in formulas if not result and b't="str"' not in cell]
    remedy = "open the workbook in a spreadsheet program and save it"
    if lacking:
        first = re.search(r'\br="(\w+)"', lacking[0].decode(errors="replace"))
        guess(
            f"{name}: {len(lacking)} formulas have no saved result, and are taken as gaps"
            f"{f', the first in cell {first[1]}' if first else ''}; {remedy}"
        )
    elif formulas and all(result == b"0" for _, result in formulas):
        guess(f"{name}: every formula has the saved result 0; if that is wrong, {remedy}")


def _as_rows(rows: Iterable[Any]) -> Rows:
    cells, lines, clocks, day_one = [], [], set(), []
    for line, row in enumerate(rows, start=1):
        # Formatting alone can stretch a row to the last of 16,384 columns.
        left, texts = len(row) - row.count(None), []
        for at, cell in enumerate(row):
            if not left:
                break
            left -= cell is not None
            texts.append(_cell_text(cell))
            if isinstance(cell, datetime.time):
                clocks.add(at)
            elif cell in _DAY_ONE:
                day_one.append((texts, at))
        if texts:
            cells.append(texts)
            lines.append(line)
    for texts, at in day_one:
        if at in clocks:
            texts[at] = "24:00:00"
    return Rows(cells, lines, None)


def _cell_text(cell: Any) -> str:
    """Times are stored as fractions of a day, so they are rounded to the second."""
    if isinstance(cell, datetime.datetime):
        return (cell + datetime.timedelta(milliseconds=500)).isoformat(" ", "seconds")
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, float):
        return Stored(cell)
    return "" if cell is None else str(cell)
