"""The social-pressure experiment on voter turnout."""

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._inputs.files import FilePath, read_table
from .._inputs.messages import check_flags, check_option, listing
from ._bunch import make_bunch
from ._fields import YES_NO, Fields
from ._stata import is_stata, read_stata

ELECTIONS = ("p2000", "g2000", "p2002", "g2002", "p2004")
CONTEXTS = ("sex", "yob", "hh_size", *ELECTIONS)
INDICATORS = {
    "treat_civic": "Civic Duty",
    "treat_hawthorne": "Hawthorne",
    "treat_self": "Self",
    "treat_neighbors": "Neighbors",
}
LAYOUTS = [(*CONTEXTS, "treatment", "voted"), (*CONTEXTS, *INDICATORS, "outcome_voted")]
PARENTS = {
    "hh_size": ("yob",),
    "p2000": ("yob",),
    "g2000": ("yob", "p2000"),
    "p2002": ("yob", "p2000", "g2000"),
    "g2002": ("yob", "g2000", "p2002"),
    "p2004": ("yob", "p2002", "g2002"),
    "voted": (*CONTEXTS, "treatment"),
}

FIRST_YEARS_OF_BINS = (1943, 1952, 1959, 1967)
LARGEST_HOUSEHOLD = 4
CLUSTERS_PER_REGION = 500
SHARES = {"Control": 5 / 9, **dict.fromkeys(INDICATORS.values(), 1 / 9)}
MAILING_COSTS = {"Control": 0, "Civic Duty": 0, "Hawthorne": 0.01, "Self": 0.02, "Neighbors": 0.03}
LABELLED_CITY_COSTS = {1: 0.01, 2: 0.02, 3: 0.03, 4: 0.04, 14: 0.05}
UNLABELLED_CITY_COSTS = {5: 0.01, 6: 0.02, 13: 0.03, 15: 0.04, 8: 0.05}
CITY_COSTS = LABELLED_CITY_COSTS | UNLABELLED_CITY_COSTS

DESCRIPTION = """\
Social pressure and voter turnout

Households in Michigan were assigned at random to one of four mailings or to none (treatment).
The reward (voted) is 1 for a vote in the primary of 2006, less any costs. Contexts: sex, yob
(year of birth, in five bins), hh_size (at most 4) and votes in five earlier elections.

Source: Gerber, Green and Larimer (2008), "Social Pressure and Voter Turnout", American Political
Science Review 102(1). Licence: CC BY-NC-ND 3.0."""
REGIONS_NOTE = """

This file has no cities. Each region is a run of 500 cluster numbers, not an official area."""


def load_voting(
    path: FilePath,
    *,
    costs: str | None = None,
    city_split: bool = False,
    propensity: bool = False,
) -> Bunch:
    """Load the voting experiment of Gerber, Green and Larimer: four mailings and a control.

    The environment is ``city`` if the file has it, and otherwise ``region``, which is
    ``(cluster - 1) // 500 + 1``. ``yob`` becomes 1 to 5 (before 1943, then from 1943, 1952, 1959
    and 1967 on), and ``hh_size`` is capped at 4.

    Parameters
    ----------
    path : str or path-like
        A CSV or Stata (``.dta``) file, which may be gzipped. It has either ``treatment`` and
        ``voted``, as the authors' replication file does, or ``treat_*`` indicators and
        ``outcome_voted``, as ``socialpresswgeooneperhh.csv`` of gsbDBI/ExperimentData does.
    costs : {None, "mailing", "paper"}, default=None
        What to subtract from the reward. ``"mailing"`` is 0, 0.01, 0.02 and 0.03 for Civic Duty,
        Hawthorne, Self and Neighbors. ``"paper"`` also charges every mailing 0.01 to 0.05 by city,
        as Avery et al. do, and is defined for the ten cities of `city_split` only.
    city_split : bool, default=False
        Keep ten cities only: 1, 2, 3, 4 and 14 with rewards, and 5, 6, 8, 13 and 15 with ``y`` set
        to NaN.
    propensity : bool, default=False
        Add a column with the design's probability of the logged action. It gives the control
        group away, so pass ``propensity=data.propensity`` on, and keep it from other learners.

    Returns
    -------
    data : :class:`~sklearn.utils.Bunch`
        With ``X``, ``y``, ``graph``, ``roles``, ``propensity`` (the column's name or None),
        ``n_dropped`` and ``DESCR``, as in :func:`load_star`, and ``y_complete``, which also has
        the rewards that `city_split` hides.

    Notes
    -----
    The replication file is D001 of Yale's ISPS archive. Each mailing went to 1 household in 9, and
    none to 5 in 9.

    The 20 regions are runs of cluster numbers, not official areas: say so when you report a result.
    The city layout and Stata files are tested on made-up files only.

    The bins are those of Avery, Pendse and Jensen (2026), who do not say which bin gets 1952
    and 1959. ``yob`` and ``hh_size`` are numbers, so they get one slope each; pass
    ``categorical=["yob", "hh_size"]`` to an estimator for one term per level. The graph is not the
    one that the paper learns.

    Under ``costs="paper"``, the paper gives no figures for cities 5, 6, 13, 15 and 8, so they get
    those of cities 1, 2, 3, 4 and 14.
    """
    check_option("costs", costs, (None, "mailing", "paper"))
    check_flags(city_split=city_split, propensity=propensity)
    read = read_stata if is_stata(path) else read_table
    fields = Fields(read(path, LAYOUTS, ("city", "cluster")), path)
    if "city" not in fields and (city_split or costs == "paper"):
        raise ValueError(
            f"{path} has no column 'city', which city_split=True and costs='paper' need. Use "
            "socialpresswgeooneperhh.csv from gsbDBI/ExperimentData, or else costs='mailing' and "
            "city_split=False."
        )

    X = _read_contexts(fields)
    X["treatment"] = _read_treatment(fields)
    environment, sites = _read_environment(fields)
    X[environment] = sites
    votes = fields.coded("voted" if "voted" in fields else "outcome_voted", YES_NO, gap=np.nan)
    y = votes.astype(float)
    if city_split:
        kept = _in_split(X["city"], path)
        X, y = X[kept], y[kept]
    if costs is not None:
        y = y - X["treatment"].map(MAILING_COSTS)
    if costs == "paper":
        y = y - _city_costs(X, path)

    data = make_bunch(
        X,
        y.rename("voted"),
        PARENTS,
        action="treatment",
        environment=environment,
        description=DESCRIPTION + (REGIONS_NOTE if environment == "region" else ""),
        propensities=SHARES if propensity else None,
    )
    data.y_complete = data.y.copy()
    if city_split:
        data.y = data.y.mask(data.X["city"].isin(list(UNLABELLED_CITY_COSTS)))
    return data


def _read_contexts(fields: Fields) -> pd.DataFrame:
    # Numeric codes stay as they are: the file that uses them does not say which sex is which.
    in_words = fields.table["sex"].iloc[0][:1].isalpha()
    words = {"female": "female", "male": "male", "f": "female", "m": "male"}
    return pd.DataFrame(
        {
            "sex": fields.coded("sex", words if in_words else {"0": 0, "1": 1}),
            "yob": np.digitize(fields.integers("yob", 1850, 2006), FIRST_YEARS_OF_BINS) + 1,
            "hh_size": fields.integers("hh_size", 1, 100).clip(upper=LARGEST_HOUSEHOLD),
            **{election: fields.coded(election, YES_NO) for election in ELECTIONS},
        }
    )


def _read_treatment(fields: Fields) -> pd.Series:
    if "treatment" in fields:
        return fields.coded("treatment", {label: label for label in SHARES})
    sent = pd.DataFrame({label: fields.coded(name, YES_NO) for name, label in INDICATORS.items()})
    n_sent = sent.sum(axis=1)
    if (n_sent > 1).any():
        raise ValueError(
            f"In {fields.path}, row {n_sent.idxmax()} has a 1 in several of {listing(INDICATORS)}. "
            "Keep one, or none for the control group."
        )
    return sent.idxmax(axis=1).where(n_sent == 1, "Control")


def _read_environment(fields: Fields) -> tuple[str, pd.Series]:
    if "city" in fields:
        return "city", fields.integers("city", 0)
    if "cluster" in fields:
        return "region", (fields.integers("cluster", 1) - 1) // CLUSTERS_PER_REGION + 1
    raise ValueError(
        f"{fields.path} has neither 'city' nor 'cluster', so it has no environments. Pass a file "
        "with one of these columns."
    )


def _in_split(cities: pd.Series, path: FilePath) -> pd.Series:
    absent = sorted(set(CITY_COSTS) - set(cities))
    if absent:
        raise ValueError(
            f"In {path}, column 'city' lacks {listing(absent)}, which city_split=True needs. Pass "
            "the full file, or set city_split=False."
        )
    return cities.isin(list(CITY_COSTS))


def _city_costs(X: pd.DataFrame, path: FilePath) -> pd.Series:
    others = sorted(set(X["city"]) - set(CITY_COSTS))
    if others:
        raise ValueError(
            f"In {path}, column 'city' has {listing(others)}, for which costs='paper' has no "
            "cost. Set city_split=True, or use costs='mailing'."
        )
    return X["city"].map(CITY_COSTS).where(X["treatment"] != "Control", 0.0)
