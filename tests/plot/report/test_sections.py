"""The page that `fit.report(path)` and `stjax report` write."""

import dataclasses
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import stjax as st
from stjax.cli import main
from stjax.plot import network
from stjax.plot.report import sections

HOSTILE = "<script>alert(1)</script> $x^$ &"
FIELD = st.Separable(st.Exponential(0.5), st.AR(1, 0.7, 1.0))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def sources(self):
        return [attrs["src"] for _, attrs in self.tags if "src" in attrs]


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    like = st.Panel(
        np.where(rng.random((20, 12)) < 0.1, np.nan, 0),
        rng.uniform(size=(12, 2)),
        times=pd.date_range("2020-01-01", periods=20),
        sites=[f"{HOSTILE}{k}" for k in range(12)],
        variables=[HOSTILE],
        covariates={"height": rng.normal(size=12), "wind": rng.normal(size=(20, 12))},
    )
    model = st.Model(FIELD, "height + wind", noise=0.2)
    return st.condition(model, st.simulate(0, model, like))


def test_the_page_is_whole_needs_nothing_and_keeps_text_as_text(fit, tmp_path):
    page = Page(fit.report(tmp_path / "fit.html", title=HOSTILE))
    assert "Not shown" not in page.text and len(page.sources()) == 6
    assert all(source.startswith("data:image/png") for source in page.sources())
    assert not {"script", "link", "iframe"} & {tag for tag, _ in page.tags}
    assert page.text.count(HOSTILE) >= 4
    assert "the map holds height at" in page.text and "It holds wind" in page.text


def test_the_command_and_points_of_one_time(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = st.Model(st.Separable(st.Exponential(0.3), st.Static(1.0)), noise=0.2)
    like = st.Points(np.zeros(60), np.random.default_rng(0).uniform(size=(60, 2)))
    st.condition(model, st.simulate(0, model, like)).save("soil.stjax")
    assert main(["report", "soil.stjax"]) == 0
    page = Page(tmp_path / "soil.html")
    assert len(page.sources()) == 5 and "Not shown: the data are of one time" in page.text


def test_the_report_is_still_the_record_of_the_fit(fit, tmp_path):
    assert dataclasses.asdict(fit.report)["loglik"] == fit.report.loglik == fit.loglik
    with pytest.raises(ValueError, match="no variable 'ozone'"):
        fit.report(tmp_path / "fit.html", variable="ozone")
    with pytest.raises(ValueError, match="no folder"):
        fit.report(tmp_path / "absent" / "fit.html")


def test_a_fault_is_not_passed_off_as_a_limit_of_the_model(fit, tmp_path, monkeypatch):
    def misshapen(fit, variable):
        yield fit.data.with_values(np.zeros((2, 3)) + np.zeros((4, 5)))

    def refused(fit, variable):
        yield fit.predict(times=["never"])

    monkeypatch.setattr(sections, "_SECTIONS", {"One": misshapen, "Other": refused})
    with pytest.warns(RuntimeWarning, match="a fault in stjax") as caught:
        page = Page(fit.report(tmp_path / "fit.html"))
    assert len(caught) == page.text.count("A fault in stjax") == page.text.count("Not shown") == 1


@pytest.mark.parametrize("shape", [(1, 3), (3, 1), (3, 3)])
def test_complete_data_fill_the_picture_of_gaps(shape):
    days = pd.date_range("2020-01-01", periods=shape[0], freq="MS")
    data = st.Panel(np.ones(shape), np.eye(3)[: shape[1], :2], times=days)
    figure = Figure()
    axes = figure.subplots(1, 2)
    network.overview(data, axes)
    FigureCanvasAgg(figure).draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1]
    left, bottom, right, top = axes[1].bbox.padded(-3).extents.astype(int)
    assert (pixels[bottom:top, left:right, 0] < 128).all()
