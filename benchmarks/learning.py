"""Trains and measures the agents in docs/results.md: `python benchmarks/learning.py DIR`.

It takes about an hour of one core. Runs in DIR are resumed, so it can be stopped at any time.
"""

import sys
from pathlib import Path

import agents
from baselines import MWMaxLink, Optimal
from relay_bench.text import as_percent
from relay_env import compare, evaluate, scenario

SLOTS, EVALUATION_SEED = 500_000, 2026
TASKS = {
    "5 dB": scenario("MWMaxLink-v0"),
    "10 dB": scenario("MWMaxLink-v0", snr_db=10),
    "14 dB": scenario("MWMaxLink-v0", snr_db=14),
    "Delay": scenario("MWMaxLinkDelay-v0"),
}
RUNS = [  # the task, the settings and the training seeds
    *((task, agents.TrainSettings(), (1, 2, 3)) for task in TASKS),
    ("Delay", agents.TrainSettings(agent="mlp"), (1,)),
    ("Delay", agents.TrainSettings(agent="features"), (1,)),
    ("Delay", agents.TrainSettings(agent="csi-ppo", steps=1_000_000), (1,)),
    ("Delay", agents.TrainSettings(agent="dqn"), (1,)),
]

if __name__ == "__main__":
    for task, settings, seeds in RUNS:
        config = TASKS[task]
        rules = {"MW-Max-Link": MWMaxLink(config), "Optimal": Optimal(config)}
        run = {"slots": SLOTS, "seed": EVALUATION_SEED, "rare_events": config.snr_db > 10}
        ends = compare(rules, config, **run).values()
        for seed in seeds:
            out = Path(sys.argv[1]) / f"{task.replace(' ', '')}-{settings.agent}-{seed}"
            agent = agents.train(config, out, seed, settings, resume=True, progress=False)
            share = evaluate(agent, config, **run).gap_closed(*ends)
            seconds = f"{agent.record.seconds:.0f} s"
            print(task, settings.agent, f"seed {seed}", seconds, as_percent(share), flush=True)
