"""The International Stroke Trial."""

import pandas as pd
from sklearn.utils import Bunch

from .._inputs.files import FilePath, read_table
from .._inputs.messages import check_flags, check_option
from ._bunch import make_bunch
from ._fields import YES_NO, Fields

CONTEXTS = ("AGE", "SEX", "RSBP", "RDELAY", "RCONSC", "RATRIAL", "STYPE", "RVISINF")
CONTEXT_PARENTS = {
    "AGE": ("SEX",),
    "RSBP": ("AGE",),
    "RATRIAL": ("AGE",),
    "STYPE": ("RATRIAL",),
    "RCONSC": ("AGE", "STYPE"),
    "RDELAY": ("RCONSC",),
    "RVISINF": ("RDELAY", "STYPE"),
}
MEDIATOR_PARENTS = {"ISC14": ("AGE", "RSBP"), "H14": ("AGE", "RSBP")}
OUTCOME = "independent"
GOOD_OUTCOME = {1: 0.0, 2: 0.0, 3: 1.0, 4: 1.0}

Y_OR_N = {code: "Y" if yes else "N" for code, yes in YES_NO.items()}
HEPARIN_DOSES = {"N": "N", "L": "L", "M": "M", "H": "M"}  # the pilot phase wrote H for M
TREATMENT_COLUMNS = {"aspirin": ("RXASP",), "heparin": ("RXHEP",), "both": ("RXASP", "RXHEP")}
SHARES = {"RXASP": {"Y": 1 / 2, "N": 1 / 2}, "RXHEP": {"N": 1 / 2, "L": 1 / 4, "M": 1 / 4}}
COMBINATIONS = {
    "NN": "neither",
    "NL": "low heparin",
    "NM": "medium heparin",
    "YN": "aspirin",
    "YL": "aspirin + low heparin",
    "YM": "aspirin + medium heparin",
}
DESCRIPTION = """\
International Stroke Trial

Patients with an acute stroke were assigned at random to aspirin or none (RXASP) and,
independently, to no, low-dose or medium-dose heparin (RXHEP). The reward (independent) is 1 for a
patient who was alive and not dependent on others six months later. Contexts were recorded at
randomisation, and keep the names and codes of the trial's database.

Source: Sandercock, Niewada and Czlonkowska (2011), International Stroke Trial database, version 2,
University of Edinburgh, doi:10.7488/ds/104. Licence: ODC-By."""


def load_stroke(
    path: FilePath,
    *,
    action: str = "aspirin",
    environment: str = "COUNTRY",
    mediators: bool = False,
    dropna: bool = True,
    propensity: bool = False,
) -> Bunch:
    """Load the International Stroke Trial: 19,435 patients in 36 countries.

    ``RATRIAL`` was not recorded in the pilot phase; its gaps become ``"unknown"``.

    Parameters
    ----------
    path : str or path-like
        The trial's CSV file (doi:10.7488/ds/104), or a part of it that has the columns used
        here. It may be gzipped.
    action : {"aspirin", "heparin", "both"}, default="aspirin"
        The action is ``RXASP`` (Y, N), ``RXHEP`` (N, L, M), or ``treatment``, which names the six
        combinations. A drug that is not chosen is left out of `X`.
    environment : {"COUNTRY", "HOSPNUM"}, default="COUNTRY"
        Whether countries or hospitals are the environments.
    mediators : bool, default=False
        Add ``ISC14`` and ``H14`` (an ischaemic stroke and a cerebral bleed within 14 days) between
        the action and the outcome. The direct edge stays.
    dropna : bool, default=True
        Drop the patients whose outcome is unknown (150 in all). Otherwise their ``y`` is NaN.
    propensity : bool, default=False
        Add a column with the design's probability of the logged action. It can give the action
        away, so pass ``propensity=data.propensity`` on, and keep it from other learners.

    Returns
    -------
    data : :class:`~sklearn.utils.Bunch`
        With ``X``, ``y``, ``graph``, ``roles``, ``propensity`` (the column's name or None),
        ``n_dropped`` and ``DESCR``, as in :func:`load_star`. ``y`` is 1 where ``OCCODE`` is 3 or
        4, and 0 where it is 1 or 2.

    Notes
    -----
    The contexts are ``SEX``, ``AGE``, ``RSBP`` (systolic blood pressure), ``RATRIAL`` (atrial
    fibrillation), ``STYPE`` (type of stroke), ``RCONSC`` (alert F, drowsy D or unconscious U),
    ``RDELAY`` (hours to randomisation) and ``RVISINF`` (infarct visible on a scan). The pilot's
    heparin dose H becomes M.

    Aspirin is the default because two equal arms leave the most patients per arm in small
    countries. With mediators the action keeps its direct edge, since the drugs also act in other
    ways.
    """
    check_option("action", action, tuple(TREATMENT_COLUMNS))
    check_option("environment", environment, ("COUNTRY", "HOSPNUM"))
    check_flags(mediators=mediators, dropna=dropna, propensity=propensity)
    events = tuple(MEDIATOR_PARENTS) if mediators else ()
    needed = (*CONTEXTS, *events, *TREATMENT_COLUMNS[action], environment, "OCCODE")
    fields = Fields(read_table(path, [needed]), path)

    X = _read_contexts(fields)
    for event in events:
        X[event] = fields.coded(event, YES_NO)
    action_name, treatments, shares = _read_action(fields, action)
    X[action_name] = treatments
    by_country = environment == "COUNTRY"
    X[environment] = fields.names(environment) if by_country else fields.integers(environment, 0)
    parents = {
        **CONTEXT_PARENTS,
        **{event: (*MEDIATOR_PARENTS[event], action_name) for event in events},
        OUTCOME: (*CONTEXTS, *events, action_name),
    }
    y = fields.numbers("OCCODE").map(GOOD_OUTCOME).rename(OUTCOME)
    if y.isna().all():
        raise ValueError(f"In {path}, column 'OCCODE' has none of the codes 1 to 4. Restore them.")
    return make_bunch(
        X,
        y,
        parents,
        action=action_name,
        environment=environment,
        description=DESCRIPTION,
        propensities=shares if propensity else None,
        dropna=dropna,
    )


def _read_contexts(fields: Fields) -> pd.DataFrame:
    def one_of(column: str, *codes: str) -> pd.Series:
        return fields.coded(column, {code: code for code in codes})

    return pd.DataFrame(
        {
            "AGE": fields.integers("AGE", 0, 130),
            "SEX": one_of("SEX", "F", "M"),
            "RSBP": fields.integers("RSBP", 0, 400),
            "RDELAY": fields.integers("RDELAY", 0, 1000),
            "RCONSC": one_of("RCONSC", "F", "D", "U"),
            "RATRIAL": fields.coded("RATRIAL", Y_OR_N, gap="unknown"),
            "STYPE": one_of("STYPE", "TACS", "PACS", "LACS", "POCS", "OTH"),
            "RVISINF": fields.coded("RVISINF", Y_OR_N),
        }
    )


def _read_action(fields: Fields, action: str) -> tuple[str, pd.Series, dict[str, float]]:
    """The action's name, each patient's action, and each action's share in the design."""
    if action == "aspirin":
        return "RXASP", fields.coded("RXASP", Y_OR_N), SHARES["RXASP"]
    doses = fields.coded("RXHEP", HEPARIN_DOSES)
    if action == "heparin":
        return "RXHEP", doses, SHARES["RXHEP"]
    shares = {
        label: SHARES["RXASP"][codes[0]] * SHARES["RXHEP"][codes[1]]
        for codes, label in COMBINATIONS.items()
    }
    return "treatment", (fields.coded("RXASP", Y_OR_N) + doses).map(COMBINATIONS), shares
