"""The experiments. Each is a function of the settings and the trial's number, which is its seed."""

from dataclasses import replace
from functools import partial

from ..harness.data import ARMS, missing
from . import hull, sensitivity, synthetic, trials
from .settings import Settings

_synthetic, _trial = synthetic.bias_and_regret, trials.held_out_sites

EXPERIMENTS = {
    "linear": _synthetic,
    "amount-0.25": partial(_synthetic, amount=0.25),
    "amount-0.5": partial(_synthetic, amount=0.5),
    "rows-500": partial(_synthetic, rows=500),
    "rows-20000": partial(_synthetic, rows=20_000),
    "uncertain-4": partial(_synthetic, uncertain=4),
    "uncertain-10": partial(_synthetic, uncertain=10),
    "voting": partial(_trial, name="voting"),
    "stroke": partial(_trial, name="stroke"),
    "STAR": partial(_trial, name="STAR"),
    "voting-2000": partial(_trial, name="voting", rows=2000),
    "voting-20000": partial(_trial, name="voting", rows=20_000),
    "uncertain-Y": partial(_synthetic, uncertain=["Y"]),
    "noisy": partial(_synthetic, variant="noisy"),
    "nonlinear": partial(_synthetic, variant="nonlinear"),
    "sine": partial(_synthetic, variant="sine"),
    "stroke-oldest": partial(_trial, name="stroke", trait="oldest"),
    "stroke-sickest": partial(_trial, name="stroke", trait="sickest"),
    "STAR-poorest": partial(_trial, name="STAR", trait="poorest"),
    "structure": sensitivity.on_synthetic,
    "voting-structure": sensitivity.on_voting,
    "noise": sensitivity.noise_family,
    "sigmoid": sensitivity.sigmoid,
    "hull-sine": partial(hull.on_synthetic, variant="sine", uncertain=["Y"]),
    "hull-nonlinear": partial(hull.on_synthetic, variant="nonlinear", uncertain=["X4", "Y"]),
}
# One experiment for each function, but for the one that needs the voting file.
QUICK = ("linear", "STAR", "structure", "noise", "sigmoid", "hull-sine")


def quick(settings: Settings) -> Settings:
    return replace(settings, n_trials=1, rows=600, n_sampled=20, time_limit=2)


def obstacle(experiment: str, settings: Settings) -> str | None:
    """Why an experiment cannot run here. Those on a real trial are named after it."""
    name = experiment.partition("-")[0]
    return missing(name, settings.data) if name in ARMS else None
