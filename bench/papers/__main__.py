"""`python -m bench.papers [TABLE ...]` prints the tables of docs/figures/papers.md.

Finished batches are kept outside the repository, so a run that is stopped goes on where it was.
"""

import argparse
import functools
import time
from pathlib import Path

import jax

import stjax as st
from bench import measure
from bench.papers import starg, wold
from stjax.cli import cache

TABLES = {
    "wold-coverage": wold.coverage,
    "wold-1": wold.table_1,
    "wold-2": wold.table_2,
    "wold-3": wold.table_3,
    "wold-truncation-var": wold.figure_1,
    "wold-truncation-varfima": wold.figure_2,
    "starg-1": starg.table_1,
    "starg-2": functools.partial(starg.anisotropic, steps=20),
    "starg-3": functools.partial(starg.anisotropic, steps=50),
    "starg-4": functools.partial(starg.anisotropic, steps=100),
}


def runner(folder, key, replicates):
    """`st.study`, with a checkpoint for each named scenario of one table."""

    def run(name, truth, like, at_least=0, **options):
        n = max(replicates, at_least)
        return st.study(key, truth, like, n, checkpoint=folder / name, **options)

    return run


def main():
    parser = argparse.ArgumentParser("python -m bench.papers", description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; by default all")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument(
        "--checkpoints", type=Path, default=cache.folder().with_name("stjax-papers")
    )
    given = parser.parse_args()
    for name in set(given.tables) - set(TABLES):
        parser.error(f"no table {name!r}; there are {', '.join(TABLES)}")
    measure.print_hardware()
    for name in given.tables or TABLES:
        start, key = time.process_time(), jax.random.key(list(TABLES).index(name))
        rows = TABLES[name](runner(given.checkpoints / name, key, given.replicates))
        print(f"## {name} ({time.process_time() - start:.0f} CPU seconds)\n")
        measure.print_table(rows)
        jax.clear_caches()


if __name__ == "__main__":
    main()
