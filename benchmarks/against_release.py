"""Today's code and an earlier commit, each in a process of its own, taking turns on one core.

`python benchmarks/against_release.py COMMIT [PART ...]` runs the parts named, or all. A ratio above
1 says that today's code is faster. `speed.py` runs the same parts on today's code alone.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import show
from workloads import JOBS, SLOTS, STEPS, WAITS, job

COMMIT = sys.argv[1] if __name__ == "__main__" else None
ROOT = Path(__file__).parent.parent
_STEP = "import gymnasium as g; e = g.make('relay_env:{}'); e.reset(); e.step(0)"
_EVALUATE = (
    "from relay_env import *; from baselines import *; evaluate(MWMaxLink(c := Config()), c, 1000)"
)
_FIRST_RUNS = [  # each starts with an empty cache, and its scripts share it
    {
        "gym.make": _STEP.format("MWMaxLink-v0"),
        "with Deadline after it": _STEP.format("MWMaxLinkDeadline-v0"),
        "with one-way after those": _STEP.format("OneWayMaxLink-v0"),
    },
    {"evaluate": _EVALUATE},
]


@contextlib.contextmanager
def trees():
    """The arguments of `subprocess` that select the release, and today's code."""
    with tempfile.TemporaryDirectory() as old:
        if COMMIT:
            archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        one_core = os.environ | {"RELAY_ENV_THREADS": "1", "OMP_NUM_THREADS": "1"}
        both = [old, ROOT] if COMMIT else [ROOT]
        yield [{"cwd": tree, "env": one_core | {"PYTHONPATH": str(tree)}} for tree in both]


@contextlib.contextmanager
def turns():
    """Yields a function from a workload's name to [the release's seconds, today's]."""
    command = [sys.executable, "-W", "ignore", Path(__file__).with_name("workloads.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with trees() as both, contextlib.ExitStack() as stack:
        workers = [stack.enter_context(subprocess.Popen(command, **pipes, **t)) for t in both]

        def ask(worker, name):
            print(name, file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        yield lambda name: [ask(worker, name) for worker in workers]


def show_both(label, rounds, scale, unit):
    *old, new = np.array(rounds).T
    show(label, new * scale, unit)
    if old:
        show(f"  {COMMIT} / today", old[0] / new)


def slots():
    with turns() as both:
        for name in SLOTS:
            both(name)  # compile, and fill the caches
            show_both(f"a slot of evaluate: {name}", [both(name) for _ in range(11)], 1e6, "µs")


def waits():
    """Whole calls, of which the warm-up is the most."""
    with turns() as both:
        for name in WAITS:
            both(name)
            show_both(name, [both(name) for _ in range(7)], 1e6, "µs")


def jobs():
    """Whole jobs. The release is not timed on the large network, where it takes very long."""
    with turns() as both:
        for name in JOBS:
            if "large" in name:
                show(name, [job(name) for _ in range(2)][1:], "s")
            else:
                rounds = [both(name) for _ in range(2 if "paper" in name else 4)]
                show_both(name, rounds[1:], 1, "s")  # the first round compiles


def compact_steps():
    with turns() as both:
        for name in STEPS:
            both(name)
            rounds = np.array([(both(name), both("CartPole-v1")) for _ in range(21)])
            show_both(f"{name}, in CartPole steps", rounds[:, 0] / rounds[:, 1], 1, "×")


def learning():
    with turns() as both:
        both("shipped agent")
        show_both("training until 98% of the gap", [both(seed) for seed in (1, 2, 3)], 1, "s")


def first_run():
    def seconds(script, cwd, env):
        start = time.perf_counter()
        command = [sys.executable, "-c", script]
        subprocess.run(command, cwd=cwd, env=env, check=True, capture_output=True)
        return time.perf_counter() - start

    def in_turn(scripts, cwd, env):
        with tempfile.TemporaryDirectory() as empty:
            return [seconds(script, cwd, env | {"RELAY_ENV_CACHE": empty}) for script in scripts]

    with trees() as both:
        for runs in _FIRST_RUNS:
            rounds = np.array([[in_turn(runs.values(), **tree) for tree in both] for _ in range(5)])
            for index, name in enumerate(runs):
                show_both(f"first run: {name}", rounds.cumsum(axis=2)[:, :, index], 1, "s")


PARTS = {part.__name__: part for part in (slots, waits, jobs, compact_steps, learning, first_run)}

if __name__ == "__main__":
    for name in sys.argv[2:] or PARTS:
        PARTS[name]()
