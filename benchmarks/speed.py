"""The figures of docs/speed.md. On an idle machine: `python benchmarks/speed.py [PART]...`.

`against_release.py` runs some of the parts beside an earlier commit.
"""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from against_release import compact_steps, first_run, jobs, learning, slots, waits
from sionna_pipeline import SionnaNetwork
from tasks import task_scaling, task_slots, task_steps
from timing import show, side_by_side

from baselines import MWMaxLink
from relay_env import Config, evaluate
from relay_env.channels import layout
from relay_env.channels.seeding import replica_keys
from relay_env.kernels import random
from relay_env.support.threads import run_together

DEFAULT = Config()


def evaluation(config=DEFAULT, count=2_000_000, threads=1, **options):
    policy = MWMaxLink(config)
    return lambda: evaluate(policy, config, count, threads=threads, progress=False, **options).slots


def repeated(step, count, rows=1):
    def run():
        for _ in range(count):
            step()
        return count * rows

    return run


def random_numbers(rows=256):
    """As many normals as a slot draws: all channels, and noise on 2M antennas. Data is extra."""
    count = layout.channel_size(DEFAULT) + 4 * DEFAULT.antennas * DEFAULT.packet_symbols
    arguments = 0, rows, replica_keys(0, rows), (0, 0, 0), count, np.zeros((rows, 4096), "f4")
    return repeated(partial(random.draw_normals.bind(*arguments), *arguments), 1000, rows)


def sionna():
    torch.set_num_threads(1)
    balance = MWMaxLink(DEFAULT).balance
    networks = {rows: SionnaNetwork(DEFAULT, balance, rows) for rows in (64, 128, 256, 1024)}
    batches = {rows: repeated(n.step, 8192 // rows, rows) for rows, n in networks.items()}
    trial = side_by_side(batches, rounds=3)
    best = min(trial, key=lambda rows: np.median(trial[rows]))
    times = side_by_side({"ours": evaluation(), "sionna": batches[best], "rng": random_numbers()})
    show("evaluate(MWMaxLink), one core, per slot", times["ours"] * 1e6, "µs")
    show(f"Sionna pipeline at its best batch, {best} rows", times["sionna"] * 1e6, "µs")
    show("Sionna / evaluate", times["sionna"] / times["ours"])
    show("share of evaluate spent drawing normals", 100 * times["rng"] / times["ours"], "%")
    show("Sionna / drawing normals alone", times["sionna"] / times["rng"])
    print(f"The Sionna pipeline counted a BER of {networks[best].errors / networks[best].bits:.2e}")


def threads():
    contenders = {count: evaluation(count=1_000_000, threads=count) for count in (1, 2)}
    draws = random_numbers(), random_numbers()
    control = {"alone": draws[0], "together": lambda: run_together(draws) or 2 * 256_000}
    times = side_by_side(contenders | control, rounds=9)
    show("speed of two threads / one", times[1] / times[2])
    show(
        "the machine's limit: the same for the generator alone", times["alone"] / times["together"]
    )
    busy = "import torch; torch.set_num_threads(1); x = torch.rand(256, 256)\nwhile True: x @ x"
    cores = len(os.sched_getaffinity(0))
    others = [subprocess.Popen([sys.executable, "-c", busy]) for _ in range(cores)]
    try:
        times = side_by_side(contenders, rounds=3)
    finally:
        for process in others:
            process.kill()
    show("the same, with a torch process busy on every core", times[1] / times[2])


def episodes(env, actions):
    """Replays `actions`, with the resets that episodes need."""

    def run():
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated is True or truncated is True:
                env.reset()
        return np.size(actions)

    return run


def recorded(env, count):
    """MW-Max-Link's actions, so that every timed step sends bits and none pays for the policy."""
    policy, (observation, _), actions = MWMaxLink(env.unwrapped.config), env.reset(seed=0), []
    for _ in range(count):
        actions.append(policy.predict(observation)[0])
        observation, _, _, truncated, _ = env.step(actions[-1])
        if truncated is True:
            observation, _ = env.reset()
    return episodes(env, np.array(actions))


def steps():
    pushes = np.random.default_rng(0).integers(2, size=20_000)
    contenders = {"CartPole": episodes(gym.make("CartPole-v1"), pushes)}
    contenders["gym.make step"] = recorded(gym.make("MWMaxLink-v0"), 10_000)
    for kind in ("csi", "features"):
        envs = gym.make_vec("MWMaxLink-v0", 256, observation=kind, threads=1)
        contenders[f"row of 256, {kind}, one core"] = recorded(envs, 200)
    times = side_by_side(contenders, rounds=15)
    show("CartPole-v1 step", (cartpole := times.pop("CartPole")) * 1e6, "µs")
    for name, values in times.items():
        show(f"{name} / CartPole step", values / cartpole)


def peak_memory(code):
    """MiB, in a new process."""
    head = "from relay_env import *; from baselines import *; c = Config()\n"
    tail = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    command = [sys.executable, "-W", "ignore", "-c", head + code + tail]
    return int(subprocess.check_output(command)) / 1024


def scaling():
    sizes = {
        "default": (10, 256),
        "10× the links": (100, 256),
        "10× the environments": (10, 2560),
    }
    contenders = {
        name: evaluation(Config(relays=relays), 100 * rows, replicas=rows, warmup=0)
        for name, (relays, rows) in sizes.items()
    }
    times = side_by_side(contenders, rounds=5)
    run = "c = Config(relays={}); evaluate(MWMaxLink(c), c, 1, replicas={}, threads=1)"
    peaks = {
        name: peak_memory(run.format(relays, rows)) - peak_memory(run.format(relays, 2))
        for name, (relays, rows) in sizes.items()
    }
    for name in list(sizes)[1:]:
        show(f"time per slot with {name}", times[name] / times["default"])
        per_row = peaks[name] / sizes[name][1] / (peaks["default"] / sizes["default"][1])
        show(f"memory per environment with {name}", [per_row])
    short, long = (peak_memory(f"evaluate(MWMaxLink(c), c, {n})") for n in (200_000, 2_000_000))
    show("growth of evaluate's peak memory with 10× the slots", [100 * (long / short - 1)], "%")


def start():
    script = "import gymnasium as g; e = g.make('relay_env:MWMaxLink-v0'); e.reset(); e.step(0)"
    commands = {
        "import, make and step": [sys.executable, "-c", script],
        "relay-bench --help": [Path(sys.executable).with_name("relay-bench"), "--help"],
    }

    def run(command):
        return subprocess.run(command, capture_output=True, check=True) and 1

    for name, values in side_by_side({k: partial(run, c) for k, c in commands.items()}).items():
        show(name, values, "s")


PARTS = {
    part.__name__: part
    for part in (
        *(sionna, slots, waits, jobs, learning, first_run, threads, steps, scaling, start),
        *(compact_steps, task_slots, task_steps, task_scaling),
    )
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
