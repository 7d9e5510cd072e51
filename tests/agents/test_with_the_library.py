"""Our policies and our VecEnv among the tools and the defaults of Stable-Baselines3 and torch."""

import csv
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

import agents
import baselines
from agents.training import validate
from relay_env import Config, evaluate
from tests.agents.test_training import train, weights
from tests.helpers import SAMPLES, expects, first_valid

SMALL = Config(clusters=2, relays=3)
BRIEF = {"n_steps": 16, "batch_size": 32, "n_epochs": 1, "seed": 0}


@expects("already wrapped with a `Monitor`")
def test_a_monitor_logs_the_documented_keys_and_the_sum_of_fixed_rewards():
    env = VecMonitor(agents.make_vec_env(SMALL, 2, seed=0), info_keywords=("link_error", "mode"))
    observation, rewards, bit_errors = env.reset(), [], 0
    for _ in range(1000):
        observation, (scaled, _), _, (info, _) = env.step(first_valid(observation))
        rewards.append((info["physical_reward"], scaled))
        bit_errors += info["bit_errors"]
    _, scaled = np.array(sorted(rewards)).T
    assert (np.diff(scaled) >= 0).all()  # one fixed, rising map
    assert info["episode"]["r"] == pytest.approx(scaled.sum(), rel=1e-4) and bit_errors > 0
    assert info.keys() >= gym.make("MWMaxLink-v0").reset()[1].keys()


def test_the_vec_envs_rewards_average_zero_under_mw_max_link():
    env, policy = agents.make_vec_env("MWMaxLink-v0", 64, seed=0), baselines.MWMaxLink(Config())
    observation, rewards = env.reset(), []
    for _ in range(200):
        observation, reward, _, _ = env.step(policy(observation))
        rewards.append(reward)
    assert abs(np.mean(rewards)) < 4 * np.std(rewards) * np.sqrt(2 / np.size(rewards))


def test_the_vec_env_of_a_compact_id_has_that_views_info():
    env = agents.make_vec_env("MWMaxLinkCompact-v1", 2, seed=0)
    env.reset()
    assert (
        env.step(np.zeros(2, int))[3][0].keys() >= gym.make("MWMaxLinkCompact-v1").reset()[1].keys()
    )


def test_the_vec_env_keeps_an_ids_own_mechanisms():
    env = agents.make_vec_env("OneWayUnderlay-v0", 2, mechanisms="Eavesdropper")
    assert {"power_share", "eavesdropper_rate"} <= env.observation_space.keys()


@pytest.mark.filterwarnings("ignore:the intervals")
@pytest.mark.long
def test_every_score_of_a_learning_curve_reaches_the_log(tmp_path):
    model = PPO(agents.LinkPolicy, agents.make_vec_env(SMALL, 4), **BRIEF)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(128, callback := agents.LearningCurve(SMALL, 24, 0, slots=200, replicas=2))
    model.logger.close()
    with open(tmp_path / "progress.csv") as file:
        logged = [row["validation/reward"] for row in csv.DictReader(file)]
    assert [float(each) for each in logged if each] == [point[1] for point in callback.curve]
    assert callback.curve[-1][1] == validate(model, SMALL, slots=200, replicas=2).mean


@pytest.mark.parametrize("option", [{"net_arch": [256]}, {"activation_fn": torch.nn.ReLU}], ids=str)
def test_an_option_for_layers_that_a_policy_lacks_is_refused(option):
    features = SMALL.replace(observation="features")
    for algorithm, policy, own in (
        (PPO, agents.LinkPolicy, {}),
        (MaskablePPO, agents.SharedPolicy, {"config": features}),
        (agents.MaskedDQN, agents.SharedQPolicy, {"config": features}),
    ):
        with pytest.raises(ValueError, match=f"takes no {next(iter(option))}"):
            algorithm(policy, agents.make_vec_env(features, 2), policy_kwargs=own | option)


def test_a_zip_of_release_0_4_opens_with_such_an_option():
    options = {"width": 8, "probes": 8, "net_arch": [256]}
    model = PPO.load(
        SAMPLES / "release-0.4/link_policy.zip", custom_objects={"policy_kwargs": options}
    )
    assert model.policy.network.actor.first.out_features == 8


def test_a_policy_saved_alone_loads_again(tmp_path):
    model = PPO(agents.LinkPolicy, agents.make_vec_env(SMALL, 2), policy_kwargs={"width": 5})
    model.policy.save(tmp_path / "policy.pt")
    assert agents.LinkPolicy.load(tmp_path / "policy.pt").network.actor.first.out_features == 5


def test_normalised_observations_are_refused():
    env = VecNormalize(agents.make_vec_env(SMALL, 4), norm_obs_keys=["distance"])
    with pytest.raises(ValueError, match="norm_obs=False"):
        PPO(agents.LinkPolicy, env, **BRIEF).learn(64)


def test_no_training_ends_quietly_on_nan(tmp_path, monkeypatch):
    env = gym.wrappers.TransformReward(gym.make("MWMaxLink-v0", config=SMALL), lambda _: np.nan)
    with pytest.raises(ValueError, match="not finite"):
        PPO(agents.LinkPolicy, env, **BRIEF | {"batch_size": 16}).learn(16)

    def diverge(learner, *_):
        torch.nn.init.constant_(next(learner.policy.parameters()), np.nan)

    monkeypatch.setattr("agents.training.Learner.learn_stage", diverge)
    with pytest.raises(ValueError, match="not finite"):
        train(tmp_path)
    assert not (tmp_path / "agent.safetensors").exists()


@pytest.mark.parametrize("env_id", ["MWMaxLinkTraffic-v0", "OneWayDirect-v0", "OneWayMaxLink-v0"])
def test_link_policy_computes_on_its_own_device(env_id):
    env = gym.make(env_id, antennas=2)
    policy = agents.LinkPolicy(env.observation_space, env.action_space, lambda _: 1e-3).to("meta")
    batch = {key: torch.tensor(value[None], device="meta") for key, value in env.reset()[0].items()}
    assert policy(batch)[1].is_meta


@pytest.fixture(params=["float64", "meta", "no_grad"])
def other_default(request):
    """A context with another of torch's defaults."""
    if request.param != "float64":
        return torch.no_grad if request.param == "no_grad" else lambda: torch.device("meta")
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    return lambda: torch.set_default_dtype(torch.float64) or torch.enable_grad()


@pytest.mark.filterwarnings("ignore:the intervals")
def test_agents_act_and_train_alike_under_torchs_other_defaults(other_default, tmp_path):
    def work(folder):
        files = sorted((SAMPLES / "release-0.4/agents").iterdir())
        loaded = [agents.load(file) for file in files]
        run = {"slots": 40, "replicas": 2, "warmup": 0, "deterministic": False}
        train(folder)
        return [evaluate(agent, agent.record.config, **run).reward.mean for agent in loaded]

    usual = work(tmp_path / "usual")
    with other_default():
        assert work(tmp_path / "other") == usual
    assert weights(tmp_path / "other").equal(weights(tmp_path / "usual"))


@pytest.mark.filterwarnings("ignore:the intervals", "ignore:unpickling")
def test_a_gpus_generator_is_left_as_it_was(tmp_path):
    gpu = {"state": 12345}
    fakes = {
        "is_initialized": lambda: True,
        "manual_seed_all": lambda seed: gpu.update(state=seed),
        "get_rng_state_all": lambda: gpu["state"],
        "set_rng_state_all": lambda state: gpu.update(state=state),
    }
    with mock.patch.multiple(torch.cuda, **fakes):
        evaluate(first_valid, SMALL, 20, replicas=2, warmup=0, deterministic=False)
        agents.load_zip(SAMPLES / "release-0.4/link_policy.zip")
    assert gpu["state"] == 12345
