"""The benchmarks' own machinery: the command, resuming, failures, intervals and the tables."""

import pkgutil
import re
import sys
from pathlib import Path
from types import ModuleType

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from sklearn_semrobust.datasets import make_benchmark

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks import __main__ as command
from benchmarks.experiments import (
    hull,
    methods,
    plan,
    problems,
    report,
    runner,
    summary,
    tables,
    trials,
)
from benchmarks.experiments.sensitivity import rewire
from benchmarks.experiments.settings import Settings
from benchmarks.harness import Option, markdown, page, writes


@pytest.fixture(autouse=True)
def doc(tmp_path_factory, monkeypatch):
    """An empty folder, so that no test can write to the real pages."""
    copy = tmp_path_factory.mktemp("doc")
    monkeypatch.setattr(page, "DOC", copy)
    return copy


@pytest.fixture
def toy(doc, monkeypatch):
    """The page of a benchmark with two parts, of which the second can do without its trial."""

    @writes("first")
    def one(run):
        return "new first"

    @writes("second")
    def two(run):
        run.has("voting")
        return "new second"

    module = ModuleType("toy", "A toy.")
    vars(module).update(one=one, two=two, OPTIONS=[Option("runs", 5, type=int)])
    monkeypatch.setitem(sys.modules, "benchmarks.toy", module)
    monkeypatch.setattr(command, "BENCHMARKS", [command.Benchmark("toy", ["toy.md"])])
    (doc / "voting.csv.gz").touch()
    monkeypatch.setenv("SEMROBUST_DATA", str(doc))
    marked = (f"<!-- table: {name} -->\nold\n<!-- end -->\n" for name in ("first", "second"))
    (doc / "toy.md").write_text("".join(marked))
    return doc / "toy.md"


def table_names(benchmark):
    return [name for part in benchmark.parts.values() for name in part.tables]


def test_each_marked_table_is_written_by_exactly_one_benchmark():
    root, owners = Path(__file__).resolve().parents[1] / "doc", {}
    for path in root.rglob("*.md"):
        file = path.relative_to(root).as_posix()
        for _, name, _ in page.MARKED.findall(path.read_text("utf-8")):
            (owner,) = (
                it for it in command.BENCHMARKS if file in it.pages and name in table_names(it)
            )
            owners.setdefault(owner.name, []).append(name)
    for benchmark in command.BENCHMARKS:
        assert bool(benchmark.pages) == (benchmark.name in owners)
        for names in owners.get(benchmark.name, []), table_names(benchmark):
            assert len(names) == len(set(names))


def test_a_part_with_nothing_to_measure_leaves_its_table(toy):
    command.BENCHMARKS[0].parts["one"] = writes("first")(lambda run: None)
    command.main(["toy"])
    first, second, _ = toy.read_text().split("<!-- end -->")
    assert "old" in first
    assert "new second" in second


def test_every_module_but_the_harness_is_a_listed_benchmark(capsys):
    modules = {it.name for it in pkgutil.iter_modules([str(Path(command.__file__).parent)])}
    assert {it.name for it in command.BENCHMARKS} == modules - {"__main__", "harness"}
    command.main([])
    listed = "".join(capsys.readouterr().out.split())
    for benchmark in command.BENCHMARKS:
        assert benchmark.name + benchmark.purpose.replace(" ", "") in listed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nonesuch", "invalid choice: 'nonesuch'"),
        ("shift_test --only nonesuch", "invalid choice: 'nonesuch'"),
        ("misfit_detection --only flags", "unrecognized arguments: --only"),
        ("voting_graph", "needs voting.csv.gz in the directory given by --data or SEMROBUST_DATA"),
        ("decisions --quick --data .", "voting needs voting.csv.gz"),
        ("speed --data nowhere", "must name a directory; nowhere is none"),
    ],
)
def test_a_wrong_command_gets_a_clear_error(arguments, message, capsys, monkeypatch, tmp_path):
    monkeypatch.delenv("SEMROBUST_DATA", raising=False)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="2"):
        command.main(arguments.split())
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "written"),
    [
        ("toy", ["first", "second"]),
        ("all", ["first", "second"]),
        ("toy --runs 5 --jobs 1", ["first", "second"]),
        ("toy --only two", ["second"]),
        ("toy --data .", ["first"]),
        ("toy --runs 2", []),
        ("toy --quick", []),
    ],
)
def test_only_a_full_run_of_a_part_rewrites_it(toy, arguments, written, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    command.main(arguments.split())
    assert re.findall(r"new (\w+)", toy.read_text()) == written


def test_a_run_of_all_skips_what_lacks_its_data(toy, monkeypatch, capsys):
    needy = command.Benchmark("decisions", [], needs=["stroke"])
    monkeypatch.setattr(command, "BENCHMARKS", [needy, *command.BENCHMARKS])
    command.main(["all"])
    assert "Skipped decisions: stroke needs stroke_trial.csv.gz" in capsys.readouterr().out
    assert "old" not in toy.read_text()


def test_markdown_formats_floats_and_leaves_gaps_blank():
    table = pd.DataFrame({"n": [1, 2], "x": [-0.001, np.nan], "share": [0.5, 1]})
    assert markdown(table, percent=["share"]).endswith("| 1 | 0.00 | 50% |\n| 2 |  | 100% |")
    assert markdown(table.set_index("x")).startswith("| x | n | share |\n| --- | --- | --- |\n")


def test_an_interrupted_run_resumes_where_it_stopped(tmp_path):
    settings, calls = Settings(tmp_path, n_trials=3), []

    def experiment(settings, trial):
        calls.append(trial)
        if calls == [0, 1]:
            raise KeyboardInterrupt
        return [{"estimate": trial}]

    with pytest.raises(KeyboardInterrupt):
        runner.run({"toy": experiment}, settings, n_jobs=1)
    runner.run({"toy": experiment}, settings, n_jobs=1)
    assert calls == [0, 1, 1, 2]
    assert runner.collect(["toy"], settings)["estimate"].tolist() == [0, 1, 2]


def test_a_failure_is_counted_and_cannot_lead(monkeypatch):
    def refuse(self, method):
        raise ValueError("The program is infeasible")

    monkeypatch.setattr(methods.Logs, "evaluator", refuse)
    logs = methods.Logs(None, None, None, {})
    (failed,) = methods.evaluate(logs, ("published",), {"fixed": "a0"}, {"fixed": {"target": 0}})
    rows = [failed | {"trial": 0}]
    for method, trial, estimate in [("published", 1, 0), ("box", 0, 1), ("box", 1, 1)]:
        rows.append(failed | {"method": method, "status": "ok", "trial": trial})
        rows[-1]["estimate"] = estimate
    records = summary.with_measures(pd.DataFrame(rows).assign(experiment="linear"))
    assert "| box | **1.000** |\n| published | 0.000 (1 failed) |" in tables.TABLES["bias"](records)
    assert tables.statuses(records).splitlines()[::2] == [
        "| method | infeasible | results |",
        "| published | 1 | 2 |",
    ]


def test_intervals_are_students_and_ties_are_paired():
    assert summary.half_width(pd.Series([0.0, 2.0])) == pytest.approx(12.706, abs=1e-3)
    spread = np.arange(10.0)
    losses = {"best": spread, "behind": spread + 0.1, "tied": spread + np.tile([1.2, -1], 5)}
    assert summary.leaders(pd.DataFrame(losses)) == ["best", "tied"]


@pytest.mark.parametrize("seed", range(5))
def test_rewiring_changes_edges_but_not_the_contexts(seed):
    data = make_benchmark(10)
    graph = rewire(data.graph, data.roles, 0.5, np.random.default_rng(seed))
    assert nx.is_directed_acyclic_graph(graph)
    assert set(graph.edges) - set(data.graph.edges)
    assert not nx.descendants(graph, "action") & {"X0", "X1", "X2"}


def test_redrawn_logs_have_their_environments_true_values():
    data = make_benchmark(30_000, uncertain="all")
    sites = data.truth.sample_environments(3, random_state=1)
    logs = problems.redraw(data, sites, 2, np.random.default_rng(0))
    means = logs.y.groupby(logs.X["environment"]).mean()
    expected = [data.truth.value(None, site) for site in sites[:2]]
    np.testing.assert_allclose(means, [*expected, np.nan], atol=0.002)


@pytest.mark.parametrize("trait", [None, "poorest"])
def test_no_held_out_reward_reaches_the_training_logs(star, tmp_path, trait):
    logs, held_out = trials.split(Settings(tmp_path), "STAR", 0, trait=trait)
    shared = logs.X["schoolidk"].isin(held_out.X["schoolidk"])
    assert shared.any() == (trait is not None)
    assert logs.y.isna().equals(shared)


def test_a_trial_without_its_file_is_skipped_with_a_message(tmp_path, capsys):
    with pytest.raises(SystemExit, match="No trial has finished"):
        command.main(
            ["experiments", "--only", "stroke", "--data", str(tmp_path), "--cache", str(tmp_path)]
        )
    assert "Skipped stroke: stroke needs stroke_trial.csv.gz" in capsys.readouterr().out


@pytest.mark.slow
def test_a_partial_run_fills_a_copy_of_the_page(star, tmp_path, doc):
    before = report.TEMPLATE.read_text("utf-8")
    settings = plan.quick(Settings(tmp_path))
    runner.run({"STAR-poorest": plan.EXPERIMENTS["STAR-poorest"]}, settings, n_jobs=1)
    command.main(["experiments", "--report", "--cache", str(tmp_path)])
    written = (tmp_path / "report.md").read_text("utf-8")
    assert "| method | STAR, poorest |" in written
    assert "| base |" not in written
    assert report.TEMPLATE.read_text("utf-8") == before


def test_only_the_tables_of_finished_experiments_are_printed(tmp_path, capsys):
    cache = tmp_path / "cache"
    settings = Settings(cache)
    record = methods.record("hull", "ok", policy="fixed", estimate=1, target=3, sites=[3])
    done = [*tables.TRIALS, *tables.TARGETS]
    runner.run(dict.fromkeys(done, lambda *_: [record]), settings, n_jobs=1)
    runner.run({"uncertain-Y": lambda *_: [record]}, Settings(cache, n_trials=1), n_jobs=1)
    finished = runner.finished(plan.EXPERIMENTS, settings)
    assert finished == set(done)
    command.main(["experiments", "--report", "--cache", str(cache)])
    text = capsys.readouterr().out
    assert "| hull |" + " **-2.000** |" * 7 in text
    assert "\nbias:" not in text
    assert "\nregret:" not in text


def test_the_logged_combinations_minimum_equals_enumeration():
    truth = make_benchmark(
        10, variant="sine", uncertain=["X1", "Y"], n_environments=2, n_unlabelled=1
    ).truth
    values = [
        truth.value("a0", first | {key: x for key, x in second.items() if key.startswith("Y:")})
        for first in truth.environments
        for second in truth.environments[:2]
    ]
    assert hull.LoggedCombinations(truth, 2).worst_case("a0") == pytest.approx(min(values))
