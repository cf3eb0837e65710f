"""Size limits, which turn a mistyped date or a wrong file into a quick error."""

MAX_CELLS = 200_000_000
MAX_TIMES = 5_000_000
MAX_ROWS = 25_000_000
MAX_FILE_BYTES = 1_000_000_000
# These are parsed cell by cell in Python, at many times their size in memory.
MAX_SHEET_BYTES = 250_000_000
MAX_IRREGULAR_BYTES = 100_000_000
MAX_JSON_BYTES = 100_000_000


def max_rows(cells_per_row: int) -> int:
    """The most times that a panel may reach by having its absent times filled in."""
    return min(MAX_TIMES, MAX_CELLS // cells_per_row)


def check_cells(count: int, what: str) -> None:
    """Refuse to build an array of `count` cells if that is past the limit."""
    if count > MAX_CELLS:
        raise ValueError(
            f"{what} would make {count:,} cells, and the limit is {MAX_CELLS:,}; read a part of it"
        )


def check_bytes(size: int, name: str, limit: int | None = None) -> None:
    """Refuse a file, or what it unpacks to, that is past `limit` or else that of any file."""
    limit = MAX_FILE_BYTES if limit is None else limit
    if size > limit:
        raise ValueError(
            f"{name} holds more than the limit of {limit:,} bytes; read a part of it, or use NetCDF"
        )


def check_table(rows: int, cells: int, name: str) -> None:
    """Refuse a table that is too large, before it is parsed."""
    if rows > MAX_ROWS:
        raise ValueError(
            f"{name} has {rows:,} rows, and the limit is {MAX_ROWS:,}; read a part of it"
        )
    check_cells(cells, name)
