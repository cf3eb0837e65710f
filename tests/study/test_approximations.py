"""Studies, bootstraps and batches by expectation propagation, with bounds, and of hurdles."""

import json

import numpy as np
import pytest

import stjax as st
from stjax.estimation import approximating
from stjax.estimation.weak_prior import WeakPrior
from stjax.study import bootstraps
from stjax.study.checkpoint import Checkpoint
from stjax.study.scenarios import Scenario, expand, key_bits
from tests.study.cases import COORDS, assert_same_fit, assert_same_replicates, field, replicate

pytestmark = pytest.mark.filterwarnings("ignore::stjax.FitWarning")

LIKE = st.Panel(np.zeros((30, 6)), COORDS)
PLAIN = st.Model(field(), noise=0)
RARE = st.Model(field(cov=0.5), family="poisson", coefficients=[-1.5])
HURDLE = st.Hurdle(st.Model(field(cov=0.5)), st.Model(field(cov=0.5), transform="log", noise=0))


def with_limit(limit):
    flags = np.zeros(LIKE.shape)
    flags[0, 0] = -1
    return LIKE.with_values(limit + 1 + flags).with_censored(flags)


def scenario(truth, like=LIKE, approximation="auto"):
    options = {"fixed": (), "max_steps": 1000, "approximation": approximation}
    return Scenario.of(key_bits(0), (4, None, None), truth, like, None, **options)


def assert_is_replicate(study, index, fit):
    own = [{k: v[index] for k, v in named.items()} for named in (study.estimates, study.stderr)]
    assert_same_fit(fit, *own, study.loglik[index])


def test_each_replicate_has_its_own_censoring():
    like = with_limit(-0.5)
    study = st.study(0, PLAIN, like, 3, batch_size=4)
    assert study.approximation == "ep" and "expectation propagation" in repr(study)
    first, second = (replicate(0, index, PLAIN, like) for index in (0, 1))
    assert (first.censored != second.censored).any()
    assert_is_replicate(study, 1, st.fit(PLAIN, second))


def test_a_limit_that_the_pilot_misses_still_applies():
    job = scenario(PLAIN, with_limit(-50.0)).job
    assert job.estimator.options.approximation == "ep" and job.problem.censored is not None


def test_the_shortcut_takes_no_bounds():
    assert scenario(PLAIN).job.estimator.criterion.solver_name == "lagged"
    for found in (scenario(st.Model(field(), noise=0, floor=0)), scenario(PLAIN, with_limit(0))):
        assert found.job.estimator.criterion.solver_name != "lagged"


def test_a_checkpoint_knows_its_approximation_and_its_limits(tmp_path):
    laplace, ep = ({"": scenario(RARE, approximation=a).identity()} for a in ("laplace", "auto"))
    assert laplace == {"": scenario(RARE, approximation=None).identity()}
    Checkpoint(tmp_path / "old", laplace)
    assert (
        "approximation"
        not in json.loads((tmp_path / "old/study.json").read_text())["scenarios"][""]
    )
    with pytest.raises(ValueError, match="give approximation='laplace' to go on"):
        Checkpoint(tmp_path / "old", ep)
    Checkpoint(tmp_path / "new", ep)
    with pytest.raises(ValueError, match="give approximation='ep' to go on"):
        Checkpoint(tmp_path / "new", laplace)
    Checkpoint(tmp_path / "bounds", {"": scenario(PLAIN, with_limit(0)).identity()})
    for other in (with_limit(1), LIKE):
        with pytest.raises(ValueError, match=r"differs in .*limits"):
            Checkpoint(tmp_path / "bounds", {"": scenario(PLAIN, other).identity()})


def test_the_approximation_is_an_axis():
    arguments = dict.fromkeys(("truth", "like", "model", "method", "fixed", "solver"))
    axes, points = expand(arguments | {"approximation": ["laplace", "ep"]}, None)
    assert axes == ["approximation"] and points["ep",]["approximation"] == "ep"
    with pytest.raises(ValueError, match="approximation is 'best'"):
        st.study(0, RARE, LIKE, 2, approximation="best")


def test_a_hurdle_is_studied_by_its_parts():
    with pytest.raises(TypeError, match=r"study each part: hurdle\.presence and hurdle\.amount"):
        st.study(0, HURDLE, LIKE, 2)
    with pytest.raises(TypeError, match=r"model is a hurdle.*family='binomial'"):
        st.study(0, PLAIN, LIKE, 2, model=st.Model(field(), family="delta_gamma"))


@pytest.mark.slow
def test_a_floor_under_vmap_and_in_a_bootstrap():
    truth = st.Model(field(), transform="sqrt", noise=0, floor=0)
    study = st.study(0, truth, LIKE, 3, batch_size=4)
    assert_same_replicates(study, st.study(0, truth, LIKE, 3, batch_size=4, vectorize=True))
    fit = st.fit(truth, replicate(0, 1, truth, LIKE))
    assert_is_replicate(study, 1, fit)
    again = st.bootstrap(0, fit, 3, batch_size=4)
    assert again.converged.all() and again.study.approximation == "ep"


@pytest.mark.slow
def test_a_batch_of_hurdles_and_the_bootstrap_of_each_part():
    truth = st.Hurdle(st.Model(field(cov=0.5), coefficients=[-0.3]), HURDLE.amount)
    panels = {name: st.simulate(seed, truth, LIKE) for seed, name in enumerate("ab")}
    fits = st.fit_many(truth, panels, fixed="amount.space")
    eager, fit = st.fit(truth, panels["b"], fixed="amount.space"), fits["b"]
    assert fit.data is panels["b"] and fit.approximation == eager.approximation == "ep"
    assert fit.loglik == pytest.approx(eager.loglik, abs=0.01)
    for name, value in eager.params.items():
        assert (abs(fits.estimates[name][1] - value) <= 0.006 * eager.stderr[name]).all(), name
    with pytest.raises(TypeError, match=r"st\.bootstrap\(key, fit\.presence\)"):
        st.bootstrap(0, fit)
    assert isinstance(bootstraps._as_fitted(fit.presence).penalty, WeakPrior)
    assert st.bootstrap(0, fit.presence, 2).converged.all()


@pytest.mark.slow
def test_a_member_of_a_batch_leaves_laplace_if_st_fit_would(monkeypatch):
    monkeypatch.setattr(approximating, "ADEQUATE", 1e-6)
    truth = st.Model(field(cov=1.5), family=st.Binomial(4))
    data = st.simulate(0, truth, LIKE)
    eager, member = st.fit(truth, data), st.fit_many(truth, [data])[0]
    assert member.approximation == eager.approximation == "ep"
    assert member.report.notes == eager.report.notes and "errs in" in member.report.notes[0]
    assert_same_fit(eager, member.params, member.stderr, member.loglik)
