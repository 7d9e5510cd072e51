"""The speed of the tasks with mechanisms, in default slots and in CartPole steps."""

import sys
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
from timing import show, side_by_side
from workloads import step

import baselines
from relay_env import SCENARIOS, Config, evaluate, scenario
from relay_env.scenarios import compact_id

sys.path.append(str(Path(__file__).parent.parent / "examples"))
NEW = [*SCENARIOS][10:13]  # systems.py times the rest
RULES = baselines.MaxWeight, baselines.MaxLink, baselines.best_rule


def slots(rule, config, length=1000, rows=256):
    run = partial(evaluate, rule(config), config, rows * length, replicas=rows, warmup=0, threads=1)
    return lambda: run(progress=False).slots


def task_slots():
    warnings.simplefilter("ignore")
    idle = Config(idle=True)
    tasks = zip(NEW, RULES, (1000, 4000, 300), strict=True)  # long enough to hide the set-up
    contenders = {name: slots(rule, scenario(name), length) for name, rule, length in tasks}
    contenders |= {
        "default": slots(baselines.MWMaxLink, Config()),
        "idle": slots(baselines.MWMaxLink, idle),
    }
    contenders["battery"] = slots(baselines.MWMaxLink, idle.replace(mechanisms="battery:Battery"))
    times = side_by_side(contenders)
    for name in NEW:
        show(f"a slot of {name}, in default slots", times[name] / times["default"])
    show("a slot with the battery / without", times["battery"] / times["idle"])


def task_steps():
    def rows(name):
        envs = gym.make_vec(name, 256, threads=1)
        actions = np.random.default_rng(0).integers(2, size=(30, 256)) * (
            envs.single_action_space.n // 2
        )
        envs.reset(seed=0)
        return lambda: sum(len(envs.step(action)[1]) for action in actions)

    views = [*map(compact_id, SCENARIOS)]
    contenders = {
        name: lambda name=name: step(name, 1000) and 1000 for name in ["CartPole-v1", *views]
    }
    contenders |= {f"row of 256, {name}": rows(name) for name in views}
    times = side_by_side(contenders, rounds=15)
    cartpole = times.pop("CartPole-v1")
    for name, values in times.items():
        show(f"{name}, in CartPole steps", values / cartpole)


def task_scaling():
    warnings.simplefilter("ignore")
    for name in NEW:
        base = scenario(name)
        sizes = {
            "": (base, 64),
            "clusters": (base.replace(clusters=10 * base.clusters), 64),
            "rows": (base, 640),
        }
        if base.arrival_rate:
            sizes["queue"] = base.replace(queue_size=80), 64
        times = side_by_side(
            {k: slots(baselines.MaxWeight, c, 60, n) for k, (c, n) in sizes.items()}, 3
        )
        peaks = {key: peak(slots(baselines.MaxWeight, c, 2, n)) for key, (c, n) in sizes.items()}
        for key in [*sizes][1:]:
            show(f"{name}, 10× the {key}: time per slot", times[key] / times[""])
            show("  memory", [peaks[key] / peaks[""]])


def peak(work):
    tracemalloc.start()
    work()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most
