"""The attributes of a table's environments, read without a fit."""

import numpy as np
import pandas as pd

from sklearn_semrobust._inputs.encoding import encode
from sklearn_semrobust._inputs.environments.attributes import read_attributes
from sklearn_semrobust._inputs.logs import FitArguments, read_logs
from sklearn_semrobust._inputs.structure import read_structure


def attributes_of(X, environment="site", time=None, graph=(("arm", "y"),), categorical=None):
    """The schema and the attributes."""
    X = X.reset_index(drop=True).assign(arm=np.arange(len(X)) % 2)
    names = {"action": "arm", "environment": environment, "time": time}
    logs = read_logs(FitArguments.of(X, np.arange(len(X)), None, {}), names)
    structure = read_structure(list(graph), "y", logs)
    schema, sample = encode(logs, structure, categorical)
    return schema, read_attributes(logs, structure, schema, sample, categorical)


def rows_for(sites, each=4):
    """So many rows for each row of `sites`."""
    sites = pd.DataFrame(sites)
    return sites.iloc[np.repeat(np.arange(len(sites)), each)].reset_index(drop=True)
