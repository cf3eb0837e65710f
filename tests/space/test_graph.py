"""Graphs of districts, and the fields on them."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import stjax as st
from tests import markov, reference

NAMES = list("abcdef")
PAIRS = [("a", "b"), ("b", "c"), ("a", "c"), ("d", "e")]
WEIGHTS = markov.adjacency([(0, 1), (1, 2), (0, 2), (3, 4)], 6)
GRAPH = st.Graph(PAIRS, sites=NAMES)


def square(x, y, gap=0.0):
    return np.array([[x, y], [x + 1 - gap, y], [x + 1 - gap, y + 1], [x, y + 1]])


def test_every_form_gives_the_same_graph(tmp_path):
    matrix = pd.DataFrame(WEIGHTS, NAMES, NAMES)
    matrix.to_csv(tmp_path / "matrix.csv")
    GRAPH.to_frame().to_csv(tmp_path / "pairs.csv", index=False, sep=";")
    GRAPH.to_frame().to_csv(tmp_path / "bare.csv", index=False, header=False)
    graphs = [
        st.Graph([*PAIRS, ("b", "a")], sites=["f"]),
        st.Graph({"a": ["b", "c"], "b": ["c"], "d": ["e"], "f": []}),
        st.Graph(matrix.iloc[::-1]),
        st.Graph(sparse.csr_array(WEIGHTS), sites=NAMES),
        st.Graph(tmp_path / "matrix.csv"),
        st.Graph(tmp_path / "pairs.csv", sites=NAMES),
        st.Graph(tmp_path / "bare.csv", sites=NAMES),
    ]
    assert graphs == [GRAPH] * 7
    np.testing.assert_array_equal(GRAPH.adjacency.toarray(), WEIGHTS)
    assert repr(GRAPH) == "Graph(6 sites, 4 pairs, 3 connected parts, islands f)"


def test_polygons_touch_by_a_corner_an_edge_or_nearly():
    shapes = {"a": square(0, 0), "b": square(1, 0.5), "c": square(2, 1.5), "d": square(-1, 0, 0.01)}

    def pairs(**options):
        return st.Graph.of(shapes, **options).to_frame().sum(axis=1).tolist()

    assert pairs() == ["ab", "bc"] and pairs(contiguity="rook") == ["ab"]
    assert pairs(snap=0.02) == ["ab", "ad", "bc"]


def test_ohio_s_polygons_give_its_published_neighbours(data_folder):
    files = (data_folder / f"ohio_lung.{kind}" for kind in ("csv", "geojson"))
    data = st.read(*files, "cases", site="county")
    pairs = pd.read_csv(data_folder / "ohio_lung_neighbours.csv")
    assert st.Graph.of(data) == st.Graph(pairs[["a", "b"]])
    edges = pairs.query("shared_edge == 1")[["a", "b"]]
    assert st.Graph.of(data, contiguity="rook") == st.Graph(edges)


@pytest.mark.parametrize(
    ("kind", "dense"), [(st.CAR, markov.car), (st.Leroux, markov.leroux), (st.BYM2, markov.bym2)]
)
def test_weighted_fields_are_the_dense_ones_for_sites_in_any_order(kind, dense):
    weights = WEIGHTS * np.add.outer(np.arange(6), np.arange(6)) / 3
    order, values = [5, 2, 0, 4, 3], np.array([0.3, -1, 0.5, 2, 1.2])
    field = st.Separable(kind(st.Graph(weights, sites=NAMES), 0.7), st.Static(0.8))
    data = st.Panel(values[None], None, sites=[NAMES[k] for k in order])
    fit = st.condition(st.Model(field, trend=None, noise=0.2), data)
    cov = 0.8 * dense(weights, 0.7)
    total = cov[np.ix_(order, order)] + 0.2 * np.eye(5)
    assert fit.loglik == pytest.approx(reference.loglik(total, values, np.zeros((5, 0))), abs=1e-9)
    gain, unread = np.linalg.solve(total, cov[order, 1]), fit.predict(["b"])
    assert unread.prediction.item() == pytest.approx(gain @ values)
    assert unread.sd.item() ** 2 == pytest.approx(cov[1, 1] - gain @ cov[order, 1])


def test_a_site_that_the_graph_lacks_is_named_and_no_distance_is_made_up():
    data = st.Panel(np.eye(3), None, sites=["a", "b", "z"])
    with pytest.raises(ValueError, match=r"'z' is not in the graph"):
        st.fit(st.Model(st.Separable(st.CAR(GRAPH), st.Static())), data)
    with pytest.raises(ValueError, match="coordinates"):
        st.fit(st.Model(st.Separable(st.Exponential(), st.Static())), data)
    with pytest.raises(ValueError, match="these data have no polygons"):
        st.fit(st.Model(st.Separable(st.BYM2(), st.Static())), data)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([("a", "a")], "'a' is listed as its own neighbour"),
        ({"a": [], "b": []}, "no two sites are neighbours"),
        (WEIGHTS, "needs those names on both its axes"),
        (pd.DataFrame(np.triu(WEIGHTS), NAMES, NAMES), "from 'a' to 'b' is 1, but that back is 0"),
        (pd.DataFrame(-WEIGHTS, NAMES, NAMES), "numbers from 0"),
        ("absent.csv", "cannot read neighbours from 'absent.csv'"),
    ],
)
def test_a_bad_graph_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        st.Graph(given)
