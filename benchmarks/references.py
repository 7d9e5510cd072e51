"""The benchmark's reference learners: `python benchmarks/references.py DIR [NAME...]`.

It trains three seeds of each, resumes from DIR, and stores the scores that users' tables show.
"""

import shutil
import sys
import time
from pathlib import Path

from stable_baselines3 import PPO

import agents
import relay_bench

SHIPPED = Path(relay_bench.__file__).parent / "suite" / "references"


def csi(task, seed):
    return agents.train(task, seed=seed, settings=agents.TrainSettings(agent="csi"))


def ppo(policy, envs, steps, seed, first_rate, **settings):
    rate = {"learning_rate": lambda left: first_rate * left}
    return PPO(policy, envs, n_steps=32, batch_size=512, seed=seed, **rate, **settings).learn(steps)


def link_policy(task, seed):
    """With the README's settings."""
    envs = agents.make_vec_env(task)
    return ppo(agents.LinkPolicy, envs, task.steps, seed, 1e-2, n_epochs=1, gae_lambda=0.6)


def mlp(task, seed):
    envs = agents.make_vec_env(task, compact=True)
    return ppo("MlpPolicy", envs, task.steps, seed, 3e-3, n_epochs=3, gae_lambda=0.8)


NAMES = {csi: "csi agent", link_policy: "PPO, LinkPolicy", mlp: "PPO, compact MLP"}

if __name__ == "__main__":
    for train, name in NAMES.items():
        if train.__name__ in (sys.argv[2:] or [train.__name__]):
            out, start = Path(sys.argv[1], train.__name__), time.monotonic()
            print(relay_bench.benchmark(train, 3, out=out, name=name))
            print(f"{time.monotonic() - start:.0f} s", flush=True)
            shutil.copy(out / "benchmark.json", SHIPPED / f"{train.__name__}.json")
