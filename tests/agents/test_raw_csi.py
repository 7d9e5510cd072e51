"""Learners on the observation that `gym.make` gives."""

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, PPO

import agents
from agents.pretrained import RAW_CSI
from baselines import MWMaxLink, Optimal
from baselines.schemes import published_scheme
from relay_env import SCENARIOS, Config, compare, evaluate, scenario
from relay_env.scenarios import DISTRIBUTED
from tests.helpers import first_valid

NEED_MORE_THAN_CSI = {
    "OneWaySecrecy-v0": "features",
    "MWMaxLinkOverheard-v0": "features",
}


@pytest.mark.parametrize("env_id", SCENARIOS)
@pytest.mark.long
def test_a_pretrained_agent_acts_in_its_own_environment_or_gives_the_call_to_use(env_id):
    agent, plain = agents.load(env_id), gym.make_vec(env_id, 8)
    observation, _ = plain.reset(seed=0)
    if kind := NEED_MORE_THAN_CSI.get(env_id):
        with pytest.raises(ValueError, match=rf'gym.make\("{env_id}", observation="{kind}"\)'):
            agent(observation)
        return
    given = gym.make_vec(env_id, 8, observation=agent.observation)
    features, _ = given.reset(seed=0)
    for slot in range(40):
        np.testing.assert_array_equal(actions := agent(observation), agent(features))
        actions = first_valid(observation) if slot < 10 else actions  # so that some groups are late
        observation, features = plain.step(actions)[0], given.step(actions)[0]


@pytest.mark.long
def test_the_pretrained_csi_agent_nears_the_optimum():
    agent, config = agents.load("MWMaxLink-v0-csi"), Config()
    policies = {"agent": agent, "rule": MWMaxLink(config), "optimum": Optimal(config)}
    learned, *ends = compare(policies, config, 50_000, seed=11).values()
    assert learned.gap_closed(*ends).high > 0.99


@pytest.mark.parametrize("env_id", [each for each in SCENARIOS if each not in DISTRIBUTED])
@pytest.mark.long
def test_each_pretrained_csi_agent_had_the_same_budget_and_acts_in_its_environment(env_id):
    agent, env = agents.load(env_id + RAW_CSI), gym.make(env_id)
    assert agent.record.settings == agents.TrainSettings(agent="csi")
    assert agent.record.curve[-1][0] == 1_000_000
    observation, _ = env.reset(seed=0)
    for _ in range(20):
        observation, *_, info = env.step(agent(observation))
        assert not info["invalid_action"]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the intervals")
@pytest.mark.parametrize("env_id", [each for each in SCENARIOS if each not in DISTRIBUTED])
def test_each_pretrained_csi_agent_beats_the_published_scheme(env_id):
    policies = {"agent": agents.load(env_id + RAW_CSI)}
    policies["scheme"] = published_scheme(scenario(env_id))[1](env_id)
    learned, published = compare(policies, env_id, 30_000, 11, replicas=32).values()
    assert learned.reward.mean > published.reward.mean


@pytest.mark.parametrize("env_id", SCENARIOS)
def test_the_link_policy_takes_only_valid_actions_on_every_id(env_id):
    env = agents.make_vec_env(env_id, 4, seed=0)
    model = PPO(agents.LinkPolicy, env, n_steps=8, batch_size=32, n_epochs=1, seed=0).learn(32)
    observation = env.reset()
    for _ in range(20):
        observation, rewards, _, infos = env.step(model.predict(observation)[0])
        assert not any(info["invalid_action"] for info in infos) and np.abs(rewards).max() < 40


@pytest.mark.filterwarnings("ignore:unpickling", "ignore:what stood", "ignore:the intervals")
@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO, A2C])
def test_the_link_policy_needs_no_argument_and_survives_its_zip(algorithm, tmp_path):
    env = gym.make("MWMaxLink-v0", clusters=2, relays=3)
    model = algorithm(agents.LinkPolicy, env, n_steps=64, seed=0).learn(64)
    model.save(tmp_path / "model.zip")
    loaded = agents.load_zip(tmp_path / "model.zip")
    first, second = (evaluate(m, env, 100, replicas=4, warmup=10) for m in (model, loaded))
    assert first.reward == second.reward


def test_a_policy_on_the_wrong_observation_names_the_right_one():
    with pytest.raises(ValueError, match="MlpPolicy"):
        PPO(agents.LinkPolicy, gym.make("MWMaxLinkCompact-v1"))
    with pytest.raises(ValueError, match=r"agents\.LinkPolicy"):
        MaskablePPO(
            agents.SharedPolicy, gym.make("MWMaxLink-v0"), policy_kwargs={"config": Config()}
        )


def test_the_batch_of_a_compact_id_has_its_view():
    env, single = agents.make_vec_env("MWMaxLinkCompact-v1", 3, 0), gym.make("MWMaxLinkCompact-v1")
    assert (env.observation_space, env.action_space) == (
        single.observation_space,
        single.action_space,
    )
    env.reset()
    for _ in range(1000):  # always the best MA link, or the best BC link once no MA is valid
        observation, _, dones, infos = env.step(np.zeros(3, int))
        assert not any(info["invalid_action"] for info in infos)
    assert dones.all() and infos[0]["terminal_observation"].shape == observation[0].shape


@pytest.mark.long
def test_ppo_learns_to_beat_mw_max_link_and_its_curve_shows_both(capsys):
    env = agents.make_vec_env("MWMaxLink-v0")
    settings = {"n_steps": 32, "batch_size": 512, "n_epochs": 1, "gae_lambda": 0.6, "seed": 1}
    model = PPO(agents.LinkPolicy, env, lambda left: 1e-2 * left, **settings)
    model.learn(150_000, agents.LearningCurve(env, 150_000))
    assert "(MW-Max-Link: -1.1" in capsys.readouterr().err
    policies = {"PPO": model, "rule": MWMaxLink(env), "optimum": Optimal(env)}
    learned, *ends = compare(policies, env, 30_000, seed=11).values()
    assert learned.gap_closed(*ends).low > 0.5


@pytest.mark.long
@pytest.mark.parametrize("env_id", ["OneWayDirect-v0", "OneWaySecrecy-v0"])
def test_ppo_beats_the_published_scheme_of_another_system(env_id):
    settings = {"n_steps": 32, "batch_size": 512, "n_epochs": 1, "gae_lambda": 0.6}
    envs = agents.make_vec_env(env_id)
    model = PPO(agents.LinkPolicy, envs, lambda left: 1e-2 * left, seed=0, **settings)
    scheme = published_scheme(scenario(env_id))[1](env_id)
    learned, published = compare({"PPO": model.learn(300_000), "scheme": scheme}, env_id).values()
    assert learned.difference(published).low > 0
