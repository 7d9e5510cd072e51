"""Trains and measures the agents in docs/results.md: `python benchmarks/learning.py DIR`.

It takes about an hour of one core. Runs in DIR are resumed, so it can be stopped at any time.
"""

import sys
from pathlib import Path

import agents
from baselines import MWMaxLink, Optimal
from relay_bench.text import as_markdown, as_percent, with_interval
from relay_env import compare, evaluate, scenario

SEEDS, SLOTS, EVALUATION_SEED = (1, 2, 3), 500_000, 2026
TASKS = {
    "5 dB": scenario("MWMaxLink-v0"),
    "10 dB": scenario("MWMaxLink-v0", snr_db=10),
    "Delay": scenario("MWMaxLinkDelay-v0"),
}
RUNS = [
    *((task, agents.TrainSettings()) for task in TASKS),
    ("Delay", agents.TrainSettings(agent="csi", steps=1_000_000)),
    ("Delay", agents.TrainSettings(agent="dqn")),
    ("Delay", agents.TrainSettings(agent="mlp")),
]


def trained(folder, task, settings, seed):
    out = Path(folder) / f"{task.replace(' ', '')}-{settings.agent}-{seed}"
    return agents.train(TASKS[task], out, seed, settings, resume=True)


def rows(folder):
    yield "Task", "Agent", "Seed", "Training (s)", "Gap closed", "BER", "Delay"
    for task, config in TASKS.items():
        rules = {"MW-Max-Link": MWMaxLink(config), "Optimal": Optimal(config)}
        references = compare(rules, config, SLOTS, EVALUATION_SEED)
        entries = [(name, "", "", result) for name, result in references.items()]
        for settings in (settings for name, settings in RUNS if name == task):
            for seed in SEEDS:
                agent = trained(folder, task, settings, seed)
                result = evaluate(agent, config, SLOTS, EVALUATION_SEED)
                entries.append((settings.agent, str(seed), f"{agent.record.seconds:.0f}", result))
        for name, seed, seconds, result in entries:
            gap = as_percent(result.gap_closed(*references.values())) if seed else ""
            yield task, name, seed, seconds, gap, *map(with_interval, (result.ber, result.delay))


if __name__ == "__main__":
    print(as_markdown(rows(sys.argv[1])))
