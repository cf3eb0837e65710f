import os
import signal

import equinox as eqx
import jax.numpy as jnp
import pytest

import stjax as st
from stjax.study.checkpoint import Checkpoint
from tests.study.cases import LIKE, PLAIN, assert_same_replicates

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.mark.slow
def test_a_study_survives_the_death_of_a_worker(client, tmp_path, monkeypatch):
    class Decay(st.Kernel):
        """Workers cannot import this, just as they cannot import a notebook's classes."""

        range: float = st.parameter(st.Positive())
        sign: int = eqx.field(static=True, default=-1)

        def correlation(self, distance):
            return jnp.exp(self.sign * distance / self.range)

    workers, written, write = client.run(os.getpid), [], Checkpoint.write
    assert os.getpid() not in workers.values()

    def write_and_kill(store, scenario, batch):
        write(store, scenario, batch)
        written.extend(batch.replicate)
        if len(written) == len(batch.replicate):
            busy = [address for address, tasks in client.processing().items() if tasks]
            os.kill(workers[busy[0]], signal.SIGTERM if os.name == "nt" else signal.SIGKILL)

    monkeypatch.setattr(Checkpoint, "write", write_and_kill)
    time = st.AR(1, ar=0.6, cov=2.0)
    truth = st.Model(st.Separable(Decay(0.4), time), noise=0, coefficients=[3.0])
    study = st.study(1, truth, LIKE, 1000, client=client, checkpoint=tmp_path)
    assert sorted(written) == list(range(1000))
    assert not set(workers) <= set(client.nthreads())
    assert_same_replicates(study, st.study(1, PLAIN, LIKE, 1000))


def test_fit_many_runs_on_workers_and_their_errors_come_back(client):
    panels = [st.simulate(seed, PLAIN, LIKE) for seed in range(2)]
    fits = st.fit_many(PLAIN, panels, fixed=["space", "time"], client=client)
    assert fits[1].loglik == pytest.approx(st.condition(PLAIN, panels[1]).loglik, rel=1e-12)
    with pytest.raises(AttributeError, match="no_such_field"):
        st.fit_many(PLAIN, panels, penalty=lambda model: model.no_such_field, client=client)
