"""What was written against a release, or stored with it, still works."""

import importlib
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest

import agents
import relay_env
from relay_env import Config, evaluate
from tests.helpers import SAMPLES

RELEASE = SAMPLES / "release-0.1"
LATER = SAMPLES / "release-0.2"
NAMES = [
    line.split()
    for file in sorted(SAMPLES.glob("release-*/names.txt"))
    for line in file.read_text().splitlines()
]
CONFIG = Config(
    clusters=2, relays=3, delay_weight=1e-4, cluster_gain_db=(1, -1), observation="features"
)


@pytest.mark.parametrize("line", NAMES, ids=lambda line: line[0])
def test_each_public_name_imports_by_its_old_path(line):
    module, *names = line
    assert [name for name in names if not hasattr(importlib.import_module(module), name)] == []


def test_an_old_path_is_the_first_import_and_gives_the_very_same_table(python):
    code = """
from relay_env.rewards import REWARDS
import relay_env.kernels.slot, relay_env.receivers.linear, relay_env.network.slot
REWARDS["mine"] = REWARDS["pep"]
print(relay_env.Config(reward="mine").reward, relay_env.kernels.slot is relay_env.network.slot)
"""
    assert python(code).stdout == "mine True\n"


def test_a_pickled_config_gets_the_fields_added_since():
    config = pickle.loads((RELEASE / "config.pkl").read_bytes())
    assert config == CONFIG and hash(config) == hash(CONFIG)
    assert config.model_dump() == CONFIG.model_dump()


def test_a_pickled_result_keeps_its_figures():
    result = pickle.loads((RELEASE / "result.pkl").read_bytes())
    assert result.reward.mean == pytest.approx(-0.003843, rel=1e-3)
    assert tuple(result.figures()) == relay_env.FIGURES
    assert result.difference(result) == (0, 0, 0)


def test_a_zip_that_holds_a_config_scores_as_it_did():
    with pytest.warns(UserWarning, match="unpickling"):
        model = agents.load_zip(RELEASE / "shared_policy.zip")
    assert model.policy_kwargs["config"] == CONFIG
    assert evaluate(model, CONFIG, 2000, replicas=8).reward.mean == pytest.approx(
        -0.02971, rel=1e-3
    )


def test_pickles_of_release_0_2_keep_their_fields_and_figures():
    config, result = (pickle.loads((LATER / f"{n}.pkl").read_bytes()) for n in ("config", "result"))
    assert (config.deadline, config.power_levels_db, config.mechanisms) == (8, (0, 3), ())
    assert (result.reward.mean, result.throughput.mean) == pytest.approx((-0.004366, 1.014), 1e-3)
    assert result.difference(result, "throughput") == (0, 0, 0) and "outage" in str(result)
    assert np.isnan(result.record()["latency"])


@pytest.mark.parametrize(
    ("env_id", "steps"), json.loads((LATER / "compact.json").read_text()).items()
)
def test_a_released_compact_twin_plays_as_it_did(env_id, steps):
    env, rng = gym.make(env_id), np.random.default_rng(0)
    env.reset(seed=0)
    for link, reward, digest in steps:
        observation, earned, _, _, info = env.step(rng.integers(env.action_space.n))
        found = info["link"], earned, observation @ np.cos(np.arange(len(observation)))
        assert found == pytest.approx((link, reward, digest), abs=1e-3)
