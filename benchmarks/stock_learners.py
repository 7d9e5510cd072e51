"""Stable-Baselines3 with no setting changed, on the compact view: the table in docs/results.md.

`python benchmarks/stock_learners.py [ROW]...` takes about two hours of one core for all rows.
"""

import sys

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import A2C, DQN, PPO

from baselines import MWMaxLink, Optimal
from relay_bench.text import as_percent
from relay_env import evaluate, scenario

ID, STEPS, SLOTS, EVALUATION_SEED = "MWMaxLinkDelayCompact-v1", 300_000, 500_000, 2026
ROWS = {  # the algorithm, the changed fields and the training seeds
    "random": (None, {}, (1,)),
    "ppo": (PPO, {}, (1, 2, 3)),
    "dqn": (DQN, {}, (1, 2, 3)),
    "a2c": (A2C, {}, (1, 2, 3)),
    "small": (PPO, {"clusters": 3, "relays": 4}, (1, 2)),
    "narrow": (PPO, {"clusters": 5, "relays": 2}, (1,)),
    "large": (PPO, {"clusters": 10, "relays": 20}, (1,)),
    "0dB": (PPO, {"snr_db": 0}, (1,)),
    "3dB": (PPO, {"snr_db": 3}, (1,)),
    "10dB": (PPO, {"snr_db": 10}, (1,)),
}


def policy(algorithm, fields, seed):
    env = gym.make(ID, **fields)
    if algorithm is None:
        rng, actions = np.random.default_rng(seed), int(env.action_space.n)
        return lambda observation: rng.integers(actions)
    return algorithm("MlpPolicy", env, seed=seed).learn(STEPS)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in sys.argv[1:] or ROWS:
        algorithm, fields, seeds = ROWS[name]
        config = scenario(ID, **fields)
        ends = [evaluate(p(config), config, SLOTS, EVALUATION_SEED) for p in (MWMaxLink, Optimal)]
        for seed in seeds:
            trained = policy(algorithm, fields, seed)
            result = evaluate(trained, config, SLOTS, EVALUATION_SEED, compact="v1")
            print(name, f"seed {seed}:", as_percent(result.gap_closed(*ends)), flush=True)
