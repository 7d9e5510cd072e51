"""Trains and measures the agents in docs/results.md: `python benchmarks/learning.py DIR`.

It takes about half an hour of one core. Runs in DIR are resumed, so it can be stopped at any time.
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

if __name__ == "__main__":
    for task, config in TASKS.items():
        rules = {"MW-Max-Link": MWMaxLink(config), "Optimal": Optimal(config)}
        run = {"slots": SLOTS, "seed": EVALUATION_SEED, "rare_events": config.snr_db > 10}
        ends = compare(rules, config, **run).values()
        for seed in (1, 2, 3):
            out = Path(sys.argv[1]) / f"{task.replace(' ', '')}-{seed}"
            agent = agents.train(config, out, seed, resume=True, progress=False)
            share = evaluate(agent, config, **run).gap_closed(*ends)
            seconds = f"{agent.record.seconds:.0f} s"
            print(task, f"seed {seed}", seconds, as_percent(share), flush=True)
