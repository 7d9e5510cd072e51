"""Stock learners on the tasks with mechanisms: `python benchmarks/stock_on_tasks.py [ROW]...`."""

import sys
from pathlib import Path

import gymnasium as gym
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO

from baselines import MaxLink, MWMaxLink
from relay_env import compare
from relay_env.scenarios import ids_of

sys.path.append(str(Path(__file__).parent.parent / "examples"))
SLOTS, EVALUATION_SEED = 200_000, 2026
IDEAL = {"packets": "ideal", "reward": "goodput"}
BATTERY = {"mechanisms": "battery:Battery(harvest=0.15)", "idle": True, "snr_db": 5}
ROWS = {  # the id, the changed fields, the algorithm and its steps
    "traffic": ("MWMaxLinkTraffic-v0", {}, PPO, 300_000),
    "on-time": ("OneWayOnTime-v0", {}, PPO, 300_000),
    "overheard": ("MWMaxLinkOverheard-v0", {}, PPO, 300_000),
    "recurrent": ("MWMaxLinkOverheard-v0", {}, RecurrentPPO, 30_000),
    "battery": ("OneWayMaxLink-v0", IDEAL | BATTERY, PPO, 100_000),
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in sys.argv[1:] or ROWS:
        env_id, fields, algorithm, steps = ROWS[name]
        env = gym.make([*ids_of(env_id)][-1], **fields)
        model = algorithm("MlpPolicy" if algorithm is PPO else "MlpLstmPolicy", env, seed=1)
        config = env.unwrapped.config
        rule = (MWMaxLink if config.users == 2 else MaxLink)(config)
        results = compare({name: model.learn(steps), "rule": rule}, config, SLOTS, EVALUATION_SEED)
        print(results, "\nlead", results[name].difference(results["rule"]), flush=True)
