import dataclasses
import functools
import inspect
import io
import json
import pickle
import sys
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import stjax as st
from stjax.saving import panels, schema
from stjax.saving.values import Reader, Writer
from tests.saving.saved import make

FILES = sorted(make.HERE.glob("format*/*.stjax"))
PLAIN = make.HERE / "format1" / "separable.stjax"


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def edited(folder, old="", new="", **replaced):
    """A copy of a good file, with some text of its index or some members changed."""
    content = members(PLAIN)
    assert old.encode() in content["fit.json"]
    content["fit.json"] = content["fit.json"].replace(old.encode(), new.encode())
    with zipfile.ZipFile(folder / "edited.stjax", "w") as archive:
        for name, data in (content | replaced).items():
            archive.writestr(name, data)
    return folder / "edited.stjax"


def through_json(value, like=None, classes=()):
    writer = Writer()
    text = json.dumps(writer(value), allow_nan=False)
    return Reader(writer.arrays, classes)(json.loads(text), like)


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_file_predicts_what_it_did(path, tmp_path):
    fit = st.load(path, classes=make.OWN)
    found, expected = (
        make.observed(path.stem, fit),
        json.loads(path.with_suffix(".json").read_text()),
    )
    assert found.keys() == expected.keys()
    for key, value in expected.items():
        np.testing.assert_allclose(found[key], value, rtol=1e-7, atol=1e-10, err_msg=key)
    fit.save(tmp_path / "again.stjax")
    again = st.load(tmp_path / "again.stjax", classes=make.OWN)
    assert type(again) is type(fit) and str(again.summary()) == str(fit.summary())
    again.save(tmp_path / "third.stjax")
    assert (tmp_path / "third.stjax").read_bytes() == (tmp_path / "again.stjax").read_bytes()


def test_every_public_part_is_in_the_format_and_in_a_released_file():
    families = (st.Kernel, st.Process, st.Basis, st.Component, st.Family)
    for name in st.__all__:
        kind = getattr(st, name)
        if inspect.isclass(kind) and issubclass(kind, families) and kind not in families:
            assert name in schema.PARTS
    present = make.HERE / f"format{schema.VERSION}"
    assert any(present.glob("*.stjax")) and {path.stem for path in FILES} == set(make.KINDS)
    text = b"".join(members(path)["fit.json"] for path in FILES).decode()
    for name, part in schema.PARTS.items():
        assert f'"class": "{name}"' in text
        assert set(part.fields.values()) == {
            f.name for f in dataclasses.fields(part.kind) if not f.metadata.get("derived")
        }


def test_a_loaded_fit_updates_as_the_original_does(tmp_path):
    fit, data = make.updated(), make.network(steps=18)
    rows = data.select(times=slice(data.times[14], None))
    fit.save(tmp_path / "fit.stjax")
    with jax.enable_x64(False):
        loaded = st.load(tmp_path / "fit.stjax").update(rows)
    direct = fit.update(rows)
    assert loaded.loglik == pytest.approx(direct.loglik, rel=1e-10)
    np.testing.assert_allclose(loaded.params["trend"], direct.params["trend"], rtol=1e-9)
    first, second = loaded.forecast(2), direct.forecast(2)
    assert list(first.indexes["time"]) == list(second.indexes["time"])
    np.testing.assert_allclose(first.to_array("kind"), second.to_array("kind"), rtol=1e-9)


@pytest.mark.parametrize(
    "labels",
    [
        {"times": [2011, 2013, 2014]},
        {"times": [0.1, 0.2, 0.3], "sites": [5, 3, 4]},
        {"times": pd.date_range("2020-01-31", periods=3, freq="ME"), "sites": ["007", "7", "NA"]},
        {"times": pd.date_range("2020-10-25 01:00", periods=3, freq="h", tz="Europe/Berlin")},
        {"times": pd.date_range("2020-01-01", periods=3, tz="+05:30"), "variables": ["µg"]},
        {"site_table": pd.DataFrame({"soil": ["a", None, "b"], "height": [1, np.nan, 3]})},
    ],
)
def test_labels_survive(labels):
    data = st.Panel(np.arange(9.0).reshape(3, 3), [0, 1, 3], **labels)
    back = panels.from_record(through_json(panels.to_record(data)))
    # As text, since pandas 2 tells a zone of pytz from the same one of zoneinfo.
    frames = [each.to_frame().astype({"time": str}) for each in (back, data)]
    pd.testing.assert_frame_equal(*frames)
    assert str(back.times.dtype) == str(data.times.dtype)
    assert list(back.future_times(3)) == list(data.future_times(3))
    assert list(back.sites) == list(data.sites) and back.gaps == data.gaps


def test_own_classes_are_handed_in_and_never_looked_for():
    path = make.HERE / "format1" / "own_kernel.stjax"
    with pytest.raises(ValueError, match=r"your own class 'Cauchy'.*classes=\[Cauchy\]"):
        st.load(path)
    like = st.Model(st.Separable(make.Cauchy(1.0), st.AR(1)))
    kernel = st.load(path, like=like).model.parts[0].space
    assert type(kernel) is make.Cauchy and kernel.range == 70

    class Cauchy(make.Cauchy):
        power: object = st.parameter(st.Positive())

    with pytest.raises(ValueError, match=r"saved with the fields.*'power'"):
        st.load(path, classes=[Cauchy])


def test_a_network_keeps_its_weights_and_takes_its_functions_from_like():
    first, second = (eqx.nn.MLP(2, 2, 4, 1, jnp.tanh, key=jax.random.key(i)) for i in (0, 1))
    back = through_json(first, like=second)
    np.testing.assert_array_equal(back(jnp.ones(2)), first(jnp.ones(2)))
    assert isinstance(back.layers[0].weight, jax.Array)


@pytest.mark.parametrize("function", [lambda x: x, functools.partial(max, 1)])
def test_nameless_functions_are_not_matched_by_name(function):
    with pytest.raises(ValueError, match="no name of its own"):
        through_json([function], classes=[function])
    assert through_json([function], like=[function]) == [function]


def test_a_refit_never_goes_without_its_penalty(tmp_path):
    def penalty(model):
        return model.noise.sum()

    fit = st.load(PLAIN)
    fit.options = fit.options._replace(penalty=penalty)
    fit.save(tmp_path / "first.stjax")
    st.load(tmp_path / "first.stjax").save(tmp_path / "second.stjax")
    with pytest.raises(ValueError, match=r"st.load\(path, penalty=...\)"):
        st.load(tmp_path / "second.stjax").cross_validate(blocks=3, refit=True)
    assert st.load(tmp_path / "second.stjax", penalty=penalty).options.penalty is penalty


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 99', "format 99, from a newer stjax"),
        ('"version": 1', '"version": "1"', "not a saved fit"),
        ('"kind": "Fit"', '"kind": "Later"', "upgrade it"),
        ('"class": "Exponential"', '"class": "this.s"', "does not have"),
        ('"class": "Exponential"', '"own": "this.s"', "code is never saved"),
        ('"unsaved": []', '"unsaved": {"code": "this.s"}', "code is never saved"),
        ('"range":', '"__class__":', "saved with the fields"),
        ("height + soil", "I(__import__('this')) + soil", "not allowed"),
        ("height + soil", "I(height.tofile('x')) + soil", "not allowed"),
        ("height + soil", "soil", "had the terms"),
        ('"arrays/1.npy"', '"../elsewhere.npy"', "damaged"),
    ],
)
def test_an_edited_file_is_refused_and_imports_nothing(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        st.load(edited(tmp_path, old, new))
    assert "this" not in sys.modules


def test_pickles_are_not_read(tmp_path):
    buffer = io.BytesIO()
    np.save(buffer, np.array([{}], dtype=object), allow_pickle=True)
    with pytest.raises(ValueError, match="damaged"):
        st.load(edited(tmp_path, **{"arrays/0.npy": buffer.getvalue()}))
    (tmp_path / "fit.pkl").write_bytes(pickle.dumps({}))
    with pytest.raises(ValueError, match="not a saved fit"):
        st.load(tmp_path / "fit.pkl")


def test_a_cut_or_spoiled_file_is_refused(tmp_path):
    content, path = PLAIN.read_bytes(), tmp_path / "cut.stjax"
    spoiled = bytearray(content)
    spoiled[200] ^= 0xFF
    for bad in [spoiled, *(content[:n] for n in (0, 2, 33, 45, len(content) // 2, -1))]:
        path.write_bytes(bad)
        with pytest.raises(ValueError, match=r"cut\.stjax is truncated or damaged"):
            st.load(path)
    with pytest.raises(FileNotFoundError, match="cannot open"):
        st.load(tmp_path / "absent.stjax")


def test_a_file_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setenv("STJAX_MEMORY_GB", "1e-6")
    with pytest.raises(st.TooLargeError, match="unpacks to"):
        st.load(PLAIN)


def test_older_formats_are_migrated(tmp_path, monkeypatch):
    path = edited(tmp_path, '"kind": "Fit"', '"kind": "Earlier"')
    monkeypatch.setitem(schema.MIGRATIONS, schema.VERSION, lambda old: old | {"kind": "Fit"})
    monkeypatch.setattr(schema, "VERSION", schema.VERSION + 1)
    fit = st.load(path)
    assert fit.method == "reml" and fit.model.family is None and fit.model.offset is None


def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    fit, path = st.load(PLAIN), tmp_path / "fit.stjax"
    path.write_bytes(b"earlier")

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", full)
    with pytest.raises(OSError, match=r"cannot write .*fit\.stjax.*No space"):
        fit.save(path)
    assert path.read_bytes() == b"earlier" and list(tmp_path.iterdir()) == [path]
    with pytest.raises(ValueError, match="it is a folder"):
        fit.save(tmp_path)
