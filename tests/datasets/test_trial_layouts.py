"""The file loaders on small made-up files in each published layout."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

from sklearn_semrobust.datasets import load_stroke, load_voting

MAILINGS = ["Control", "Civic Duty", "Hawthorne", "Self", "Neighbors"]
VOTES = ["p2000", "g2000", "p2002", "g2002", "p2004", "voted"]
CITIES = [1, 2, 3, 4, 14, 5, 6, 13, 15, 8]

PATIENTS = pd.DataFrame(
    {
        "HOSPNUM": [7, 7, 8, 9, 9, 9],
        "COUNTRY": ["AAA", "AAA", "BBB", "CCC", "CCC", "CCC"],
        "AGE": [51, 62, 73, 84, 95, 40],
        "SEX": list("MFMFMF"),
        "RSBP": [111, 122, 133, 144, 155, 166],
        "RDELAY": [1, 2, 3, 4, 5, 48],
        "RCONSC": list("FDUFDU"),
        "RATRIAL": ["", "Y", "N", "N", "Y", "N"],
        "STYPE": ["TACS", "PACS", "LACS", "POCS", "OTH", "TACS"],
        "RVISINF": list("YNYNYN"),
        "RXASP": list("YYYNNN"),
        "RXHEP": list("NLHNLM"),
        "ISC14": [1, 0, 0, 0, 0, 1],
        "H14": [0, 1, 0, 0, 0, 1],
        "OCCODE": [1, 2, 3, 4, 0, 9],
    }
)
VOTERS = pd.DataFrame(
    {
        "sex": ["male", "female"] * 5,
        "yob": [1900, 1942, 1943, 1951, 1952, 1958, 1959, 1966, 1967, 1986],
        "hh_size": [1, 2, 3, 4, 5, 8, 1, 2, 3, 4],
        "treatment": MAILINGS * 2,
        "cluster": [1, 500, 501, 1000, 1001, 2, 3, 4, 5, 10000],
        **dict(zip(VOTES, np.random.default_rng(0).integers(2, size=(6, 10)), strict=True)),
    }
)


@pytest.fixture
def save(tmp_path):
    def write(frame, name="trial.csv", **options):
        frame.to_csv(tmp_path / name, index=False, **options)
        return tmp_path / name

    return write


def with_indicators(voters):
    columns = ["treat_civic", "treat_hawthorne", "treat_self", "treat_neighbors"]
    sent = {c: (voters["treatment"] == m) * 1 for c, m in zip(columns, MAILINGS[1:], strict=True)}
    frame = voters.assign(sex=(voters["sex"] == "female") * 1, median_age=38.5, **sent)
    return frame.drop(columns="treatment").rename(columns={"voted": "outcome_voted"})


def by_city(cities):
    """Every mailing in every city, and everyone votes."""
    voters = VOTERS[:5].merge(pd.DataFrame({"city": cities}), how="cross")
    return with_indicators(voters.assign(voted=1))


def assert_same(data, expected):
    assert_frame_equal(data.X, expected.X)
    assert_series_equal(data.y, expected.y)


SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "blank rows": lambda text: text.replace("\n", "\n\n,,,\n").encode(),
    "title row": lambda text: f"Trial data, version 2\n{text}".encode(),
    "letter case": lambda text: text.swapcase().encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize(("load", "frame"), [(load_stroke, PATIENTS), (load_voting, VOTERS)])
def test_the_way_of_saving_does_not_matter(save, load, frame, form):
    path = save(frame)
    expected = load(path)
    floats = frame.astype(dict.fromkeys(frame.select_dtypes("number"), float))
    text = floats.assign(note="café").to_csv(index=False, lineterminator="\n")
    path.write_bytes(SAVED_AS[form](text))
    assert_same(load(path), expected)


def test_a_country_does_not_split_by_spelling(save):
    spellings = ["AB", "ab", "AB.", " Ab ", "A\N{FULLWIDTH LATIN CAPITAL LETTER B}", "AB"]
    data = load_stroke(save(PATIENTS.assign(COUNTRY=spellings)), dropna=False)
    assert set(data.X["COUNTRY"]) == {"AB"}


def test_stroke_rewards_and_gaps(save):
    data = load_stroke(save(PATIENTS), dropna=False, environment="HOSPNUM")
    np.testing.assert_array_equal(data.y, [0, 0, 1, 1, np.nan, np.nan])
    assert data.X["RATRIAL"][0] == "unknown"
    assert data.X["HOSPNUM"].tolist() == [7, 7, 8, 9, 9, 9]
    assert not {"COUNTRY", "RXHEP", "ISC14", "OCCODE"} & set(data.X)
    assert load_stroke(save(PATIENTS)).n_dropped == 2


@pytest.mark.parametrize(
    ("action", "third", "eighths"),
    [
        ("aspirin", "Y", [4] * 6),
        ("heparin", "M", [4, 2, 2] * 2),
        ("both", "aspirin + medium heparin", [2, 1, 1] * 2),
    ],
)
def test_stroke_actions_and_mediators(save, action, third, eighths):
    data = load_stroke(save(PATIENTS), action=action, mediators=True, dropna=False, propensity=True)
    name = data.roles["action"]
    assert data.X[name][2] == third
    assert (8 * data.X[data.propensity]).tolist() == eighths
    assert set(data.graph[name]) == {"ISC14", "H14", "independent"}
    assert set(data.graph["ISC14"]) == set(data.graph["H14"]) == {"independent"}


def test_stroke_reads_a_wide_file_with_free_text_in_a_code_page(save):
    others = pd.DataFrame({f"D{i}": ["", 'said "né", twice', "1.5"] * 2 for i in range(97)})
    wide = pd.concat([others, PATIENTS], axis=1).sample(frac=1, axis=1, random_state=0)
    assert_same(load_stroke(save(wide, "wide.csv", encoding="cp1252")), load_stroke(save(PATIENTS)))


def test_voting_bins(save):
    X = load_voting(save(VOTERS)).X
    assert X["yob"].tolist() == [1, 1, 2, 2, 3, 3, 4, 4, 5, 5]
    assert X["hh_size"].tolist() == [1, 2, 3, 4, 4, 4, 1, 2, 3, 4]
    assert X["region"].tolist() == [1, 1, 2, 2, 3, 1, 1, 1, 1, 20]


@pytest.mark.parametrize("name", ["voters.csv", "voters.csv.gz", "voters.dta", "voters.dta.gz"])
def test_voting_reads_the_replication_file(save, tmp_path, name):
    words = {vote: VOTERS[vote].map({0: "no", 1: "yes"}) for vote in VOTES}
    words |= {vote: words[vote].str.title() for vote in ("p2004", "voted")}
    words |= {"treatment": " " + VOTERS["treatment"], "sex": VOTERS["sex"]}
    published = VOTERS.assign(**words, hh_id=range(10))
    if ".dta" in name:
        labelled = published.astype(dict.fromkeys(words, "category") | {"cluster": "float32"})
        labelled.to_stata(tmp_path / name, write_index=False)
    else:
        save(published, name)
    assert_same(load_voting(tmp_path / name), load_voting(save(VOTERS)))


def test_voting_reads_indicators(save):
    data = load_voting(save(with_indicators(VOTERS).assign(city=CITIES)), propensity=True)
    assert data.roles["environment"] == "city"
    assert data.X["treatment"].tolist() == MAILINGS * 2
    assert data.X["sex"].tolist() == [0, 1] * 5
    assert data.y.tolist() == VOTERS["voted"].tolist()
    np.testing.assert_allclose(9 * data.X[data.propensity], [5, 1, 1, 1, 1] * 2)


def test_voting_costs_and_city_split(save):
    data = load_voting(save(by_city([*CITIES, 99])), costs="paper", city_split=True)
    rewards = data.X.assign(y=data.y_complete).pivot(index="city", columns="treatment", values="y")
    cents = [[0, city, city + 1, city + 2, city + 3] for city in (1, 2, 3, 4, 5)] * 2
    assert len(rewards) == 10
    np.testing.assert_allclose(rewards.loc[CITIES, MAILINGS], 1 - np.array(cents) / 100)
    assert_series_equal(data.y, data.y_complete.where(data.X["city"].isin(CITIES[:5])))


def test_mailing_costs_need_no_cities(save):
    data = load_voting(save(VOTERS), costs="mailing")
    np.testing.assert_allclose(VOTERS["voted"] - data.y, [0, 0, 0.01, 0.02, 0.03] * 2)


@pytest.mark.parametrize(
    ("load", "frame", "options", "message"),
    [
        (load_stroke, PATIENTS.drop(columns="H14"), {"mediators": True}, "lacks the columns 'H14'"),
        (load_stroke, PATIENTS.assign(SEX="X"), {}, "row 2 has 'X' in column 'SEX'.* 'F', 'M'"),
        (load_stroke, PATIENTS.assign(AGE=""), {}, "row 2 has a gap in column 'AGE'"),
        (load_stroke, PATIENTS.assign(COUNTRY="NA"), {}, "in column 'COUNTRY'"),
        (load_stroke, PATIENTS.assign(OCCODE=9), {}, "'OCCODE' has none of the codes"),
        (load_stroke, PATIENTS[:0], {}, "no rows"),
        (load_stroke, PATIENTS, {"action": "RXASP"}, "action must be one of 'aspirin'"),
        (load_stroke, PATIENTS, {"dropna": "no"}, "dropna must be True or False"),
        (load_voting, VOTERS, {"city_split": True}, "no column 'city'"),
        (load_voting, VOTERS, {"costs": "paper"}, "no column 'city'.*costs='mailing'"),
        (load_voting, VOTERS, {"costs": True}, "costs must be one of"),
        (load_voting, VOTERS.drop(columns="cluster"), {}, "neither 'city' nor 'cluster'"),
        (load_voting, VOTERS.assign(yob=52), {}, "'52' in column 'yob'"),
        (load_voting, VOTERS.assign(treatment=3), {}, "column 'treatment'.*'Control'"),
        (load_voting, by_city(CITIES[1:]), {"city_split": True}, "'city' lacks 1,"),
        (load_voting, by_city([1, 99]), {"costs": "paper"}, "has 99.*city_split=True"),
        (load_voting, by_city([1]).assign(treat_self=1), {}, "row 3 has a 1 in several"),
    ],
)
def test_errors_name_the_column_and_the_remedy(save, load, frame, options, message):
    with pytest.raises(ValueError, match=message):
        load(save(frame), **options)


def test_unusable_stata_files_are_refused(save, tmp_path):
    with pytest.raises(ValueError, match="cannot be read as a Stata file"):
        load_voting(save(VOTERS, "text.dta"))
    VOTERS.drop(columns="yob").to_stata(tmp_path / "part.dta")
    with pytest.raises(ValueError, match="lacks the columns 'yob'"):
        load_voting(tmp_path / "part.dta")
