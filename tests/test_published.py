"""Results that take hours still hold: what they were measured on has not changed.

The samples come from the commits at which the docs' tables were measured. If a test here fails,
run that table's benchmark again.
"""

import json

import gymnasium as gym
import numpy as np
import pytest

from benchmarks.slow_systems import SYSTEMS
from relay_env import evaluate
from tests.helpers import ROOT, SAMPLES

PUBLISHED = json.loads((SAMPLES / "published.json").read_text(encoding="utf-8"))
DELAY = "MWMaxLinkDelayCompact-v1"
BATTERY = {"packets": "ideal", "reward": "goodput", "idle": True, "snr_db": 5}
VIEWS = {  # those of benchmarks/stock_learners.py and benchmarks/stock_on_tasks.py
    "default": (DELAY, {}),
    "small": (DELAY, {"clusters": 3, "relays": 4}),
    "narrow": (DELAY, {"clusters": 5, "relays": 2}),
    "large": (DELAY, {"clusters": 10, "relays": 20}),
    "0 dB": (DELAY, {"snr_db": 0}),
    "3 dB": (DELAY, {"snr_db": 3}),
    "10 dB": (DELAY, {"snr_db": 10}),
    "traffic": ("MWMaxLinkTrafficCompact-v0", {}),
    "on time": ("OneWayOnTimeCompact-v0", {}),
    "overheard": ("MWMaxLinkOverheardCompact-v0", {}),
    "battery": (
        "OneWayMaxLinkCompact-v1",
        BATTERY | {"mechanisms": "battery:Battery(harvest=0.15)"},
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", VIEWS)
def test_standard_learners_meet_the_views_that_their_scores_were_measured_on(name, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    env_id, fields = VIEWS[name]
    env, rng, steps = gym.make(env_id, **fields), np.random.default_rng(0), []
    env.reset(seed=0)
    for _ in range(200):
        observation, reward, _, _, info = env.step(rng.integers(env.action_space.n))
        steps.append([observation @ np.cos(np.arange(len(observation))), reward, info["link"]])
    digests = [*np.abs(steps).mean(axis=0), *np.sin(np.arange(200)) @ np.array(steps) / 200]
    assert digests == pytest.approx(PUBLISHED["views"][name], abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("name", PUBLISHED["slow systems"])
def test_a_slow_system_gets_the_interval_whose_coverage_was_counted(name):
    policy, metric, _ = SYSTEMS[name]
    result = evaluate(policy, policy.config, seed=0)
    found = [*getattr(result, metric), result.warmup, result.slots]
    assert found == pytest.approx(PUBLISHED["slow systems"][name], rel=1e-3)
