"""Stable-Baselines3 as it comes, on `gym.make`. `relay-bench train` learns far better."""

import gymnasium as gym
from sb3_contrib import MaskablePPO

import relay_env

env = gym.make("MWMaxLink-v0", clusters=2, relays=3, observation="features")
model = MaskablePPO("MultiInputPolicy", env, n_steps=512, seed=0).learn(1024)
print("BER", relay_env.evaluate(model, env.unwrapped.config, slots=10_000).ber)
