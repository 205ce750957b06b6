"""What is public has to be kept, so each addition to these tables is a decision."""

import importlib
import inspect
import pkgutil

import pytest

import sklearn_semrobust

ROLES = "graph action environment outcome categorical"
LOGS = "sample_weight action environment propensity cluster trials y_std time"
SOLVING = "method solver solver_options subsample breakpoints time_limit"
LEARNER = f"{ROLES} propensity cluster trials y_std"
EVALUATOR = f"{LEARNER} policy risk"
OFF_POLICY = (
    "action environment propensity cluster trials y_std contexts costs method outcome_model "
    "propensity_model"
)

# Each module's exports, with their parameters in order.
PARAMETERS = {
    "": {
        "CompactPolicy": "export",
        "Forecast": "mean std draws",
        "ModelMismatchWarning": None,
        "SEMBoundEstimator": "graph action environment time outcome categorical families "
        "propensity cluster trials y_std costs eligible uncertain percentile center pooling "
        "known_bounds value_ranges uncertainty_set target confounding mechanisms n_jobs "
        "random_state memory progress",
        "SEMRobustEvaluator": f"bounds policy {SOLVING} risk random_state progress",
        "SEMRobustPolicy": "bounds features guardrails capacity max_depth reference exploration "
        f"{SOLVING} random_state progress",
        "ShiftSelector": f"{ROLES} cluster trials y_std alpha correction test reference keep "
        "n_jobs progress",
        "WorstCase": "value lower_bound exact nominal mechanisms environments attribution "
        "graph bias",
        "WorstCaseInterval": "value low high std_error confidence_level resampled",
        "backtest": f"evaluator X y policy reference cv {LOGS} n_jobs progress",
        "bootstrap_worst_case": "estimator X y policy reference n_resamples confidence_level "
        f"{LOGS} n_jobs random_state progress",
        "sweep_percentiles": f"estimator X y percentiles policies reference {LOGS} n_jobs progress",
    },
    "baselines": {
        "DROEvaluator": f"{EVALUATOR} radius",
        "DROPolicy": f"{LEARNER} radius",
        "Estimate": "value nominal",
        "FactoredDROEvaluator": f"{EVALUATOR} context_radius reward_radius",
        "FactoredDROPolicy": f"{LEARNER} context_radius reward_radius",
        "MetaAnalysisEvaluator": f"{EVALUATOR} percentile",
        "NominalEvaluator": EVALUATOR,
        "NominalPolicy": LEARNER,
        "TaylorEvaluator": f"{EVALUATOR} uncertain uncertainty_set n_jobs",
        "WorstEnvironmentEvaluator": EVALUATOR,
        "WorstEnvironmentPolicy": LEARNER,
    },
    "datasets": {
        "load_star": "dropna",
        "load_stroke": "path action environment mediators dropna propensity",
        "load_voting": "path costs city_split propensity",
        "make_benchmark": "n_samples variant uncertain amount n_environments n_unlabelled "
        "propensity random_state",
    },
    "interop": {
        "bounds_from_models": "models action graph variables center",
        "complete_graph": "X y required forbidden tiers action environment outcome categorical "
        "cluster randomized alpha test max_graphs",
        "to_gcm": "estimator worst_case policy",
    },
    "metrics": {
        "PolicyValue": "value std_error effective_rows n_rows by_environment",
        "make_policy_scorer": f"aggregate {OFF_POLICY} random_state",
        "policy_value": f"policy X y reference {OFF_POLICY} sample_weight random_state",
    },
    "plots": {
        "AttributionDisplay": "worst_case value_label",
        "BacktestDisplay": "table",
        "BoundsDisplay": "bounds estimates",
        "ForestDisplay": "table forecast level value_label groups group_forecasts chronological "
        "max_names",
        "TimelineDisplay": "table forecasts level bands value_label title",
        "GraphDisplay": "graph shifted action outcome",
        "PercentileDisplay": "table",
        "PilotDisplay": "table",
    },
}
# Methods and properties, by the first of these endings that a class's name has.
MEMBERS = {
    "SEMBoundEstimator": "fit partial_fit predict predict_interval score diagnostics_ effects_ "
    "models_ confounding_",
    "SEMRobustEvaluator": "fit partial_fit evaluate explain forecast compare pilot_value predict "
    "score",
    "MetaAnalysisEvaluator": "fit evaluate forecast score",
    "PolicyValue": "interval",
    "Forecast": "quantile interval probability_below",
    "SEMRobustPolicy": "fit partial_fit predict predict_proba predict_value explain score compact",
    "CompactPolicy": "predict predict_proba to_json from_json from_estimator to_sql",
    "ShiftSelector": "fit transform get_support get_feature_names_out",
    "Evaluator": "fit evaluate score",
    "Policy": "fit predict predict_proba score",
    "Display": "from_estimator plot",
    "": "",
}


def module_of(name):
    return importlib.import_module(f"sklearn_semrobust.{name}".rstrip("."))


def public(names):
    return {name for name in names if not name.startswith("_")}


def test_no_other_module_looks_public():
    found = pkgutil.walk_packages(sklearn_semrobust.__path__, "sklearn_semrobust.")
    paths = {module.name.partition(".")[2] for module in found if "._" not in module.name}
    assert paths == PARAMETERS.keys() - {""}


@pytest.mark.parametrize("path", PARAMETERS)
def test_a_module_shows_its_exports_and_nothing_else(path):
    module = module_of(path)
    assert sorted(module.__all__) == sorted(PARAMETERS[path])
    assert public(vars(module)) - PARAMETERS.keys() == set(module.__all__)


@pytest.mark.parametrize("path", PARAMETERS)
def test_exports_have_these_parameters_and_members(path):
    for name, parameters in PARAMETERS[path].items():
        export = getattr(module_of(path), name)
        if parameters is None:
            assert issubclass(export, UserWarning)
            continue
        assert list(inspect.signature(export).parameters) == parameters.split(), name
        if isinstance(export, type):
            ours = [base for base in export.__mro__ if "semrobust" in base.__module__]
            members = public(member for base in ours for member in vars(base))
            members -= {f"set_{it}_request" for it in ("fit", "partial_fit", "predict", "score")}
            expected = next(MEMBERS[ending] for ending in MEMBERS if name.endswith(ending))
            assert members - set(parameters.split()) == set(expected.split()), name
