"""Which sites and times are held out."""

from typing import Any

import numpy as np
import pandas as pd

from stjax.data.aligning import arrange


def first_scored(data: Any, start: Any) -> int:
    """The step at which rolling forecasts begin to be scored."""
    first = data.shape[0] // 2 if start is None else int(data.steps_to(start)[0])
    if not 0 < first < data.shape[0]:
        raise ValueError("start must be one of the data's times, after the first")
    return first


def groups(data: Any, position: np.ndarray, blocks: Any) -> list[np.ndarray]:
    """The sites of each block. A count gives equal blocks, by cuts across the widest axis."""
    blocks = 5 if blocks is None else blocks
    if isinstance(blocks, int | np.integer):
        if not 2 <= blocks <= len(position):
            raise ValueError(f"blocks is {blocks}, but it must be from 2 to the number of sites")

        def cut(index: np.ndarray, count: int) -> list[np.ndarray]:
            if count == 1:
                return [np.sort(index)]
            order = index[
                position[index, position[index].var(axis=0).argmax()].argsort(kind="stable")
            ]
            middle = len(index) * (count // 2) // count
            return cut(order[:middle], count // 2) + cut(order[middle:], count - count // 2)

        return cut(np.arange(len(position)), int(blocks))
    labels = data.covariate(blocks)[0] if isinstance(blocks, str) else blocks
    labels = labels.squeeze(axis=1) if isinstance(labels, pd.DataFrame) else labels
    labels = np.ravel(arrange(labels, data.axes[1:2], "blocks"))
    codes, names = pd.factorize(labels)
    if len(codes) != len(position) or (codes < 0).any() or len(names) < 2:
        raise ValueError("blocks must give a label to every site, with at least two different ones")
    return [np.flatnonzero(codes == code) for code in range(len(names))]
