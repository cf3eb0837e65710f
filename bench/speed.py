"""stjax beside statsmodels and dynamax, in float64, after checking that they agree.

`python -m bench.speed [gradients] [state-space] [fits] [scaling]` runs the named parts, or all.
"""

import compileall
import functools
import statistics
import sys

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import stjax as st
from bench import measure, peers, scaling, workloads
from stjax.estimation.estimator import Options
from stjax.estimation.setup import Setup


def work(name):
    if name in workloads.NETWORKS:
        return workloads.network_gradient(*workloads.NETWORKS[name]())
    return getattr(workloads, name)(*workloads.unstructured())


def first_call(name):
    return measure.seconds(work(name))[0]


def row(label, name, ours, others):
    """Medians of ours and the peers, with our first call and peak memory in a new process."""
    times = measure.medians({"stjax": ours} | others)
    first, _, peak = measure.in_new_process(first_call, name)
    shown = {
        f"{k}, ms": 1e3 * times[k] if k in times else ""
        for k in ("stjax", "statsmodels", "dynamax")
    }
    ratio = min(times[peer] for peer in others) / times["stjax"]
    return {"work": label} | shown | {"ratio": ratio, "first call, s": first, "peak, GB": peak}


def quickest(ways):
    """The name of the fastest function. Those near the best on one call get three more."""
    once = {name: measure.seconds(way)[0] for name, way in ways.items()}
    near = {name: ways[name] for name in ways if once[name] < 1.5 * min(once.values())}
    times = measure.medians(near, rounds=3, burst=0) if len(near) > 1 else once
    return min(times, key=times.get)


def network_row(name):
    data, params = workloads.NETWORKS[name]()
    ours = workloads.network_gradient(data, params)
    value, slopes = ours()
    # The peers hold each covariance once, where our gradient has it on both sides of the diagonal.
    slopes = peers.pack(slopes | {"cov": slopes["cov"] * (2 - np.eye(len(params["cov"])))})
    apart = np.linalg.norm(data.coords[:, None] - data.coords, axis=-1)
    problem = data.values, peers.chords(data.coords) if data.lonlat else apart, peers.pack(params)
    ways = peers.statsmodels_gradients(*problem)
    best = quickest(ways)
    print(f"{name}: statsmodels is fastest by {best}", file=sys.stderr)
    others = {"statsmodels": ways[best]}
    if np.isfinite(data.values).all():
        others["dynamax"] = peers.dynamax_gradient(*problem)
    for peer in others.values():
        their_value, their_slopes = peer()
        assert_allclose(their_value, value, rtol=1e-8)
        assert_allclose(their_slopes * problem[2], slopes * problem[2], rtol=1e-3, atol=0.05)
    return row(f"value + gradient, {name}", name, ours, others)


def gradients():
    names = [n for n in workloads.NETWORKS if "pm10" not in n or measure.data_folder()]
    measure.print_table([network_row(name) for name in names])
    data, params = workloads.NETWORKS[names[0]]()

    @jax.jit
    def floor(coords, values):
        apart = jnp.linalg.norm(coords[:, None] - coords, axis=-1)
        rotated = values.swapaxes(1, 2) @ jnp.linalg.eigh(jnp.exp(-apart / 500))[1]
        return (rotated**2).sum()

    arrays = jax.device_put((data.coords, data.values))
    both = {"stjax": workloads.network_gradient(data, params), "floor": lambda: floor(*arrays)}
    jax.block_until_ready([function() for function in both.values()])
    ours, least = measure.medians(both, rounds=15).values()
    print(
        f"The first row takes {ours / least:.1f} times its floor of {1e3 * least:.2f} ms: "
        "one eigh, one rotation and one pass over the data.\n"
    )


def state_space():
    matrices, y = workloads.unstructured()
    gradient = workloads.state_space_gradient(matrices, y)
    compiled = jax.jit(jax.value_and_grad(lambda m, y: peers.dynamax_loglik(*m, y)))
    (value, slopes), (their_value, their_slopes) = gradient(), compiled(matrices, y)
    assert_allclose(their_value, value, rtol=1e-8)
    for index, (ours, theirs) in enumerate(zip(slopes, their_slopes, strict=True)):
        assert_allclose(
            (theirs + theirs.T) / 2 if index % 2 else theirs, ours, rtol=1e-5, atol=1e-5
        )
    smoother = workloads.state_space_smoother(matrices, y)
    their_smoother = peers.statsmodels_smoother(*matrices, y)
    for ours, theirs in zip(smoother(), their_smoother(), strict=True):
        assert_allclose(theirs, ours, atol=1e-8)
    ways = {n: functools.partial(peers.with_threads, n, their_smoother) for n in (None, 1)}
    label, dynamax = "50 states x 50 series x 1000", {"dynamax": lambda: compiled(matrices, y)}
    measure.print_table(
        [
            row(
                f"value + gradient in all matrices, {label}",
                "state_space_gradient",
                gradient,
                dynamax,
            ),
            row(
                f"filter + smoother, {label}",
                "state_space_smoother",
                smoother,
                {"statsmodels": ways[quickest(ways)]},
            ),
        ]
    )


def fit_rows(name, roots):
    """statsmodels gets our starting values for nothing, and the fastest of its settings."""
    data = workloads.to_fit(name, roots)
    model = Setup.of(workloads.UNFITTED, data, Options()).estimator.model
    space, time = model.parts[0].separable()
    start = [float(np.squeeze(x)) for x in (space.range, time.ar, time.cov, model.noise)]
    arguments = workloads.path_of(name), [*start, float(np.nanmean(data.values))], roots
    ways = {s: lambda s=s: peers.statsmodels_fit(*arguments, *s) for s in peers.SETTINGS}
    runs = {setting: measure.seconds(way) for setting, way in ways.items()}
    best = min(runs, key=lambda setting: runs[setting][0])
    assert_allclose(runs[best][1][0], workloads.whole_fit(name, roots)[0], rtol=0, atol=0.05)

    warm = {"stjax": lambda: workloads.whole_fit(name, roots), "statsmodels": ways[best]}
    calls = (workloads.whole_fit, name, roots), (peers.statsmodels_fit, *arguments, *best)
    cold = [[measure.in_new_process(*call)[1:] for call in calls] for _ in range(3)]
    new = [statistics.median(run[side][0] for run in cold) for side in (0, 1)]
    times = {"second call": measure.medians(warm, rounds=3).values(), "new process": new}
    return [
        {
            "whole fit with standard errors": f"{name}, {when}",
            "stjax, s": ours,
            "statsmodels, s": theirs,
            "ratio": theirs / ours,
            "peak, GB": cold[0][0][1],
        }
        for when, (ours, theirs) in times.items()
    ]


def fits():
    compileall.compile_dir(st.__path__[0], quiet=1)  # as installing it would have
    if measure.data_folder():
        measure.print_table(fit_rows("de_pm10_2005", False) + fit_rows("irish_wind", True))


PARTS = {"gradients": gradients, "state-space": state_space, "fits": fits, "scaling": scaling.main}

if __name__ == "__main__":
    print(f"stjax {st.__version__}", end=", ")
    measure.print_hardware()
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
