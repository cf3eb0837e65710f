"""Checks that need two devices, which `test_sharding.py` runs in a process of their own."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

import stjax as st
from stjax.numerics import compiling
from stjax.study.devices import Batching, map_batch
from tests import cases

RNG = np.random.default_rng(0)
SHIFTS = np.array([[0.0, 0.1], [0.2, -0.1]])


def agree(function, x, y, vary="xy"):
    """`function(x[k], y[k])` on device `k` is what it is on one device.

    An argument that does not `vary` is the first of its two, shared by the devices.
    """
    given = {"x": x, "y": y}
    arguments = [value if name in vary else value[0] for name, value in given.items()]

    def local(*arguments):
        own = (a[0] if name in vary else a for name, a in zip(given, arguments, strict=True))
        return jax.tree.map(lambda result: result[None], function(*own))

    specs = tuple(P("i") if name in vary else P() for name in given)
    mesh = Mesh(np.array(jax.devices()), ("i",))
    sharded = jax.jit(jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=P("i")))
    results, single = sharded(*arguments), jax.jit(function)
    for k in range(2):
        expected = single(*(value[k if name in vary else 0] for name, value in given.items()))
        for ours, theirs in zip(*map(jax.tree.leaves, (results, expected)), strict=True):
            assert np.isfinite(theirs).all()
            np.testing.assert_allclose(np.asarray(ours)[k], theirs, rtol=1e-7, atol=1e-9)


def with_gradient(function):
    """JAX sums the gradient by a shared argument over the devices, so it is made to vary."""
    return lambda x, y: jax.value_and_grad(function)(x + 0 * jnp.nansum(y), y)


@compiling.jit
def loops(x, y):
    """A carry from a constant, a branch on the data, and a gradient taken at a constant."""
    total = lax.scan(lambda c, row: (jnp.sin(c + row @ x), None), 0.0, y)[0]
    inner = jax.grad(lambda c: jnp.sum(jnp.exp(c * x) * y))(0.5)
    return lax.cond(y[0, 0] > 0, lambda: total * inner, lambda: 1.0), (y > 0).sum()


def transformations():
    y = abs(RNG.normal(size=(2, 3, 2))) * np.array([1, -1])[:, None, None]

    def value(x, y):
        return loops(x, y)[0]

    for vary in ("x", "y", "xy"):
        agree(loops, SHIFTS, y, vary)
        agree(with_gradient(value), SHIFTS, y, vary)
    agree(jax.hessian(value), SHIFTS, y)
    agree(jax.jacrev(jax.grad(value)), SHIFTS, y)
    agree(lambda x, y: jax.vmap(loops, (None, 0))(x, jnp.stack([y, 2 * y])), SHIFTS, y)

    # A mean over the devices, differentiated from outside. Nothing varies over the axis "j".
    mesh = Mesh(np.array(jax.devices()).reshape(2, 1), ("i", "j"))
    mean = jax.shard_map(
        lambda x, y: lax.pmean(value(x, y[0]), "i"),
        mesh=mesh,
        in_specs=(P(), P("i")),
        out_specs=P(),
    )
    expected = jax.grad(lambda x: (value(x, y[0]) + value(x, y[1])) / 2)(SHIFTS[0])
    np.testing.assert_allclose(jax.jit(jax.grad(mean))(SHIFTS[0], y), expected)
    np.testing.assert_allclose(jax.grad(mean)(SHIFTS[0], y), expected)


def state_space(x):
    return st.kalman.StateSpace(cases.PHI * (1 + x[0]), cases.SIGMA, np.ones((1, 2)), 1 + x[1])


SERIES = np.where(np.arange(6) == 2, np.nan, RNG.normal(size=(2, 6)))


def kalman_likelihood():
    agree(with_gradient(lambda x, y: st.kalman.loglik(state_space(x), y)), SHIFTS, SERIES, "y")


def kalman_states():
    key = jax.random.key(0)

    def everything(x, y):
        model = state_space(x)
        return (
            st.kalman.filter(model, y, solver="sqrt"),
            st.kalman.smooth(model, y, solver="parallel"),
            st.kalman.forecast(model, y, 2),
            st.kalman.sample(key, model, y, 2),
            st.kalman.simulate(key, model, 3),
        )

    agree(everything, SHIFTS, SERIES, "x")


def likelihood(model, data, solver="auto", vary="xy"):
    values = np.stack([data.values, 2 * data.values])

    def value(x, y):
        return st.loglik(model(x), data.with_values(y), solver=solver)

    agree(with_gradient(value), SHIFTS, values, vary)


def of_case(name, solver, vary="xy"):
    likelihood(cases.CASES[name].model, cases.CASES[name].data(), solver, vary)


def field(x, **options):
    return st.Model(st.Separable(st.Matern(0.9 + x[0], 1.2 + x[1]), st.AR(1, 0.6, 1.0)), **options)


def neighbours():
    points = st.Points(RNG.normal(size=20), RNG.uniform(size=(20, 2)), np.arange(20) // 5)
    likelihood(lambda x: field(x, noise=0.3), points, st.Neighbours(4), "y")


def counts():
    panel = st.Panel(RNG.poisson(3, size=(4, 5)), cases.SCATTERED)
    likelihood(lambda x: field(x, family="poisson"), panel)


def lattice():
    panel = st.Panel.lattice(RNG.normal(size=(4, 3, 3)))
    likelihood(lambda x: st.Model(st.STARG(phi=0.1 + x[0] / 2, variance=1.0), noise=0.3), panel)


def simulation():
    case = cases.CASES["ar1"]

    def draw(x, key):
        return jnp.nan_to_num(st.simulate(key, case.model(x, trend=None), case.data()).values)

    agree(draw, SHIFTS, jax.random.split(jax.random.key(0)))


def batches_of_matrices():
    """jaxlib 0.10 deadlocks on these, if the process has as many devices as cores."""
    roots = RNG.normal(size=(2, 400, 48, 48))
    matrices = roots @ roots.swapaxes(2, 3) + np.eye(48)
    expected = 20 * np.linalg.slogdet(matrices)[1].sum(axis=1)

    def repeated(_, stack):
        def add(index, total):
            factor = jnp.linalg.cholesky(stack + 1e-20 * total)
            return total + 2 * jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)).sum()

        return lax.fori_loop(0, 20, add, 0.0)

    for vectorize in (False, True):
        np.testing.assert_allclose(
            map_batch(repeated, None, matrices, Batching(2, vectorize)), expected
        )
    agree(compiling.jit(repeated), SHIFTS, matrices)


def vectorised_study():
    case = cases.CASES["ar1"]
    truth, like = case.model(SHIFTS[0], trend=None), case.data()
    results = [st.study(0, truth, like, 4, solver="dense", vectorize=v) for v in (True, False)]
    for name, estimates in results[0].estimates.items():
        np.testing.assert_allclose(estimates, results[1].estimates[name], rtol=1e-3, atol=1e-4)
