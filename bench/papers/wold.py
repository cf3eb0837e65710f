"""The multivariate Wold paper: a bivariate VAR(1) and a trivariate VARFIMA(0, d, 1), noise-free.

Cells are mean (RMSE). The printed figures are keyed by sites, times and truncation.
"""

import numpy as np

import stjax as st
from bench.papers.rows import our_row, row, truth_row

SHORT = ["φ11", "φ21", "φ12", "φ22", "σ1²", "σ2²", "ρ", "α"]
LONG = ["d1", "d2", "d3", "θ1", "θ2", "θ3", "σ1²", "σ2²", "σ3²", "ρ", "α"]
CASE_1 = [0.45, 0.2, 0.15, 0.65, 1, 1, 0.5, 0.5]
CASE_2 = [0.15, 0, 0, 0.35, 1, 0.5, -0.3, 1.5]
MEMORY = [0.4, 0.3, 0.2, -0.7, -0.5, -0.3, 1, 1, 1, 0.5, 0.5]

TABLE_1 = """
25 200 5   .4618 .1498 .1075 .6497 .9570 .9717 .4802 .4665
           .0199 .0563 .0465 .0125 .0569 .0428 .0277 .0374
25 200 10  .4711 .1320 .1052 .6714 .9706 .9754 .4844 .4750
           .0282 .0709 .0503 .0247 .0418 .0361 .0219 .0300
25 300 5   .4661 .1531 .1072 .6472 .9541 .9674 .4778 .4669
           .0215 .0514 .0471 .0102 .0574 .0454 .0287 .0371
25 300 10  .4757 .1356 .1053 .6720 .9673 .9745 .4822 .4695
           .0302 .0669 .0480 .0247 .0451 .0361 .0227 .0338
100 200 5  .4641 .1502 .1087 .6482 .9572 .9722 .4865 .4639
           .0205 .0544 .0456 .0111 .0559 .0426 .0209 .0403
100 200 10 .4724 .1303 .1102 .6720 .9644 .9681 .4827 .4695
           .0282 .0716 .0436 .0252 .0502 .0435 .0213 .0357
100 300 5  .4626 .1531 .1098 .6476 .9481 .9614 .4781 .4621
           .0177 .0515 .0430 .0095 .0629 .0521 .0268 .0425
100 300 10 .4758 .1334 .1029 .6751 .9529 .9501 .4799 .4678
           .0297 .0692 .0501 .0290 .0691 .0751 .0350 .0365
"""
TABLE_2 = """
25 200 5   .1750 .0240 .0399 .3384 .8111 .4482 -.2674 1.2759
           .0314 .0296 .0520 .0294 .1975 .0570  .0381  .2290
25 200 10  .1712 .0198 .0435 .3443 .8172 .4465 -.2704 1.2696
           .0260 .0228 .0546 .0190 .1860 .0554  .0356  .2363
25 300 5   .1729 .0177 .0451 .3450 .8206 .4502 -.2703 1.2680
           .0260 .0228 .0546 .0190 .1860 .0554  .0356  .2363
25 300 10  .1706 .0182 .0438 .3440 .8210 .4513 -.2704 1.2675
           .0259 .0233 .0537 .0212 .1860 .0547  .0353  .2358
"""
TABLE_3 = """
25 200 5   .4161 .2566 .1727 -.6467 -.4223 -.2244 .9313 .9402 .9755 .5322 .4651
           .0233 .0450 .0303  .0562  .0787  .0767 .0753 .0651 .0341 .0345 .0468
25 200 10  .4023 .2494 .1689 -.6623 -.4268 -.2334 .9143 .9373 .9768 .5344 .4748
           .0161 .0527 .0337  .0403  .0749  .0686 .0895 .0681 .0331 .0364 .0347
25 300 5   .4111 .2545 .1688 -.6535 -.4242 -.2293 .9271 .9318 .9624 .5302 .4703
           .0177 .0467 .0332  .0493  .0766  .0716 .0780 .0729 .0453 .0325 .0379
25 300 10  .4032 .2489 .1677 -.6628 -.4285 -.2337 .9183 .9346 .9690 .5326 .4738
           .0144 .0524 .0343  .0396  .0724  .0673 .0846 .0703 .0395 .0341 .0318
"""
LIMITS = {"time.ar[0, 0]": 0.015, "time.ar[1, 0]": 0.015, "time.ar[0, 1]": 0.012}
LIMITS |= {"time.ar[1, 1]": 0.012}
"""The Cramér-Rao bounds for Case 1 at 25 sites and 200 times."""


def design(sites, steps, variables):
    """A regular grid over the unit square."""
    axis = np.linspace(0, 1, round(sites**0.5))
    coords = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    return st.Panel(np.zeros((steps, sites, variables)), coords)


def short_memory(values, kernel=st.Exponential):
    """The model as a function of the truncation, which is `None` for the exact one."""
    ar, cross = np.reshape(values[:4], (2, 2)).T, values[6] * (values[4] * values[5]) ** 0.5
    cov = [[values[4], cross], [cross, values[5]]]
    return lambda lags: _field(kernel(values[7]), st.VARMA(1, 0, ar=ar, cov=cov, truncate=lags))


def long_memory(lags):
    ma, cov = np.diag(MEMORY[3:6])[None], 0.5 + 0.5 * np.eye(3)
    time = st.VARFIMA(0, 1, MEMORY[:3], ma=ma, cov=cov, coefficients="diagonal", truncate=lags)
    return _field(st.Exponential(MEMORY[-1]), time)


def _field(space, time):
    return st.Model(st.Separable(space, time), trend=None, noise=0)


def in_papers_terms(estimates):
    """With variances and, of the correlations, their mean."""
    cov = estimates["time.cov"]
    variances = np.diagonal(cov, axis1=1, axis2=2)
    first, second = np.triu_indices(cov.shape[1], 1)
    correlations = cov[:, first, second] / np.sqrt(variances[:, first] * variances[:, second])
    if "time.d" in estimates:
        dynamics = [estimates["time.d"], np.diagonal(estimates["time.ma"][:, 0], 0, 1, 2)]
    else:
        dynamics = [estimates["time.ar"][:, 0].swapaxes(1, 2).reshape(-1, 4)]
    return np.column_stack([*dynamics, variances, correlations.mean(1), estimates["space.range"]])


def ours(run, model, values, sites, steps, lags):
    """The data always come from the untruncated model."""
    names, variables = (SHORT, 2) if len(values) == len(SHORT) else (LONG, 3)
    like, name = design(sites, steps, variables), f"{sites}x{steps}x{variables}-{lags or 'exact'}"
    study = run(name, model(None), like, model=model(lags))
    source = f"ours, m = {lags}" if lags else "**exact ML**"
    estimates = in_papers_terms(study.estimates)
    return our_row(f"{sites} x {steps}", source, names, study, estimates, values)


def beside(run, printed, model, names, values):
    rows, done = [truth_row(names, values)], set()
    for line in np.array(printed.split(), dtype=float).reshape(-1, 3 + 2 * len(names)):
        sites, steps, lags = map(int, line[:3])
        if (sites, steps) not in done:
            rows.append(ours(run, model, values, sites, steps, None))
            done.add((sites, steps))
        rows.append(ours(run, model, values, sites, steps, lags))
        rows.append(row(f"{sites} x {steps}", f"paper, m = {lags}", names, *np.split(line[3:], 2)))
    return rows


def table_1(run):
    return beside(run, TABLE_1, short_memory(CASE_1), SHORT, CASE_1)


def table_2(run):
    return beside(run, TABLE_2, short_memory(CASE_2, st.Matern32), SHORT, CASE_2)


def table_3(run):
    return beside(run, TABLE_3, long_memory, LONG, MEMORY)


def by_truncation(run, model, names, values):
    levels = (5, 10, 20, 40, None)
    return [truth_row(names, values), *(ours(run, model, values, 25, 250, m) for m in levels)]


def figure_1(run):
    return by_truncation(run, short_memory(CASE_1), SHORT, CASE_1)


def figure_2(run):
    return by_truncation(run, long_memory, LONG, MEMORY)


def coverage(run):
    study = run("exact", short_memory(CASE_1)(None), design(25, 200, 2), at_least=500)
    return [
        {
            "parameter": name,
            "truth": f"{found.truth:g}",
            "relative bias": f"{found.rel_bias:+.2%} ± {found.bias_mcse / found.truth:.2%}",
            "RMSE": f"{found.rmse:.4f}",
            "RMSE / bound": f"{found.rmse / LIMITS[name]:.2f}" if name in LIMITS else "",
            "reported error": f"{found.stderr:.4f}",
            "coverage": f"{found.coverage:.1%}",
            "failed": int(found.failed),
        }
        for name, found in study.table.iterrows()
    ]
