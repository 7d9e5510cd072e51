"""Learners on the observation that `gym.make` gives."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sb3_contrib import MaskablePPO
from scipy.special import logsumexp
from stable_baselines3 import A2C, PPO

import agents
from agents.csi.link_model import Probes
from agents.gram import gram_features
from agents.pretrained import RAW_CSI, pretrained_names
from baselines import MWMaxLink, Optimal
from baselines.schemes import published_scheme
from relay_env import SCENARIOS, Config, compare, evaluate, scenario
from tests.helpers import WITH_AN_AGENT, first_valid

NEED_MORE_THAN_CSI = {
    "OneWayDirect-v0": "full",
    "OneWaySecrecy-v0": "features",
    "OneWayAdaptiveRate-v0": "full",
    "MWMaxLinkDeadline-v0": "full",
    "MWMaxLinkOverheard-v0": "features",
}


@given(st.integers(1, 8), st.integers(1, 2), st.integers(1, 40), st.sampled_from([1.0, 3.0]))
def test_the_link_model_is_its_formula_in_torch_and_in_the_kernel(
    streams, users, count, temperature
):
    torch.manual_seed(count)
    model, rng = Probes(streams, 8), np.random.default_rng(count)
    channels = (rng.normal(size=(count, users, streams, streams, 2)) @ [1, 1j]).astype("c8")
    real, imaginary = model.probes.detach().numpy()
    strengths = (np.abs(channels @ (real + 1j * imaginary)) ** 2).sum(axis=2)
    wanted = temperature * logsumexp(-3 - strengths / temperature, axis=(1, 2))
    by_torch = model(gram_features(torch.view_as_real(torch.tensor(channels))), temperature)
    np.testing.assert_allclose(by_torch.detach(), wanted, atol=1e-4)
    np.testing.assert_allclose(model.frozen(temperature).log_errors(channels), wanted, atol=1e-4)


@pytest.mark.parametrize("env_id", WITH_AN_AGENT)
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


def test_the_pretrained_csi_agent_nears_the_optimum_and_never_reads_the_distance():
    agent, config = agents.load("MWMaxLink-v0-csi"), Config()
    policies = {"agent": agent, "rule": MWMaxLink(config), "optimum": Optimal(config)}
    learned, *ends = compare(policies, config, 50_000, seed=11).values()
    assert learned.gap_closed(*ends).high > 0.99
    observation, _ = gym.make_vec("MWMaxLink-v0", 64).reset(seed=0)
    blanked = observation | {"distance": np.zeros_like(observation["distance"])}
    np.testing.assert_array_equal(agent(blanked), agent(observation))


@pytest.mark.parametrize("name", [name for name in pretrained_names() if name.endswith(RAW_CSI)])
def test_each_pretrained_csi_agent_beats_mw_max_link(name):
    agent, env_id = agents.load(name), name.removesuffix(RAW_CSI)
    assert agent.record.settings == agents.TrainSettings(agent="csi")
    results = compare({"agent": agent, "rule": MWMaxLink(env_id)}, env_id, 8000, 11, replicas=16)
    assert results["agent"].difference(results["rule"]).low > 0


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
