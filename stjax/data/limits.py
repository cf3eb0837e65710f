"""Size limits, which turn a mistyped date or a wrong file into a quick error."""

MAX_CELLS = 200_000_000
MAX_TIMES = 5_000_000
MAX_FILE_BYTES = 1_000_000_000


def max_rows(cells_per_row: int) -> int:
    """The most times that a panel may reach by having its absent times filled in."""
    return min(MAX_TIMES, MAX_CELLS // cells_per_row)


def check_cells(count: int, what: str) -> None:
    """Refuse to build an array of `count` cells if that is past the limit."""
    if count > MAX_CELLS:
        raise ValueError(
            f"{what} would make {count:,} cells, and the limit is {MAX_CELLS:,}; read a part of it"
        )
