"""What saving keeps of approximations, floors, bounds and hurdles."""

import equinox as eqx
import numpy as np
import pytest

import stjax as st
from stjax.cli import model_file
from stjax.estimation.estimator import Options
from stjax.saving import model_text
from tests.saving.saved import make

FIELD = st.Separable(st.Exponential(80.0), st.AR(1, 0.6, 0.1))
HURDLE = st.Hurdle(st.Model(FIELD), st.Model({"a b": FIELD}, "height", "log", 0.3))


def loaded(name, **arguments):
    return st.load(next(make.HERE.glob(f"format*/{name}.stjax")), **arguments)


def test_a_released_fit_keeps_laplace_and_a_later_one_its_own():
    old, new = loaded("binomial"), loaded("floor_and_limit")
    assert (old.options.approximation, old.approximation, old.model.floor) == (
        None,
        "laplace",
        None,
    )
    assert (new.approximation, new.model.floor) == ("ep", 0) and new.data.is_censored


def test_a_weak_prior_that_was_switched_off_stays_off(tmp_path):
    fit = loaded("zero_inflated")
    assert fit.options.priors is None
    fit.options = fit.options._replace(priors={})
    fit.save(tmp_path / "fit.stjax")
    assert st.load(tmp_path / "fit.stjax").options.priors == {}


def test_each_part_of_a_hurdle_gets_its_own_priors_back(tmp_path):
    fit, priors = loaded("hurdle"), {"amount.noise": np.negative}
    assert fit.data.shape[0] == fit.amount.data.shape[0] == 16
    assert fit.amount.encoder.origin.shape[0] == 14
    fit.amount.options = fit.amount.options._replace(priors={"noise": np.negative})
    fit.save(tmp_path / "fit.stjax")
    with pytest.raises(ValueError, match=r"st.load\(path, priors=...\)"):
        st.load(tmp_path / "fit.stjax").amount.options.penalty(None)
    options = st.load(tmp_path / "fit.stjax", priors=priors).amount.options
    assert options.priors == {"noise": np.negative} and options.penalty is None


@pytest.mark.parametrize(
    ("model", "options", "stated"),
    [
        (st.Model(FIELD, transform="sqrt", floor=0), Options(approximation="ep"), {}),
        (st.Model(FIELD, family=st.Lognormal(0.3)), Options(), {"approximation": "laplace"}),
        (st.Model(FIELD, family=st.Beta(9.0)), Options(approximation="auto"), {}),
        (
            st.Model(FIELD, family=st.ZeroInflated(st.NegativeBinomial(2.0), 0.2)),
            Options(approximation="ep", priors={}),
            {"approximation": "ep", "priors": {}},
        ),
        (HURDLE, Options(frozenset({"amount.noise"})), {"fixed": ["amount.noise"]}),
    ],
)
def test_both_texts_build_the_model_again(model, options, stated, tmp_path, monkeypatch):
    python, toml = model_text.both(model, options)
    (tmp_path / "model.toml").write_text(toml)
    monkeypatch.setattr(st, "fit", lambda model, _, **given: (model, given))
    names = {"st": st, "data": None}
    exec(python, names)
    for built, given in (names["fit"], model_file.read(tmp_path / "model.toml")):
        assert eqx.tree_equal(built, model) and given == stated


def test_a_hurdle_names_an_approximation_only_if_its_parts_share_it():
    model, ep = st.Model(FIELD, family="delta_gamma"), Options(approximation="ep")
    assert 'approximation = "ep"' in model_text.both(model, ep, [ep, ep])[1]
    assert "approximation" not in model_text.both(model, ep, [ep, Options()])[1]
