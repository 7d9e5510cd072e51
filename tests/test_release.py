"""What was written against a release, or stored with it, still works."""

import csv
import json
import pickle
import shutil

import gymnasium as gym
import numpy as np
import pytest

import agents
import relay_env
from relay_bench.figures import report
from relay_bench.sweeps import sweep_file
from relay_env import Config, evaluate
from relay_env.stored.class_paths import CLASS_PATHS
from tests.helpers import SAMPLES, expects

RELEASE = SAMPLES / "release-0.1"
LATER = SAMPLES / "release-0.2"
LATEST = SAMPLES / "release-0.4"
CONFIG = Config(
    clusters=2, relays=3, delay_weight=1e-4, cluster_gain_db=(1, -1), observation="features"
)


@pytest.mark.parametrize("path", [*CLASS_PATHS, *agents.stored.CLASS_PATHS])
def test_a_pickle_finds_each_class_by_its_old_path(path):
    module, name = path.split(":")
    found = pickle.loads(f"c{module}\n{name}\n.".encode())
    assert found.__name__ == {"Method": "SeedGroup"}.get(name, name)


def test_a_pickled_config_gets_the_fields_added_since():
    config = pickle.loads((RELEASE / "config.pkl").read_bytes())
    assert config == CONFIG and hash(config) == hash(CONFIG)
    assert config.model_dump() == CONFIG.model_dump()


def test_a_pickled_result_keeps_its_figures():
    result = pickle.loads((RELEASE / "result.pkl").read_bytes())
    assert result.reward.mean == pytest.approx(-0.003843, rel=1e-3)
    assert tuple(result.figures()) == relay_env.FIGURES
    assert result.difference(result) == (0, 0, 0)


@expects("what stood between")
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


SCORES = json.loads((LATEST / "scores.json").read_text())
RUN = {"slots": 2000, "replicas": 8, "warmup": 100}  # as the scores were measured


@pytest.mark.filterwarnings("ignore:the intervals")
@pytest.mark.parametrize("name", [name for name in SCORES if name.startswith("agents/")])
def test_each_kind_of_agent_of_release_0_4_scores_as_it_did(name):
    agent = agents.load(LATEST / name)
    reward = evaluate(agent, agent.record.config, **RUN).reward
    assert reward.mean == pytest.approx(SCORES[name], rel=0.01)


@pytest.mark.filterwarnings("ignore:the intervals", "ignore:unpickling", "ignore:what stood")
@pytest.mark.parametrize("name", [name for name in SCORES if name.endswith(".zip")])
def test_each_zip_of_release_0_4_scores_as_it_did(name):
    small = Config(clusters=2, relays=3, delay_weight=1e-4)
    network = "MWMaxLinkCompact-v0" if name == "compact_v0.zip" else small
    reward = evaluate(agents.load_zip(LATEST / name), network, **RUN).reward
    assert reward.mean == pytest.approx(SCORES[name], rel=0.01)


def test_pickles_of_release_0_4_keep_their_fields_and_figures():
    config, result, comparison = (
        pickle.loads((LATEST / f"{name}.pkl").read_bytes())
        for name in ("config", "result", "comparison")
    )
    assert (config.deadline, config.late, config.value_of("Underlay.cap_db")) == (8, "keep", -1)
    assert result.config == config and result.reward.mean == SCORES["result.pkl"]
    assert result.difference(result) == (0, 0, 0) and "Underlay" in str(result)
    method = comparison["two seeds"]
    assert len(method.runs) == 2 and method.reward.mean == SCORES["comparison.pkl"]
    assert method.ber.unreliable and "two seeds" in str(comparison)


def test_a_sweep_folder_of_release_0_4_is_drawn_again_whole(tmp_path):
    def rows(folder):
        with open(folder / "results.csv", encoding="utf-8") as file:
            return list(csv.DictReader(file))

    report.write(copy := shutil.copytree(LATEST / "sweep", tmp_path / "sweep"))
    stored, drawn = rows(LATEST / "sweep"), rows(copy)
    assert len(stored) == 6
    assert [{name: row[name] for name in stored[0]} for row in drawn] == stored
    assert [agents.load(file).record.finished for file in copy.glob("agents/*")] == [True] * 2
    assert len(sweep_file.read(LATEST / "cap.toml").entries) == 6
