"""Every engine's actions equal those of `predict`."""

import datetime
import sqlite3
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from engines import PAIRS, columns_of, run
from shipped_policies import CASES, LOTS, NEW, fitted

from sklearn_semrobust import CompactPolicy, SEMBoundEstimator, SEMRobustPolicy
from sklearn_semrobust._inputs.columns import MISSING
from sklearn_semrobust._shipping import expressions
from sklearn_semrobust._state import DecisionRule, Export, Schema, TreeNode, Variable

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
on_every_engine = pytest.mark.parametrize(("engine", "dialect"), PAIRS)
PIECES = [*"aAbé'\"`\\%_?;()[]{}:# \n東", "e", "--", "/*", "*/", "\\'", "NULL", "END", "step_0"]
N_ROWS = 60


def drawn_text(rng, count, more=()):
    """Some differ only in case, accent or a trailing space."""
    texts = {"".join(rng.choice([*PIECES, *more], rng.integers(1, 5))) for _ in range(2 * count)}
    first = min(texts)
    texts = {*sorted(texts)[:count], first.swapcase(), f"{first} ", first.replace("e", "é")}
    return rng.permutation(np.array(sorted(texts), dtype=object)).tolist()


def drawn_labels(rng):
    """The last was never logged."""
    start = datetime.datetime(2024, 1, 1)
    return [
        [*drawn_text(rng, 4, ["😀", "${x}", "$"]), ""],
        [it.encode() for it in drawn_text(rng, 3)],
        [False, True, True],
        [2, 5, 3],
        [-3, 0, 7, 2**53 + 1, 2**53],
        [0.5, 1e-7, -2.25, 8.0],
        [start.date() + datetime.timedelta(it) for it in range(4)],
        [start + datetime.timedelta(hours=12 * it) for it in range(4)],
    ][rng.integers(8)]


def drawn_column(rng, name):
    """A variable, and its cells."""
    if rng.random() < 0.4:
        scale = 10.0 ** int(rng.integers(-3, 6))
        cells = [*(scale * rng.normal(size=N_ROWS - 4)).tolist(), 2e3 * scale, -2e3 * scale]
        variable = Variable(name, (), False, True, (), scale * rng.normal(), scale, (0.0,))
        return variable, [*cells, None, np.nan]
    labels = drawn_labels(rng)
    levels = (*labels[:-1], *[MISSING] * (len(labels) > 3 and rng.random() < 0.5))
    units = (levels[0], levels[1] - levels[0]) if len(levels) == 2 == len(labels) - 1 else (0, 1)
    means = tuple(rng.dirichlet(np.ones(len(levels)))[1:])
    cells = [[*labels, None][it] for it in rng.integers(len(labels) + 1, size=N_ROWS)]
    return Variable(name, (), False, True, levels, *map(float, units), means), cells


def drawn_tree(rng, variables, n_actions, depth):
    if not depth:
        is_lottery = rng.random() < 0.2
        return TreeNode(
            rng.dirichlet([1] * n_actions) if is_lottery else rng.choice(np.eye(n_actions))
        )
    index = rng.integers(len(variables))
    own = variables[index]
    levels = tuple(rng.permutation(len(own.levels))[: rng.integers(1, 3)])
    below = (drawn_tree(rng, variables, n_actions, max(depth - it, 0)) for it in (1, 2))
    return TreeNode(None, index, own.location + own.scale * rng.normal(), levels, *below)


def drawn_export(rng):
    names = list({f"{it}x".lower(): f"{it}x" for it in drawn_text(rng, 4)}.values())
    variables, cells = zip(*(drawn_column(rng, name) for name in names), strict=True)
    actions = tuple(drawn_text(rng, 3, ["😀", "${x}"]) if rng.random() < 0.7 else range(3))
    export = Export(Schema(variables, -1, "arm", actions, (), ()), tuple(names), 0, True)
    width, columns = sum(it.width for it in variables), dict(zip(names, cells, strict=True))
    if rng.random() < 0.4:
        return replace(export, tree=drawn_tree(rng, variables, len(actions), 5)), columns

    def form(extra=()):
        return rng.normal(), tuple((at, rng.normal()) for at in [*range(width), *extra])

    def step(at):
        return 0.0, ((width + at, 1.0),)

    # A logistic curve, its product with another, and a hinge.
    line = form()
    steps = [("exp", (line,)), ("log1p", (step(0),)), ("exp", ((0.0, ((width + 1, -1.0),)),))]
    steps += [("times", (step(2), step(2))), ("positive", (form(),))]
    values = tuple(form(width + np.arange(2, 5)) for _ in actions)
    rule = DecisionRule(
        np.empty(0), np.empty(0), rng.normal(size=len(actions)), rng.choice([0, 2.0])
    )
    return replace(export, rule=rule, steps=tuple(steps), values=values), columns


def predicted(policy, columns, lots=None):
    frame = pd.DataFrame({name: pd.Series(own, dtype=object) for name, own in columns.items()})
    return policy.predict(frame, lots=lots).tolist()


@on_every_engine
@pytest.mark.parametrize("seed", range(25))
def test_drawn_policies_names_labels_and_rows(engine, dialect, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    (export, columns), lots = drawn_export(rng), rng.random(N_ROWS).tolist()
    monkeypatch.setattr(expressions, "LONGEST_INLINE", rng.choice([0, 20_000]))
    policy = CompactPolicy(export)
    found = run(engine, policy.to_sql("a lot", dialect=dialect), columns | {"a lot": lots})
    assert found == predicted(policy, columns, lots)


@on_every_engine
@pytest.mark.parametrize("name", CASES)
def test_learned_policies(engine, dialect, name):
    policy, rows = fitted(name).compact(), NEW.head(150).assign(lot=LOTS[:150])
    found = run(engine, policy.to_sql("lot", dialect=dialect), columns_of(rows))
    assert found == policy.predict(rows, lots=rows["lot"]).tolist()


def stump(name="age", levels=(), actions=("new", "old")):
    variable = Variable(name, (), False, True, levels, 0.0, 1.0, (0.5,))
    tree = TreeNode(None, 0, 50.0, (0,), *map(TreeNode, np.eye(2)))
    return CompactPolicy(
        Export(Schema((variable,), -1, "arm", actions, (), ()), (name,), 0, True, tree)
    )


@on_every_engine
@pytest.mark.parametrize("levels", [(), ("smoker", "never")])
@pytest.mark.parametrize("name", ["smoker", "年齢", "1"])
def test_a_missing_column_is_an_error(engine, dialect, name, levels):
    sql, cells = stump(name, levels).to_sql(dialect=dialect), list(levels or (1, 70))
    assert run(engine, sql, {name: cells}) == ["new", "old"]
    with pytest.raises(Exception, match=f"(?i)column.*{name}"):
        run(engine, sql, {"other": cells})


@on_every_engine
@pytest.mark.parametrize("depth", [1, None])
def test_a_row_that_predict_refuses_gets_null(engine, dialect, depth):
    rng, kind = np.random.default_rng(0), np.arange(300) % 3
    X = pd.DataFrame({"may_a": kind != 0, "may_b": kind != 1, "age": rng.normal(size=300)})
    X["arm"] = np.where(kind == 0, "b", np.where(kind == 1, "a", rng.choice(["a", "b"], 300)))
    bounds = SEMBoundEstimator(action="arm", eligible={"a": "may_a", "b": "may_b"})
    y = rng.normal((X["arm"] == "b") * 5 * X["age"])
    sql = SEMRobustPolicy(bounds, max_depth=depth).fit(X, y).compact().to_sql(dialect=dialect)
    rows = {"may_a": [1, 0, None, 2, 1], "may_b": [0, 0, 1, 1, 1], "age": [9.0] * 5}
    assert run(engine, sql, rows) == ["a", None, None, None, "b"]
    if engine != "mysql":  # which stores no infinity
        assert run(engine, stump().to_sql(dialect=dialect), {"age": [np.inf, 1.0]}) == [None, "new"]


@on_every_engine
def test_text_is_not_taken_for_zero(engine, dialect):
    sql = stump().to_sql(dialect=dialect)
    assert run(engine, sql, {"age": ["0", "9", "100.5"]}) == ["new", "new", "old"]
    if engine in ("sqlite", "mysql"):
        assert run(engine, sql, {"age": ["unknown", ""]}) == [None, None]
    else:
        with pytest.raises(Exception, match="unknown"):
            run(engine, sql, {"age": ["unknown"]})


@on_every_engine
def test_days_match_in_any_type_and_actions_keep_theirs(engine, dialect):
    days = pd.date_range("2024-01-01", periods=2)
    sql = stump("day", tuple(days), (b"new", b"old")).to_sql(dialect=dialect)
    for cells in days.date, days.to_pydatetime(), days.astype(str), days.strftime("%FT%T.%f"):
        assert list(map(bytes, run(engine, sql, {"day": list(cells)}))) == [b"new", b"old"]
    as_text = stump("day", tuple(days.astype(str)))
    for cells in days.date, days.to_pydatetime(), days.strftime("%F %T"):
        columns = {"day": list(cells)}
        found = run(engine, as_text.to_sql(dialect=dialect), columns)
        assert found == predicted(as_text, columns) == ["new", "old"]


@pytest.mark.parametrize(
    "engine", ["sqlite", "duckdb", "postgres", pytest.param("spark", marks=pytest.mark.slow)]
)
def test_an_instant_matches_in_any_zone(engine):
    moments = pd.date_range("2024-01-01", periods=2, tz="Europe/Berlin")
    cells = {"at": list(moments.tz_convert("America/New_York").astype(str))}
    assert run(engine, stump("at", tuple(moments)).to_sql(dialect=engine), cells) == ["new", "old"]


@on_every_engine
def test_long_sums_many_actions_and_deep_trees_are_parsed(engine, dialect):
    rng, levels = np.random.default_rng(0), tuple(f"l{it}" for it in range(95))
    variables = [
        Variable(f"c{it}", (), False, True, levels, 0, 1, (0.01,) * 94) for it in range(11)
    ]
    variables += [Variable(f"x{it}", (), False, True, (), 0, 1, (0,)) for it in range(100)]
    columns = {
        it.name: (rng.choice(levels, 8) if it.discrete else rng.normal(size=8)).tolist()
        for it in variables
    }
    schema = Schema(tuple(variables), -1, "arm", tuple(range(40)), (), ())
    values = [(0.0, tuple(enumerate(rng.normal(size=11 * 94 + 100)))) for _ in range(2)]
    values += [(it, ()) for it in rng.normal(size=38)]
    rule, tree = DecisionRule(np.empty(0), np.empty(0), np.zeros(40)), TreeNode(np.eye(40)[0])
    for at in range(1, 40):
        tree = TreeNode(None, 11 + at, 1.5, (), tree, TreeNode(np.eye(40)[at]))
    for own in {"rule": rule, "values": tuple(values)}, {"tree": tree}:
        policy = CompactPolicy(Export(schema, (), 0, True, **own))
        assert run(engine, policy.to_sql(dialect=dialect), columns) == predicted(policy, columns)


@pytest.mark.parametrize(
    ("policy", "dialect", "message"),
    [
        (stump(), "oracle", "dialect must be"),
        (stump("a\0"), "sqlite", "null character"),
        (stump("${x}"), "spark", "Rename"),
        (stump("年", ("年", "月")), None, "Name the engine"),
        (stump("at", tuple(pd.date_range("2024", periods=2, tz="UTC"))), "mysql", "time zone"),
        (stump("wait", tuple(pd.to_timedelta([1, 2], "D"))), "duckdb", "cannot be written"),
    ],
)
def test_what_an_engine_cannot_read_is_refused(policy, dialect, message):
    with pytest.raises(ValueError, match=message):
        policy.to_sql(dialect=dialect)


def test_names_that_an_engine_confuses_and_too_many_steps_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="cannot tell the columns"):
        fitted("capacity").compact().to_sql("SMOKER")
    monkeypatch.setattr(expressions.Dialect, "most_results", 5)
    with pytest.raises(ValueError, match="Learn a tree"):
        fitted("counts").compact().to_sql()


def test_sqlite_names_the_missing_column():
    with pytest.raises(sqlite3.OperationalError, match="no such column: age"):
        run("sqlite", stump().to_sql(), {"age_years": [1.0]})
