"""The command as a process of its own, and the demo."""

import io
import json
import os
import signal
import subprocess
import sys
import time
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import stjax as st
from stjax.cli import cache, console, demonstration, main, outputs
from stjax.cli.options import Output


def python(script, **environment):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    done = subprocess.run(
        [sys.executable, "-c", script], env=inherited | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def test_help_loads_none_of_the_work():
    done = python("""
import sys
from stjax.cli import main
for command in ([], ["fit"], ["predict"], ["forecast"], ["cv"], ["simulate"], ["study"], ["demo"]):
    assert main([*command, "--help"]) == 0
assert main(["--version"]) == 0
assert not {"jax", "numpy", "pandas", "matplotlib", "rich", "stjax.cli.inputs"} & set(sys.modules)
""")
    assert done.stdout.count("Usage: stjax") == 8 and "--sites FILE" in done.stdout


def test_names_that_the_terminal_cannot_show_are_escaped(tmp_path):
    table = tmp_path / "readings.csv"
    rows = [f"2024-01-1{day},{place},1.5" for day in "012" for place in ("Köln,7,51", "Bonn,7,50")]
    table.write_text("\n".join(["date,station,lon,lat,pm10", *rows]), encoding="utf-8")
    script = f"from stjax.cli import main; assert main(['inspect', {str(table)!r}]) == 0"
    assert r"K\xf6ln" in python(script, PYTHONIOENCODING="ascii:surrogateescape").stdout


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no XDG_CACHE_HOME")
@pytest.mark.slow
def test_a_second_run_finds_its_programs_in_the_cache(files, tmp_path):
    script = f"""
from stjax.cli import main
assert main(["simulate", {str(tmp_path / "given.stjax")!r}]) == 0
"""
    first = python(script, XDG_CACHE_HOME=str(tmp_path / "cache"))
    kept = set((tmp_path / "cache" / "stjax").glob("*-cache"))
    second = python(script, XDG_CACHE_HOME=str(tmp_path / "cache"))
    assert kept and set((tmp_path / "cache" / "stjax").glob("*-cache")) == kept
    assert first.stdout == second.stdout and len(first.stdout.splitlines()) == 481
    assert set(second.stderr.splitlines()) <= {"simulating ..."}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.private_folder().stat().st_mode & 0o077 == 0
    (tmp_path / "stjax").chmod(0o777)
    assert cache.private_folder() is None
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert cache.private_folder() is None


def test_only_a_long_stage_is_announced_in_a_log(capsys, monkeypatch):
    with console.stage("quick"):
        pass
    monkeypatch.setattr(console, "_PATIENCE", 0)
    with console.stage("slow\x1b[2J"):
        while not (said := capsys.readouterr().err):
            time.sleep(0.01)
    assert said.strip() == "slow?[2J ..."


def test_the_nearest_station_is_the_nearest_with_a_reading():
    data = st.Panel([[0, 1, 2], [0, np.nan, 3]], [0, 1, 5])
    assert demonstration.nearest(data, np.array([True, False, False])).ravel().tolist() == [1, 3]


@pytest.mark.slow
def test_demo(stjax):
    ran = stjax("demo --json")
    facts = json.loads(ran.out)
    assert ran.status == 0 and facts["converged"] and "warning" not in ran.err
    assert facts["held_out"]["stjax"]["rmse"] < 0.9 * facts["held_out"]["nearest station"]["rmse"]
    assert 0.9 < facts["coverage"] < 0.99 and "no warranty" in facts["credit"]
    assert [path.name for path in Path().iterdir()] == ["stjax-demo.png"]
    with Image.open("stjax-demo.png") as picture:
        assert picture.width > 1000


def test_the_cache_loses_its_broken_entries_and_its_oldest(tmp_path, monkeypatch):
    whole = zlib.compress(np.random.default_rng(0).bytes(1000))
    entries = {"old": whole, "cut": whole[:500], "empty": b"", "newer": whole, "newest": whole}
    for age, (name, content) in enumerate(entries.items()):
        (tmp_path / f"{name}-cache").write_bytes(content)
        os.utime(tmp_path / f"{name}-cache", (1000 + age, 1000 + age))
    monkeypatch.setattr(cache, "_MOST_BYTES", 3000)
    cache.tidy(tmp_path)
    assert {path.name for path in tmp_path.glob("*-cache")} == {"newer-cache", "newest-cache"}


def test_redirected_csv_is_utf8_whatever_the_code_page(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "cp1252"))
    destination = outputs.Destination(Output(), (".csv",))
    destination.deliver_rows(lambda: pd.DataFrame({"site": ["Łódź"]}), {}, {})
    sys.stdout.flush()
    assert raw.getvalue().decode().split() == ['"site"', '"Łódź"']


def test_the_command_needs_no_stderr(files, stjax, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", None)
        statuses = [main(line.split()) for line in ("fit absent.csv", "fit --no-such-flag")]
    assert statuses == [1, 2] and not stjax("--version").out.count("error")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows ends a process with no signal")
@pytest.mark.slow
def test_a_process_that_is_terminated_leaves_no_draft(tmp_path):
    script = f"""
import pathlib, signal
from stjax.cli import options, outputs
output = options.Output([pathlib.Path({str(tmp_path / "out.csv")!r})])
outputs.Destination(output, (".csv",)).deliver(
    {{".csv": lambda draft: (draft.write_text("half"), signal.raise_signal(signal.SIGTERM))}}, {{}}
)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGTERM
    assert not list(tmp_path.iterdir())
