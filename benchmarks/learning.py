"""Trains and scores the agents in docs/results.md: `python benchmarks/learning.py DIR [TASK...]`.

All tasks take over an hour of one core. Runs in DIR are resumed.
"""

import sys
from pathlib import Path

import agents
import baselines
from baselines.schemes import published_scheme
from relay_bench.text import as_percent
from relay_env import SCENARIOS, compare, scenario

SLOTS, EVALUATION_SEED = 500_000, 2026
MAIN = "MWMaxLink-v0"
TASKS = {  # the network, and the training seeds
    **{env_id: (scenario(env_id), (0, 1, 2)) for env_id in SCENARIOS},
    "10-dB": (scenario(MAIN, snr_db=10), (0,)),
}

if __name__ == "__main__":
    settings = agents.TrainSettings(agent="csi")
    for task in sys.argv[2:] or TASKS:
        config, seeds = TASKS[task]
        policies = {"published": published_scheme(config)[1](config)}
        try:
            policies["optimum"] = baselines.Optimal(config)
        except baselines.NoOptimumError:
            policies["tuned"] = baselines.best_rule(config)
        for seed in seeds:
            out = Path(sys.argv[1]) / f"{task}-{seed}"
            policies[str(seed)] = agents.train(
                config, out, seed, settings, resume=True, progress=False
            )
        results = compare(policies, config, SLOTS, EVALUATION_SEED)
        ends = [*results.values()][:2]
        for seed in map(str, seeds):
            share, seconds = results[seed].gap_closed(*ends), policies[seed].record.seconds
            print(task, f"seed {seed}: {seconds:.0f} s,", as_percent(share), "of", [*results][1])
