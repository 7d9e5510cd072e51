"""The environments of the field's other systems: `python benchmarks/systems.py [slots] [learners]`.

"slots" times a slot beside that of the same network without its addition. "learners" scores the
pretrained agent, and PPO with `LinkPolicy` from each of three seeds, on seed 2026.
"""

import sys
import time
import warnings

import numpy as np
from timing import show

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
    for part in sys.argv[1:] or ("slots", "learners"):
        {"slots": slots, "learners": learners}[part]()
