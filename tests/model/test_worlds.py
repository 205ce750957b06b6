"""Draw i is the same world in every forecast of one fit."""

import numpy as np
import pytest
from drawn_sites import fitted, layout, two_arms


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("environment", [None, 3])
def test_draws_subtract_and_mix_as_the_policies_do(binary, environment):
    X, y, _ = two_arms()
    evaluator = fitted(X, y > 0 if binary else y)
    old, new, gain, mixed = (
        evaluator.forecast(policy, reference=reference, environment=environment)
        for policy, reference in (
            ("a", None),
            ("b", None),
            ("b", "a"),
            ({"a": 0.3, "b": 0.7}, None),
        )
    )
    np.testing.assert_allclose(new.draws - old.draws, gain.draws, atol=1e-9)
    np.testing.assert_allclose(0.3 * old.draws + 0.7 * new.draws, mixed.draws, atol=1e-9)
    levels = [0.1, 0.5, 0.9]
    np.testing.assert_allclose(
        np.quantile(gain.draws, levels), gain.quantile(levels), atol=0.07 * gain.std
    )


@pytest.mark.parametrize("lift", [0.0, 1.0])
def test_the_mean_over_all_logged_sites_has_the_error_of_all_their_rows(lift):
    """Where sites differ, their errors are their own. Where they do not, they share the mean's."""
    X, y, _ = two_arms(20, 200, lift=lift)
    evaluator = fitted(X, y)
    draws = [evaluator.forecast("b", reference="a", environment=it).draws for it in range(20)]
    assert np.mean(draws, axis=0).std() == pytest.approx(np.sqrt(4 / len(X)), rel=0.15)
    assert abs(np.corrcoef(draws)[0, 1]) < 0.1 or not lift


def test_a_new_site_shares_the_error_of_the_mean_with_the_logged_ones():
    rng, _, X = layout(10, 100)
    evaluator = fitted(X, rng.normal(size=len(X)), uncertain=[])
    new, logged = (evaluator.forecast("b", environment=it).draws for it in (None, 0))
    np.testing.assert_allclose(new, logged, atol=1e-9)
