import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy as masked_evaluate_policy
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import agents
from baselines import TWMaxLink
from relay_env import Config, evaluate
from tests.helpers import expects, first_valid

SMALL = {
    PPO: {"n_steps": 64},
    MaskablePPO: {"n_steps": 64},
    DQN: {"buffer_size": 200, "learning_starts": 20},
}


@expects("of the actions were masked", "the intervals of", "what stood between")
@pytest.mark.parametrize("algorithm", SMALL)
def test_stock_algorithms_train_on_the_environment_as_it_comes(algorithm, tmp_path):
    model = algorithm("MultiInputPolicy", gym.make("MWMaxLink-v0"), seed=0, **SMALL[algorithm])
    before = torch.nn.utils.parameters_to_vector(model.policy.parameters()).clone()
    model.learn(128).save(tmp_path / "model.zip")
    assert (before != torch.nn.utils.parameters_to_vector(model.policy.parameters())).any()

    with pytest.warns(UserWarning, match="unpickling"):
        loaded = agents.load_zip(tmp_path / "model.zip")
    config = Config(observation="features")  # evaluate gives a model the kind that it needs
    first, second = (
        evaluate(policy, config, 100, replicas=4, warmup=10) for policy in (model, loaded)
    )
    assert first.reward == second.reward
    assert first.invalid_share.mean == 0 or algorithm is not MaskablePPO
    with pytest.raises(ValueError, match="does not fit this network"):
        evaluate(model, Config(relays=3))


def test_the_vec_env_truncates_with_the_terminal_observation_and_fresh_masks():
    env = agents.RelayVecEnv(Config(clusters=1, relays=1, initial_fill=0), 3, seed=0)
    observation, total = env.reset(), 0
    for slot in range(1000):
        np.testing.assert_array_equal(get_action_masks(env), observation["action_mask"])
        observation, rewards, dones, infos = env.step(first_valid(observation))
        total += rewards
        assert (dones == (slot == 999)).all()
    for info, earned in zip(infos, total, strict=True):
        assert info["TimeLimit.truncated"] and info["episode"] == {
            "r": pytest.approx(earned, rel=1e-4),
            "l": 1000,
            "t": pytest.approx(infos[0]["episode"]["t"]),
        }
        assert info["terminal_observation"]["buffer"] == pytest.approx(2 / 3)
    assert not observation["buffer"].any()
    assert get_action_masks(env).tolist() == [[True, False]] * 3


def test_the_shared_policy_works_in_maskable_ppo_and_its_zip(tmp_path):
    env = gym.make("MWMaxLink-v0", observation="features")
    keywords = {"config": env.unwrapped.config}
    model = MaskablePPO(agents.SharedPolicy, env, n_steps=64, policy_kwargs=keywords, seed=0).learn(
        64
    )
    model.save(tmp_path / "model.zip")
    observation, _ = env.reset(seed=0)
    assert MaskablePPO.load(tmp_path / "model.zip").predict(
        observation, deterministic=True
    ) == model.predict(observation, deterministic=True)


@pytest.mark.parametrize("policy", [TWMaxLink(Config()), "MWMaxLink-v0"], ids=["rule", "agent"])
def test_our_policies_run_in_the_masked_evaluate_policy(policy):
    policy = agents.load(policy) if isinstance(policy, str) else policy
    returns = []
    for run in (masked_evaluate_policy, evaluate_policy):
        env = Monitor(gym.make("MWMaxLink-v0", observation="features", max_episode_steps=30))
        env.reset(seed=0)
        returns.append(run(policy, env, 2)[0])
    assert returns[0] == returns[1]


def test_the_shared_q_policy_survives_save_and_load(tmp_path):
    env = gym.make("MWMaxLink-v0", observation="features")
    options = {"buffer_size": 9, "policy_kwargs": {"config": env.unwrapped.config, "width": 4}}
    policy = agents.MaskedDQN(agents.SharedQPolicy, env, **options).policy
    policy.save(tmp_path / "policy")
    loaded = agents.SharedQPolicy.load(tmp_path / "policy")
    torch.testing.assert_close(loaded.state_dict(), policy.state_dict())


def test_the_shared_policy_makes_its_tensors_on_the_models_device():
    env = gym.make("MWMaxLinkDeadline-v0", observation="features")
    spaces = env.observation_space, env.action_space
    policy = agents.SharedPolicy(*spaces, lambda _: 0, config=env.unwrapped.config).to("meta")
    observation, _ = env.reset(seed=0)
    outputs = policy(policy.obs_to_tensor(observation)[0], action_masks=observation["action_mask"])
    assert {output.device.type for output in outputs} == {"meta"}
