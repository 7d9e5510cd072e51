"""Training that changes its network, its environment or its callback's run on the way."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import agents
from relay_env import Config, evaluate, scenario
from tests.helpers import expects

ID, SMALL = "MWMaxLinkDelayCompact-v1", {"clusters": 2, "relays": 3}
BRIEF = {"slots": 400, "replicas": 4, "warmup": 10}


@pytest.mark.parametrize("env_id", [ID, "MWMaxLinkDelay-v0"])
def test_an_assigned_config_holds_from_the_next_reset(env_id):
    env, before, after = gym.make(env_id), gym.make(env_id), gym.make(env_id, snr_db=0)
    env.reset(seed=0), before.reset(seed=0)
    env.set_wrapper_attr("config", scenario(env_id, snr_db=0))
    assert env.step(0)[1:] == before.step(0)[1:]
    env.reset(seed=0, options={"snr_db": 0}), after.reset(seed=0)
    assert env.step(0)[1:] == after.step(0)[1:]
    with pytest.raises(ValueError, match="config would change the spaces"):
        env.unwrapped.config = scenario(env_id, clusters=2)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_a_batch_takes_it_up_at_its_own_autoreset(mode):
    options = {"max_episode_steps": 2, "autoreset_mode": mode}
    changed, wanted = gym.make_vec(ID, 2, **options), gym.make_vec(ID, 2, snr_db=0, **options)
    changed.reset(seed=0), wanted.reset(seed=0)
    changed.config = wanted.config
    errors = [[e.step(np.zeros(2, int))[1].tolist() for e in (changed, wanted)] for _ in range(5)]
    assert errors[0][0] != errors[0][1] and errors[-1][0] == errors[-1][1] != [0, 0]


def test_the_last_options_of_a_vec_env_hold_and_may_be_a_list_or_a_config():
    env = agents.RelayVecEnv(Config(**SMALL), 2, 0)
    env.set_options({"snr_db": 0}), env.set_options({"snr_db": 5}), env.reset()
    assert env.simulator.config.snr_db == 5
    env.set_options([{"snr_db": 1}] * 2), env.reset()
    assert env.simulator.config.snr_db == 1
    env.set_attr("config", Config(snr_db=2, **SMALL)), env.reset()
    assert env.simulator.config.snr_db == 2
    with pytest.raises(ValueError, match="equal dicts"):
        env.set_options([{"snr_db": 1}, {"snr_db": 2}])


@pytest.mark.parametrize("restart", [True, False])
def test_a_learning_curve_goes_on_over_calls_of_learn(restart):
    model = PPO("MlpPolicy", gym.make(ID, **SMALL), n_steps=64, n_epochs=1, seed=0)
    callback = agents.LearningCurve(model.env, 64, verbose=0, **BRIEF)
    for _ in range(2):
        model.learn(128, callback, reset_num_timesteps=restart)
    assert [point[0] for point in callback.curve] == [64, 128, 192, 256]


@expects("what stood between")
def test_a_model_is_scored_in_the_view_that_it_last_learned_in():
    first, second = gym.make(ID, scales={"snr_db": 10}, **SMALL), gym.make(ID, **SMALL)
    model = PPO("MlpPolicy", first, n_steps=256, seed=0).learn(256)
    with torch.no_grad():  # so that its choice depends on what it sees
        model.policy.action_net.weight.normal_()

    def scores():
        views = None, first.unwrapped.view, second.unwrapped.view
        return [evaluate(model, second, compact=view, **BRIEF).reward for view in views]

    model.set_env(second)
    found, old, new = scores()
    assert found == old != new
    model.learn(256)
    found, old, new = scores()
    assert found == new != old


@expects("unpickling", "what stood between")
def test_a_normaliser_of_rewards_alone_loads_with_its_zip(tmp_path):
    env = VecNormalize(make_vec_env(ID, 2, seed=0, env_kwargs=SMALL), norm_obs=False)
    model = PPO("MlpPolicy", env, n_steps=32, seed=0).learn(64)
    model.save(tmp_path / "model.zip"), env.save(tmp_path / "statistics.pkl")
    loaded = agents.load_zip(tmp_path / "model.zip", tmp_path / "statistics.pkl")
    assert evaluate(loaded, env, **BRIEF).reward == evaluate(model, env, **BRIEF).reward
