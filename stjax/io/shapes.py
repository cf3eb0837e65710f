"""Moving the polygons of GeoJSON from the column that carried them to the data's labels."""

import json
from typing import TypeVar

import numpy as np
import pandas as pd

from stjax.data.readings import Data
from stjax.io.formats.geojson import SHAPE
from stjax.io.stations import as_stations
from stjax.io.tables.table import Table

D = TypeVar("D", bound=Data)


def with_shapes(data: D, sites: Table | None) -> D:
    """Every polygon of the table of `sites` is kept, even one that has no readings."""
    index = data.index
    if SHAPE not in index.covariates:
        return data
    names = index.labels.sites
    if sites is not None and SHAPE in sites.columns:
        texts = as_stations(sites, [] if names is None else names.unique()).frame[SHAPE]
    else:
        texts = pd.Series(np.asarray(index.covariate(SHAPE))[0], names)
    distinct = texts.dropna().to_dict().items()
    shapes = {str(name): list(map(np.array, json.loads(text))) for name, text in distinct}
    return data.with_index(index.without(SHAPE).changed(shapes=None if names is None else shapes))
