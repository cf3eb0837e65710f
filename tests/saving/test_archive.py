import tracemalloc

import pytest

import stjax as st


def test_a_large_foreign_file_is_refused_unread(tmp_path):
    with (tmp_path / "film.stjax").open("wb") as file:
        file.truncate(200_000_000)
    load = st.load
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="not a saved fit"):
            load(tmp_path / "film.stjax")
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()
