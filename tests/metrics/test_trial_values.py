"""In a randomised trial, a constant policy's value is close to the mean of its arm."""

import warnings

import pytest

from sklearn_semrobust.metrics import policy_value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trial", "arm", "method"),
    [
        ("star", "small", "snipw"),
        ("star", "small", "dr"),
        ("stroke", "Y", "ipw"),
        ("stroke", "Y", "dr"),
        ("voting", "Neighbors", "snipw"),
    ],
)
def test_an_arm_of_a_trial(request, trial, arm, method):
    data = request.getfixturevalue(trial)
    roles = {role: data.roles[role] for role in ("action", "environment")}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The policy matches no logged action")
        result = policy_value(arm, data.X, data.y, **roles, method=method)
    rewards = data.y[data.X[roles["action"]] == arm]
    assert result.value == pytest.approx(rewards.mean(), abs=2 * rewards.sem())
    assert result.std_error == pytest.approx(rewards.sem(), rel=0.2)
    assert result.by_environment.notna().all().all()
