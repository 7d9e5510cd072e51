"""The field's other systems: `python benchmarks/systems.py [PART]...`.

"slots" times a slot beside that of the same network without its addition. "learners" scores the
pretrained agent, and PPO with `LinkPolicy` from each of three seeds, on seed 2026.
"joint_slots" times the systems with two hops in a slot through each interface.
"""

import itertools
import sys
import time
import warnings

import gymnasium as gym
import numpy as np
from timing import show, side_by_side

import baselines
from baselines.schemes import published_scheme
from relay_env import compare, evaluate, scenario

IDS = "OneWayDirect-v0", "OneWayUnderlay-v0", "OneWaySecrecy-v0", "OneWayAdaptiveRate-v0"
PPO_SETTINGS = {"n_steps": 32, "batch_size": 512, "n_epochs": 1, "gae_lambda": 0.6}
PPO_STEPS = 300_000


def slots():
    def seconds(config):
        start = time.perf_counter()
        evaluate(baselines.MaxLink(config), config, 256 * 1000, replicas=256, warmup=0, threads=1)
        return (time.perf_counter() - start) / 256_000

    warnings.filterwarnings("ignore", "the intervals of")  # there is no warm-up
    for env_id in IDS:
        config = scenario(env_id)
        pair = config, config.replace(direct_gain_db=None, mechanisms=())
        added, plain = np.array([[*map(seconds, pair)] for _ in range(12)])[1:].T
        show(f"a slot of {env_id}", added * 1e6, "µs")
        show("  over that without its addition", added / plain)


def interfaces(config, scheme, rows=256):
    """Functions that play slots and return their number. Only `evaluate` includes the scheme."""

    def stepping(env, count, each):
        observation, actions = env.reset(seed=0)[0], []
        for _ in range(count):
            actions.append(scheme(observation))
            observation = env.step(actions[-1])[0]

        def replay():
            env.reset(seed=0)
            for action in actions:
                env.step(action)
            return count * each

        return replay

    options = {"replicas": rows, "warmup": 0, "threads": 1, "progress": False}
    return {
        "evaluate": lambda: evaluate(scheme, config, rows * 200, **options).slots,
        "gym.make": stepping(gym.make("OneWayMaxLink-v0", config=config), 900, 1),
        "gym.make_vec": stepping(
            gym.make_vec("OneWayMaxLink-v0", rows, config=config, threads=1), 50, rows
        ),
    }


def joint_slots():
    warnings.filterwarnings("ignore", "the intervals of")  # there is no warm-up
    for name, relays in itertools.product(("OneWaySuccessive-v0", "OneWayNOMA-v0"), (3, 30)):
        config = scenario(name, relays=relays)
        plain = config.replace(mechanisms=())
        both = interfaces(config, baselines.JointMaxLink(config))
        for interface, one in interfaces(plain, baselines.MaxLink(plain)).items():
            times = side_by_side({"joint": both[interface], "plain": one})
            show(f"{name}, {relays} relays, {interface}", times["joint"] * 1e6, "µs")
            show("  over Max-Link without joint actions", times["joint"] / times["plain"])


def trained_ppo(env_id, seed):
    from stable_baselines3 import PPO

    import agents

    envs = agents.make_vec_env(env_id)
    model = PPO(agents.LinkPolicy, envs, lambda left: 1e-2 * left, seed=seed, **PPO_SETTINGS)
    return model.learn(PPO_STEPS)


def learners(seeds=(1, 2, 3)):
    import agents

    for env_id in IDS:
        config = scenario(env_id)
        name, scheme = published_scheme(config)
        policies = {name: scheme(config), "optimum": baselines.Optimal(config)}
        policies["pretrained"] = agents.load(env_id)
        policies |= {f"PPO, seed {seed}": trained_ppo(env_id, seed) for seed in seeds}
        results = compare(policies, config, 1_000_000, seed=2026)
        for label, result in results.items():
            share = result.gap_closed(results[name], results["optimum"])
            print(f"{env_id:24}{label:24}{result.reward!s:36}share of the optimum's gain {share}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (slots, learners, joint_slots)}
    for name in sys.argv[1:] or parts:
        parts[name]()
