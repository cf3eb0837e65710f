"""The STARG paper: lattices with noise at 5 dB, whose variance is known. Cells are mean (sd)."""

import numpy as np

import stjax as st
from bench.papers.rows import our_row, row, truth_row

ISOTROPIC = {"φ01": 0.5, "φ10": -0.35, "φ11": 0.45, "σu²": 1}
ANISOTROPIC = {"φ01v": 0.3, "φ01h": -0.15, "φ10": -0.3, "φ11v": 0.4, "φ11h": 0.2, "σu²": 1}
METHODS = {"EMLE": "ml", "ST-AMLE": "amle", "TOROIDAL": "toroidal"}
METHODS |= {"KALMAN": "block(rows=2, guard=1)"}

PRINTED = {
    30: """
8  EMLE     .495 -.353 .461  .999  .028 .032 .043 .029
8  ST-AMLE  .501 -.357 .464  .955  .035 .036 .048 .070
8  TOROIDAL .490 -.305 .404 1.033  .030 .030 .053 .031
8  KALMAN   .447 -.316 .400 1.026  .028 .028 .042 .019
16 EMLE     .494 -.343 .444 1.004  .017 .015 .024 .011
16 ST-AMLE  .506 -.351 .456  .954  .018 .016 .026 .026
16 TOROIDAL .493 -.326 .430 1.018  .021 .015 .024 .013
16 KALMAN   .477 -.325 .429 1.016  .018 .014 .021 .015
""",
    20: """
8  EMLE     .248 -.127 -.297 .300 .172 1.003  .069 .062 .040 .105 .124 .028
8  ST-AMLE  .256 -.126 -.301 .312 .179  .978  .073 .064 .043 .109 .123 .030
16 EMLE     .268 -.145 -.297 .357 .186 1.009  .043 .040 .015 .056 .049 .014
16 ST-AMLE  .275 -.148 -.304 .367 .186  .989  .044 .040 .017 .059 .055 .015
32 EMLE     .282 -.148 -.297 .384 .198 1.006  .018 .019 .008 .029 .025 .008
32 ST-AMLE  .288 -.150 -.304 .395 .198  .993  .020 .020 .009 .031 .028 .009
""",
    50: """
8  EMLE     .250 -.133 -.300 .340 .169 1.006  .048 .043 .029 .073 .078 .018
8  ST-AMLE  .257 -.137 -.303 .344 .172  .993  .054 .043 .030 .073 .076 .020
16 EMLE     .281 -.138 -.301 .376 .186 1.002  .023 .025 .015 .031 .040 .010
16 ST-AMLE  .285 -.144 -.305 .379 .187  .995  .026 .024 .015 .033 .040 .012
32 EMLE     .290 -.145 -.300 .387 .195 1.002  .014 .009 .006 .013 .008 .004
32 ST-AMLE  .297 -.148 -.302 .392 .197  .995  .014 .011 .006 .015 .011 .007
""",
    100: """
8  EMLE     .259 -.134 -.305 .345 .168  .998  .029 .025 .014 .044 .037 .012
8  ST-AMLE  .259 -.139 -.302 .343 .179  .990  .030 .030 .017 .050 .031 .014
16 EMLE     .283 -.138 -.298 .373 .189 1.002  .024 .013 .005 .019 .014 .004
16 ST-AMLE  .283 -.146 -.300 .379 .189  .994  .025 .016 .006 .025 .018 .007
32 EMLE     .292 -.144 -.300 .390 .194 1.001  .005 .004 .004 .009 .007 .002
32 ST-AMLE  .296 -.148 -.302 .390 .195  .995  .008 .006 .003 .008 .008 .005
""",
}
"""By the number of times: the lattice's side, the estimator, the means, and the spreads."""


def model(values, side):
    """With noise 5 dB below the stationary variance of the signal, averaged over the cells."""
    phi, isotropic = values[:-1], len(values) == len(ISOTROPIC)
    now_v, now_h, own, past_v, past_h = np.take(phi, [0, 0, 1, 2, 2]) if isotropic else phi
    waves = np.cos(np.pi * np.arange(1, side + 1) / (side + 1)) / 2
    present = 1 - now_v * waves[:, None] - now_h * waves
    past = own + past_v * waves[:, None] + past_h * waves
    signal = np.mean(values[-1] / (present**2 - past**2))
    field = st.STARG(1, 1, phi, values[-1], isotropic=isotropic, start="zero")
    return st.Model(field, trend=None, noise=round(signal / 10**0.5, 10))


def beside(run, truth, steps):
    names, values = list(truth), list(truth.values())
    rows = [truth_row(names, values)]
    for line in PRINTED[steps].strip().splitlines():
        side, name, *printed = line.split()
        side, method = int(side), METHODS[name]
        like, design = st.Panel.lattice(np.zeros((steps, side, side))), f"{side} x {side}"
        study = run(f"{side}-{name}", model(values, side), like, method=method, fixed="noise")
        estimates = np.column_stack([study.estimates["phi"], study.estimates["variance"]])
        rows.append(our_row(design, f"**ours, {method}**", names, study, estimates))
        rows.append(row(design, f"paper, {name}", names, *np.split(np.array(printed, float), 2)))
    return rows


def table_1(run):
    return beside(run, ISOTROPIC, 30)


def anisotropic(run, steps):
    return beside(run, ANISOTROPIC, steps)
