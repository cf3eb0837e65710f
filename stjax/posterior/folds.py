"""Which sites and times are held out."""

from typing import Any

import numpy as np
import pandas as pd

from stjax.data.aligning import Axis, arrange, has_names
from stjax.data.targets import Targets
from stjax.data.times import TimeAxis
from stjax.space.sites import Sites


def first_scored(axis: TimeAxis, steps: int, start: Any) -> int:
    """The step at which rolling forecasts begin to be scored."""
    first = steps // 2 if start is None else int(axis.steps_to(start)[0])
    if not 0 < first < steps:
        raise ValueError("start must be one of the data's times, after the first")
    return first


def groups(targets: Targets, sites: Sites, blocks: Any) -> list[np.ndarray]:
    """The sites of each block. A count gives equal blocks, by cuts across the widest axis."""
    blocks = 5 if blocks is None else blocks
    if isinstance(blocks, int | np.integer):
        _, first, station = np.unique(sites.identity, return_index=True, return_inverse=True)
        position = np.asarray(sites.position)[first]
        if not 2 <= blocks <= len(position):
            raise ValueError(f"blocks is {blocks}, but it must be from 2 to the number of sites")

        def cut(index: np.ndarray, count: int) -> list[np.ndarray]:
            if count == 1:
                return [np.flatnonzero(np.isin(station, index))]
            order = index[
                position[index, position[index].var(axis=0).argmax()].argsort(kind="stable")
            ]
            middle = len(index) * (count // 2) // count
            return cut(order[:middle], count // 2) + cut(order[middle:], count - count // 2)

        return cut(np.arange(len(position)), int(blocks))
    labels = np.asarray(targets.index.covariate(blocks))[0] if isinstance(blocks, str) else blocks
    labels = labels.squeeze(axis=1) if isinstance(labels, pd.DataFrame) else labels
    labels = pd.Series(labels) if isinstance(labels, dict) else labels
    names = targets.index.labels.sites
    if not targets.listed:
        labels = arrange(labels, [Axis("site", names)], "blocks")
    elif isinstance(labels, pd.Series) and names is not None and has_names(labels.index):
        codes, distinct = pd.factorize(names)
        labels = arrange(labels, [Axis("site", pd.Index(distinct))], "blocks")[codes]
    labels = np.asarray(labels).ravel()
    codes, names = pd.factorize(labels)
    if len(codes) != len(sites) or (codes < 0).any() or len(names) < 2:
        raise ValueError("blocks must give a label to every site, with at least two different ones")
    return [np.flatnonzero(codes == code) for code in range(len(names))]
