"""A Parquet file, measured before it is unpacked."""

import io
from collections.abc import Iterator
from typing import Any

import pandas as pd

from stjax.data import limits
from stjax.io.account import note
from stjax.io.formats.refusals import damaged, require


def read_parquet(data: bytes, name: str) -> pd.DataFrame:
    require("pyarrow", "parquet", name)
    import pyarrow.parquet

    try:
        footer = pyarrow.parquet.read_metadata(io.BytesIO(data))
    except (OSError, ValueError) as error:
        raise damaged(name, "Parquet", error) from None
    groups = [footer.row_group(at) for at in range(footer.num_row_groups)]
    chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
    # A column of lists holds more values than rows.
    limits.check_table(footer.num_rows, sum(chunk.num_values for chunk in chunks), name)
    limits.check_bytes(sum(group.total_byte_size for group in groups), name)
    total = 0
    for size in _text_sizes(data, footer, chunks, name):
        limits.check_bytes(total := total + size, name)
    note("file", f"{name}: Parquet")
    try:
        return pd.read_parquet(io.BytesIO(data))
    except (OSError, ValueError) as error:
        raise damaged(name, "Parquet", error) from None


def _text_sizes(data: bytes, footer: Any, chunks: list[Any], name: str) -> Iterator[int]:
    """The bytes of text, batch by batch. The footer counts a text once however often it recurs."""
    import pyarrow.parquet

    widths = {column.path: column.length for column in footer.schema}
    yield sum(chunk.num_values * widths[chunk.path_in_schema] for chunk in chunks)
    texts = [chunk for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
    if sum(c.num_values * c.total_uncompressed_size for c in texts) <= limits.MAX_FILE_BYTES:
        return
    # Arrow cannot keep these encodings as a dictionary, so they are unpacked a few rows at a time.
    delta = {c.path_in_schema for c in texts if any("DELTA" in kind for kind in c.encodings)}
    try:
        schema = footer.schema.to_arrow_schema()
        categories = {field.name for field in schema if pyarrow.types.is_dictionary(field.type)}
        for path in {chunk.path_in_schema for chunk in texts} - categories:
            kept, rows = ([], 128) if path in delta else ([path], 65_536)
            file = pyarrow.parquet.ParquetFile(io.BytesIO(data), read_dictionary=kept)
            for batch in file.iter_batches(rows, columns=[path]):
                yield sum(map(_unpacked_size, batch.columns))
    except (OSError, ValueError) as error:
        raise damaged(name, "Parquet", error) from None


def _unpacked_size(array: Any) -> int:
    import pyarrow
    import pyarrow.compute

    if pyarrow.types.is_dictionary(array.type):
        lengths = pyarrow.compute.call_function("binary_length", [array.dictionary])
        return lengths.take(array.indices).sum().as_py() or 0
    if pyarrow.types.is_struct(array.type):
        return sum(map(_unpacked_size, array.flatten()))
    return _unpacked_size(array.values) if pyarrow.types.is_nested(array.type) else array.nbytes
