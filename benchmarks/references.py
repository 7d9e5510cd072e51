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


def link_policy(task, seed):
    """With the README's settings."""
    model = PPO(
        agents.LinkPolicy,
        agents.make_vec_env(task),
        n_steps=32,
        batch_size=512,
        n_epochs=1,
        gae_lambda=0.6,
        learning_rate=lambda left: 1e-2 * left,
        seed=seed,
    )
    return model.learn(task.steps)


def mlp(task, seed):
    model = PPO(
        "MlpPolicy",
        agents.make_vec_env(task, compact=True),
        n_steps=32,
        batch_size=512,
        n_epochs=3,
        gae_lambda=0.8,
        learning_rate=lambda left: 3e-3 * left,
        seed=seed,
    )
    return model.learn(task.steps)


NAMES = {csi: "csi agent", link_policy: "PPO, LinkPolicy", mlp: "PPO, compact MLP"}

if __name__ == "__main__":
    for train, name in NAMES.items():
        if train.__name__ in (sys.argv[2:] or [train.__name__]):
            out, start = Path(sys.argv[1], train.__name__), time.monotonic()
            print(relay_bench.benchmark(train, 3, out=out, name=name))
            print(f"{time.monotonic() - start:.0f} s", flush=True)
            shutil.copy(out / "benchmark.json", SHIPPED / f"{train.__name__}.json")
