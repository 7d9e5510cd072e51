"""Stable-Baselines3 under a wrapper and `VecNormalize`, scored as it was trained.

`python examples/stock_ppo.py [STEPS]`
"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import relay_env


def wrap(env):
    return gym.wrappers.FrameStackObservation(env, 2)


env_id, steps = "MWMaxLinkFadingCompact-v1", int(sys.argv[1]) if sys.argv[1:] else 100_000
env = VecNormalize(make_vec_env(lambda: wrap(gym.make(env_id)), n_envs=4))
model = PPO("MlpPolicy", env, n_steps=256, seed=0).learn(steps)
result = relay_env.evaluate(model, relay_env.scenario(env_id), 4000, replicas=8, wrap=wrap)
print("BER", result.ber)
