import gymnasium as gym
import numpy as np
import pytest

from relay_env import SCENARIOS, RelayVectorEnv
from tests.helpers import assert_same, long, random_valid


@pytest.mark.parametrize("env_id", SCENARIOS)
def test_the_native_batch_equals_single_environments_across_resets(env_id):
    native = gym.make_vec(env_id, 3, max_episode_steps=9)
    looped = gym.make_vec(env_id, 3, "sync", max_episode_steps=9)
    assert isinstance(native, RelayVectorEnv)
    (observation, _), rng = native.reset(seed=7), np.random.default_rng(0)
    assert_same(observation, looped.reset(seed=7)[0])
    for _ in range(25):
        np.testing.assert_array_equal(native.action_masks(), observation["action_mask"])
        actions = random_valid(rng, observation)
        (observation, *flags, info), (expected, *other_flags, other_info) = (
            native.step(actions),
            looped.step(actions),
        )
        assert_same(observation, expected)
        assert_same(info, other_info)
        np.testing.assert_array_equal(flags, other_flags)


def test_threads_change_nothing():
    envs = [RelayVectorEnv(200, threads=n, csi_beta=0.5, observation="features") for n in (1, 3)]
    observation, rng = [env.reset(seed=0)[0] for env in envs][0], np.random.default_rng(0)  # noqa: RUF015
    for _ in range(10):
        actions = random_valid(rng, observation)
        (observation, reward, *_), (other, other_reward, *_) = (env.step(actions) for env in envs)
        assert_same(observation, other)
        np.testing.assert_array_equal(reward, other_reward)


@pytest.mark.parametrize("actions", [[0, 100], [0, -1], [0], [0.0, 1.0], [[0], [1]]], ids=str)
def test_one_bad_action_leaves_every_row_as_it_was(actions):
    env, twin = RelayVectorEnv(2), RelayVectorEnv(2)
    env.reset(seed=0), twin.reset(seed=[0, 1])
    with pytest.raises(ValueError, match="action"):
        env.step(actions)
    assert_same(env.step([1, 2])[0], twin.step([1, 2])[0])


PROCESSES = """
import functools, gymnasium as gym, numpy as np, relay_env
from stable_baselines3.common.vec_env import SubprocVecEnv

def make():
    gym.make_vec("MWMaxLink-v0", 200, threads=2).reset(seed=0)  # the child uses the thread pool too
    return gym.make("MWMaxLink-v0", initial_fill=0)

if __name__ == "__main__":
    make()
    native = gym.make_vec("MWMaxLink-v0", 2, initial_fill=0)
    native.reset(seed=5)
    expected = native.step([0, 10])[0]
    envs = gym.vector.AsyncVectorEnv([make] * 2, context=METHOD)
    envs.reset(seed=5)
    assert (envs.step(np.array([0, 10]))[0]["csi_ma"] == expected["csi_ma"]).all()
    assert (np.array(envs.call("action_masks")) == expected["action_mask"]).all()
    envs.close()
    envs = SubprocVecEnv([make] * 2, METHOD)
    envs.seed(5), envs.reset()
    assert (envs.step(np.array([0, 10]))[0]["csi_ma"] == expected["csi_ma"]).all()
    assert (np.array(envs.env_method("action_masks")) == expected["action_mask"]).all()
    envs.close()
    print("same")
"""


@pytest.mark.parametrize("method", ["fork", long("spawn")])
@pytest.mark.long
def test_worker_processes_match_after_the_parent_has_run_kernels(python, method):
    assert python(PROCESSES.replace("METHOD", repr(method))).stdout == "same\n"
