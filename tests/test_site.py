"""The site's build, with the flags of `make docs`, on a manual of three pages."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
BROKEN = {
    "absent.md": "absent",
    "second.md#no-such-heading": "no-such-heading",
    "#nor-this-one": "nor-this-one",
    "../absent.ipynb": "absent.ipynb",
}

pytestmark = pytest.mark.slow


def build(folder, first):
    flags = re.search(r"sphinx-build (.*) docs build/docs", (ROOT / "Makefile").read_text())[1]
    pages = {
        "docs/index.md": "# Manual\n\n## Guide\n\n[First](first.md), [second](second.md)\n",
        "docs/first.md": f"# First\n\n{first}\n",
        "docs/second.md": "# Second\n\n## The `fit`'s end\n",
        "notebook.ipynb": "{}",
    }
    (folder / "docs").mkdir(exist_ok=True)
    for name, text in pages.items():
        (folder / name).write_text(text)
    command = [sys.executable, "-m", "sphinx", *flags.split(), "-c", ROOT / "docs", "docs", "site"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_sound_links_build_a_site_that_loads_nothing_from_elsewhere(tmp_path):
    done = build(tmp_path, "[a](second.md#the-fits-end) [b](#first) [c](../notebook.ipynb)")
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "site" / "first.html").read_text("utf-8")
    target = re.search(r'href="second.html#([^"]+)"', page)[1]
    assert f'id="{target}"' in (tmp_path / "site" / "second.html").read_text("utf-8")
    assert not re.search(r"<(script|link|img)[^>]*(src|href)=\"(https?:)?//", page)
    assert list(tmp_path.glob("site/_downloads/*/notebook.ipynb"))


def test_each_broken_link_and_a_page_left_out_of_the_index_fail_the_build(tmp_path):
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs" / "stray.md").write_text("# Stray\n")
    done = build(tmp_path, "\n\n".join([*(f"[a]({link})" for link in BROKEN), "![a](lost.png)"]))
    assert done.returncode == 1
    for word in [*BROKEN.values(), "lost.png", "stray.md"]:
        assert word in done.stderr
