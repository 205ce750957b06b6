"""Types of Arrow and polars that pandas cannot work on as they are."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from oracle import clinics

from sklearn_semrobust import SEMBoundEstimator

X, y = clinics()
EDGES = [("age", "y"), ("ward", "y")]


def fitted(table, rewards=y, **roles):
    bounds = SEMBoundEstimator(EDGES, action="act", environment="site")
    return bounds.fit(table, rewards, **roles).bounds_[["lower", "upper"]].to_numpy()


def arrow(array):
    return pd.arrays.ArrowExtensionArray(array)


@pytest.mark.slow
@pytest.mark.parametrize("encode", [lambda it: it, pa.Array.dictionary_encode])
def test_string_views(encode):
    act, ward = (encode(pa.array(X[it].tolist(), pa.string_view())) for it in ("act", "ward"))
    assert np.array_equal(fitted(X.assign(act=arrow(act), ward=arrow(ward))), fitted(X))
    assert np.array_equal(fitted(X.drop(columns="act"), pa.array(y), action=act), fitted(X))


def test_integers_of_128_bits():
    table = pl.DataFrame(X.to_dict("list")).with_columns(
        pl.col("site").cast(pl.Int128), unused=pl.lit(2**100, pl.Int128)
    )
    assert np.array_equal(fitted(table), fitted(X))


@pytest.mark.parametrize("role", ["act", "site"])
def test_an_arrow_nan_is_a_gap_and_no_label(role):
    codes = pd.factorize(X[role])[0] * np.where(X.index == 3, np.nan, 1)
    with pytest.raises(ValueError, match=f"'{role}' is missing"):
        fitted(X.assign(**{role: arrow(pa.array(codes))}))
