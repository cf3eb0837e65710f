import os
import subprocess
import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import stjax as st
from stjax.study.fingerprint import fingerprint
from stjax.study.replicates import Job
from tests.study.cases import GAPPY, LIKE, PLAIN, assert_same_replicates, field

ROOT = Path(__file__).parents[2]

SHARDED = """
import sys, jax, optax, stjax as st
from stjax.study.fingerprint import fingerprint
from tests.study.cases import LIKE, PLAIN
from tests.study.test_checkpoints import kernel_of
assert jax.local_device_count() == 3
print(fingerprint([kernel_of(2)(0.4), optax.adam(0.1), frozenset("abcdef")]), flush=True)
st.study(1, PLAIN, LIKE, 10**6, batch_size=50, checkpoint=sys.argv[1], progress=False)
"""


def kernel_of(power):
    class Rational(st.Kernel):
        range: float = st.parameter(st.Positive())

        def correlation(self, distance):
            return 1 / (1 + jnp.power(distance / self.range, power))

    return Rational


@pytest.fixture
def fitted(monkeypatch):
    """The replicates that are fitted in this process."""
    indices, call = [], Job.__call__
    monkeypatch.setattr(
        Job, "__call__", lambda job, batch: indices.extend(batch) or call(job, batch)
    )
    return indices


@pytest.mark.slow
def test_a_killed_study_on_three_devices_resumes_on_one(tmp_path, fitted):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", SHARDED, tmp_path]
    with subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE) as process:
        try:
            while len(list(tmp_path.glob("scenario*"))) < 3 and process.poll() is None:
                time.sleep(0.01)
        finally:
            process.kill()
        printed = process.stdout.read().decode().strip()
    assert printed == fingerprint([kernel_of(2)(0.4), optax.adam(0.1), frozenset("abcdef")])
    saved = 50 * len(list(tmp_path.glob("scenario*")))
    assert saved >= 150
    resumed = st.study(1, PLAIN, LIKE, saved + 45, checkpoint=tmp_path)
    assert fitted == list(range(saved, saved + 45))
    assert_same_replicates(resumed, st.study(1, PLAIN, LIKE, saved + 45))


def test_a_finished_grid_is_read_back_in_any_order_and_size(tmp_path, fitted):
    truths = {"a": PLAIN, "b": st.Model(field(0.1), noise=0, coefficients=[3.0])}
    first = st.study(1, truths, LIKE, 40, checkpoint=tmp_path / "new" / "folder")
    fitted.clear()
    again = st.study(
        1, dict(reversed(truths.items())), LIKE, 35, checkpoint=tmp_path / "new/folder"
    )
    assert not fitted and again["a"].n == 35
    for label in truths:
        assert_same_replicates(first[label], again[label], 35)


def test_a_damaged_batch_is_run_again(tmp_path, fitted):
    first = st.study(1, PLAIN, LIKE, 40, checkpoint=tmp_path)
    last = max(tmp_path.glob("scenario*"))
    last.write_bytes(last.read_bytes()[:500])
    fitted.clear()
    with pytest.warns(UserWarning, match="damaged"):
        assert_same_replicates(first, st.study(1, PLAIN, LIKE, 40, checkpoint=tmp_path))
    assert fitted == list(range(32, 40))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": 2}, "differs in key;"),
        ({"truth": st.Model(field(0.61), noise=0, coefficients=[3.0])}, "in truth and model;"),
        ({"model": st.Model(field(0.5), noise=0)}, "differs in model;"),
        ({"like": GAPPY}, "differs in like;"),
        ({"method": "reml"}, "differs in method;"),
        ({"fixed": "space"}, "differs in fixed;"),
        ({"penalty": lambda model: 0.0}, "differs in penalty;"),
        ({"method": ["ml"]}, "other scenarios"),
    ],
)
def test_another_studys_folder_is_refused_and_left_alone(tmp_path, changes, message):
    arguments = {"key": 1, "truth": PLAIN, "like": LIKE, "n": 3, "checkpoint": tmp_path}
    st.study(**arguments)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=message):
        st.study(**arguments | changes)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match=r"other files, such as notes\.txt"):
        st.study(1, PLAIN, LIKE, 3, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="must be a folder"):
        st.study(1, PLAIN, LIKE, 3, checkpoint=tmp_path / "notes.txt")
    (tmp_path / "study.json").write_text("[]")
    with pytest.raises(ValueError, match="damaged"):
        st.study(1, PLAIN, LIKE, 3, checkpoint=tmp_path)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: kernel_of(x)(0.4),
        lambda x: lambda model: x * model.noise,
        lambda x: (lambda model: model.noise**2) if x == 1 else (lambda model: model.noise**3),
        lambda x: st.STARG(1, 1, boundary=["zero", "torus"][x - 1]),
        lambda x: np.eye(2000)[x],
        lambda x: stats.norm(x),
        optax.adam,
    ],
)
def test_fingerprints_follow_content(make):
    assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))
