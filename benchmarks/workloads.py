"""Work that any release can do. Reads names from its input, and answers with seconds per unit."""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np

import agents
from baselines import MaxLink, MWMaxLink, Optimal, best_rule, ceiling
from relay_env import Config, Estimate, evaluate, scenario

DELAY = scenario("MWMaxLinkDelay-v0")
SLOTS = {  # the network, the policy, and the slots of each of 256 replicas
    "default network": (Config(), MWMaxLink, 1000),
    "M=3": (Config(antennas=3), MWMaxLink, 200),
    "M=4": (Config(antennas=4, buffer_size=12), MWMaxLink, 40),
    "QPSK": (Config(modulation="qpsk"), MWMaxLink, 100),
    "16-QAM": (Config(modulation="16qam"), MWMaxLink, 40),
    "MMSE": (Config(receiver="mmse"), MWMaxLink, 300),
    "imperfect CSI": (Config(csi_beta=0.5), MWMaxLink, 400),
    "Fading": (scenario("MWMaxLinkFading-v0"), MWMaxLink, 600),
    "shipped agent": (DELAY, partial(agents.load, "MWMaxLinkDelay-v0"), 300),
    "Optimal": (DELAY, Optimal, 400),
}

WAITS = {  # the network, and the options of `evaluate`
    "a warm-up slot": (Config(), {"slots": 1, "warmup": 500}),
    "a measured slot, with deep one-way buffers": (
        scenario("OneWayMaxLink-v0", relays=10, buffer_size=10),
        {},
    ),
}
STEPS = ["MWMaxLink-v0", *(name for name in gym.registry if name.endswith("Compact-v1"))]


@cache
def environment(name):
    env = gym.make(name)
    env.reset(seed=0)
    return env


def step(name, count=4000):
    """Each mode's first choice, at random."""
    env = environment(name)
    actions = (
        np.random.default_rng(0).integers(2, size=count) * (env.action_space.n // 2)
    ).tolist()
    start = time.perf_counter()
    for action in actions:
        _, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            env.reset()
    return (time.perf_counter() - start) / count


def wait(name):
    config, options = WAITS[name]
    rule, start = (MWMaxLink if config.users == 2 else MaxLink)(config), time.perf_counter()
    result = evaluate(rule, config, threads=1, **options)
    return (time.perf_counter() - start) / (
        result.warmup * result.replicas if options else result.slots
    )


@cache
def policy(name):
    config, build, _ = SLOTS[name]
    return build(config)


def slot(name):
    (config, _, length), ready = SLOTS[name], policy(name)
    start = time.perf_counter()
    result = evaluate(ready, config, 256 * length, replicas=256, warmup=0, threads=1)
    return (time.perf_counter() - start) / result.slots


def training(seed):
    """Until the first checkpoint that closes 98% of the gap. Scoring it is not counted."""
    measure = partial(evaluate, config=DELAY, slots=200_000, seed=2026, threads=1)
    ends = measure(MWMaxLink(DELAY)), measure(Optimal(DELAY))
    with tempfile.TemporaryDirectory() as out:
        scoring, start = 0.0, time.perf_counter()

        def check(_):
            nonlocal scoring
            paused = time.perf_counter()
            copy = shutil.copy(Path(out, "run", "agent.safetensors"), out)
            if measure(agents.load(copy)).gap_closed(*ends).mean >= 0.98:
                raise StopIteration(paused - start - scoring)
            scoring += time.perf_counter() - paused

        try:
            agents.train(DELAY, Path(out, "run"), seed, progress=False, on_checkpoint=check)
        except StopIteration as reached:
            return reached.value
    return float("nan")


LARGE = {"relays": 100, "clusters": 50, "buffer_size": 60}
_fresh = itertools.count()


def untuned(env_id, snr_db, **fields):
    """An SNR that no cache has met, and that makes no difference."""
    return scenario(env_id, snr_db=snr_db + (time.time() % 1e3 + next(_fresh)) * 1e-9, **fields)


def training_steps():
    settings = agents.TrainSettings(steps=2**15)
    with tempfile.TemporaryDirectory() as out, mock.patch("agents.training.validate") as validate:
        validate.return_value = Estimate(0, 0, 0)
        agents.train(scenario("MWMaxLinkOverheard-v0"), out, 0, settings, progress=False)


def paper(*parts):
    with tempfile.TemporaryDirectory() as out:
        run = "import sys; from relay_bench.cli import main; main()"
        command = [sys.executable, "-c", run, "paper", "--out", out, "--workers", "1"]
        command += [word for part in parts for word in ("--part", part)]
        subprocess.run(command, check=True, capture_output=True)


JOBS = {  # what users wait for, whole
    "best_rule on an untuned network": lambda: best_rule(untuned("MWMaxLink-v0", 6)),
    "best_rule on a large network": lambda: best_rule(untuned("MWMaxLink-v0", 5, **LARGE)),
    "ceiling on Traffic at 6 dB": lambda: ceiling(untuned("MWMaxLinkTraffic-v0", 6)),
    "32,768 steps of the default agent on Overheard": training_steps,
    "relay-bench paper": paper,
}


def job(name):
    """Seconds of processor time, with those of any child processes."""
    start = sum(os.times()[:4])
    JOBS[name]()
    return sum(os.times()[:4]) - start


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        name = line.strip()
        work = job if name in JOBS else slot if name in SLOTS else wait if name in WAITS else step
        print(training(int(name)) if name.isdigit() else work(name), flush=True)
