"""STARG: speed against an FFT, memory, the block filter's error, and the estimators' consistency.

Run `python -m bench.lattice`, or name sections: `speed`, `memory`, `blocks`, `consistency`.
"""

import sys
import time

import jax
import numpy as np
from scipy import fft

import stjax as st
from bench import measure
from stjax.estimation.estimator import Options
from stjax.estimation.setup import Setup
from stjax.numerics.parameters import replace

jax.config.update("jax_enable_x64", True)

PHI, NOISE = [0.5, -0.35, 0.45], 0.5
"""The paper's Table 1, with the noise at about 5 dB."""


def truth(phi=PHI, noise=NOISE, trend=None, boundary="zero"):
    return st.Model(st.STARG(1, 1, phi, 1.0, boundary), trend=trend, noise=noise)


def blank(rows, columns, steps):
    return st.Panel.lattice(np.zeros((steps, rows, columns)))


def speed():
    """One exact value and gradient, the transform of the data included."""
    both, rows = jax.jit(jax.value_and_grad(st.loglik)), []
    sizes = [(32, 32, 365), (80, 128, 365), (32, 32, 3650)]
    models = {"zero": truth(), "zero, mean": truth(trend="1")}
    models |= {name: truth(boundary=name) for name in ("reflect", "torus")}
    functions = {}
    for size in sizes:
        data = st.simulate(0, truth(), blank(*size))
        values, data = data.values.reshape(size[2], *size[:2]), jax.device_put(data)
        functions["rfftn", size] = lambda values=values: fft.rfftn(values)
        for name, model in models.items():
            both(model, data)
            functions[name, size] = lambda model=model, data=data: both(model, data)
    times = _least_cpu_seconds(functions)
    for name in ("rfftn", *models):
        first, wider, longer = (times[name, size] for size in sizes)
        rows.append(
            {
                "32 x 32 x 365": name,
                "CPU ms": 1e3 * first,
                "over rfftn": first / times["rfftn", sizes[0]],
                "10 x the sites": wider / first,
                "10 x the times": longer / first,
            }
        )
    measure.print_table(rows)


def _least_cpu_seconds(functions, rounds=6):
    """CPU time counts every thread, so a second core is no help to JAX, nor a busy one a harm."""

    def once(function):
        start = time.process_time()
        jax.block_until_ready(function())
        return time.process_time() - start

    turns = [{k: min(once(f), once(f)) for k, f in functions.items()} for _ in range(rounds)]
    return {name: min(turn[name] for turn in turns) for name in functions}


def fit_and_smooth():
    data = st.simulate(0, truth(), blank(256, 256, 100))
    start = time.perf_counter()
    fit = st.fit(st.Model(st.STARG()), data, progress=False)
    middle = time.perf_counter()
    assert fit.converged and np.isfinite(fit.smooth().sd).all()
    return {
        "phi": str(fit.params["phi"].round(3)),
        "fit, s": middle - start,
        "smooth, s": time.perf_counter() - middle,
    }


def memory():
    row, _, peak = measure.in_new_process(fit_and_smooth)
    measure.print_table([{"size": "256 x 256 x 100", **row, "peak GB": peak}])


def blocks():
    """Against the exact answers, on 16 x 16 x 30 with blocks of two rows."""
    rows = []
    for phi in (PHI, [0.9, 0.3, -0.25]):
        data = st.simulate(0, truth(phi), blank(16, 16, 30))
        exact = st.condition(truth(phi), data)
        wanted = exact.smooth()
        for setting in (*(f"guard={guard}" for guard in (0, 1, 2, 4)), "guard=4, terms=15"):
            fit = st.condition(truth(phi), data, method=f"block(rows=2, {setting})")
            errors = abs(fit.smooth() - wanted) / wanted.sd
            rows.append(
                {
                    "phi": phi,
                    "setting": setting,
                    "log-likelihood": fit.loglik - exact.loglik,
                    "RMS of the mean, in sd": float((errors.prediction**2).mean() ** 0.5),
                    "largest of the sd, relative": float(errors.sd.max()),
                }
            )
    measure.print_table(rows)


def consistency(count=40):
    """Bias (sd) of each estimate, and the least coverage of their 95% intervals."""
    rows, names = [], ["φ01", "φ10", "φ11", "variance", "noise"]
    methods = {
        "normal": [("ml", ()), ("amle", ()), ("moments", ()), ("toroidal", ())],
        "chi-squared": [("amle", ()), ("amle", ("noise",))],
    }
    for size in ((16, 16, 30), (16, 16, 300)):
        like, random = blank(*size), np.random.default_rng(0)
        signals = np.array(
            [st.simulate(seed, truth(noise=0), like).values for seed in range(count)]
        )
        normal = random.normal(size=signals.shape)
        for kind, noise in (("normal", normal), ("chi-squared", (normal**2 - 1) / 2**0.5)):
            values = signals + NOISE**0.5 * noise
            for method, fixed in methods[kind]:
                model = st.Model(st.STARG(), trend=None, noise=NOISE if fixed else None)
                found = _fit_each(model, like, values, Options(frozenset(fixed), method))
                errors = found.values - [*PHI, 1, NOISE][: found.values.shape[1]]
                covered = abs(errors) < 1.96 * np.linalg.norm(found.spread, axis=2)
                cells = [f"{e.mean():.3f} ({e.std():.3f})" for e in errors.T] + ["known"]
                rows.append(
                    {"size": " x ".join(map(str, size)), "noise law": kind, "method": method}
                    | dict(zip(names, cells, strict=False))
                    | {"coverage": covered.mean(axis=0).min(), "converged": found.converged.mean()}
                )
    measure.print_table(rows)


def _fit_each(model, like, values, options):
    setup = Setup.of(model, like.with_values(values[0]), options)
    fits = [setup.estimator.run(replace(setup.problem, values=x)) for x in values]
    return jax.tree.map(lambda *leaves: np.array(leaves), *fits)


if __name__ == "__main__":
    measure.print_hardware()
    sections = {section.__name__: section for section in (speed, memory, blocks, consistency)}
    for name in sys.argv[1:] or sections:
        sections[name]()
