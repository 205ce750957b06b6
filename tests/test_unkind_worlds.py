"""A small seeded part of the benchmark of unkind worlds, which every change must keep passing."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.unkind_worlds.trials import one_trial, summarise
from benchmarks.unkind_worlds.worlds import LOGGINGS, REWARDS, SITES, World


@pytest.mark.parametrize("reward", REWARDS)
def test_a_worlds_logs_have_its_true_effect(reward):
    world, effects = World(reward, "a few harmed", "2,000 rows", "random"), []
    for seed in range(40):
        means = world.draw_logs(seed)[0].groupby("arm")["y"].mean()
        effects.append(means["new"] - means["old"])
    error = np.std(effects) / np.sqrt(len(effects))
    assert np.mean(effects) == pytest.approx(world.true_effects().mean(), abs=3 * error)


@pytest.mark.slow
@pytest.mark.parametrize("reward", REWARDS)
def test_forecasts_are_unbiased_and_seldom_too_high(reward):
    worlds = [World(reward, sites, "uneven", logging) for sites in SITES for logging in LOGGINGS]
    trials = pd.DataFrame([one_trial(world, 100) for world in worlds])
    errors = summarise(trials)["error: ours"]
    assert abs(errors.mean()) < max(3 * errors.sem(), 0.02)
    # The share of one fit is 0 or 1 where sites are alike, so a dozen fits have an error of 0.07.
    assert (trials["below: ours"] * ~trials["warned"]).mean() < 0.15 + 2 * 0.07
