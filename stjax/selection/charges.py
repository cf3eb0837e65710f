"""What a parameter costs in the score by which models are chosen."""

import numpy as np


def charge(values: int) -> float:
    """In twice the log-likelihood, for a parameter that rests on so many values.

    It is BIC's `log n`, raised where `n` is small, as the likelihood ratio then runs above its
    limit. What lasts at each place rests on the stations, however many readings they have.
    """
    return float(np.log(values)) * values / (values - 4) if values > 4 else np.inf
