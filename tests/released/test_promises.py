"""Programs, model files and checkpoints from each release still work. See also tests/saving."""

import json
import shutil

import numpy as np
import pytest

from stjax.study.replicates import Job
from tests.released import make

pytestmark = pytest.mark.parametrize(
    "release", sorted(path.parent for path in make.HERE.glob("*/record.json")), ids=lambda p: p.name
)


def recorded(release, name):
    return json.loads((release / "record.json").read_text())[name]


def still_takes(now, then):
    """Whether every call that the old signature took means the same under the new one."""

    def by_position(found):
        return [name for name, kind, _ in found if kind != "KEYWORD_ONLY"]

    old, new = ({name: default for name, _, default in found} for found in (then, now))
    needed = {name for name, kind, default in now if not default and "VAR" not in kind}
    return (
        by_position(now)[: len(by_position(then))] == by_position(then)
        and all(name in new and default in ("", new[name]) for name, default in old.items())
        and needed <= set(old)
    )


def test_names_keep_their_arguments(release):
    for path, then in json.loads((release / "names.json").read_text()).items():
        now = make.arguments(make.resolve(path))
        assert then is None or still_takes(now, then), f"{path} took {then}, and takes {now}"


def test_commands_keep_their_flags(release):
    now = make.flags()
    for command, flags in recorded(release, "flags").items():
        assert set(flags) <= set(now[command]), command


def test_a_model_file_means_what_it_did(release):
    found = make.model_file_loglik(release / "model.toml")
    assert found == pytest.approx(recorded(release, "model_file_loglik"), rel=1e-10)


def test_a_half_done_study_goes_on(release, tmp_path, monkeypatch):
    fitted, call = [], Job.__call__
    monkeypatch.setattr(Job, "__call__", lambda job, i: fitted.extend(i) or call(job, i))
    found = make.study(8, checkpoint=shutil.copytree(release / "study", tmp_path / "study"))
    assert fitted == [4, 5, 6, 7]
    np.testing.assert_allclose(found.loglik, recorded(release, "study_loglik"), atol=1e-5, rtol=0)
