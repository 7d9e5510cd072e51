"""The generalist on 8 random networks: `python benchmarks/generalist.py [AGENT [SEED]]`."""

import sys
import warnings

import numpy as np

import agents
from baselines import MWMaxLink, best_rule
from relay_bench.text import as_percent
from relay_env import Config, compare

SLOTS, NETWORKS = 200_000, 8


def networks(seed):
    """Uniform over the ranges, but every other delay weight is log-uniform from 1e-6, or 0."""
    rng = np.random.default_rng(seed)
    for index in range(NETWORKS):
        z, n, j = rng.integers((1, 2, 4), (11, 21, 13)).tolist()
        weights = rng.uniform(0, 1e-3), 10 ** rng.uniform(-6, -3), rng.uniform(0, 1e-3), 0
        fields = {
            "snr_db": round(rng.uniform(0, 10), 1),
            "delay_weight": round(weights[index % 4], 7),
        }
        yield Config(clusters=z, relays=n, buffer_size=j, **fields)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "this run beats")  # a tuned baseline is no optimum
    source, seed = [*sys.argv[1:], *["generalist", 1][len(sys.argv) - 1 :]]
    shares = []
    for config in networks(int(seed)):
        policies = {"agent": agents.load(source, config), "paper": MWMaxLink(config)}
        agent, *ends = compare(
            policies | {"rule": best_rule(config)}, config, SLOTS, int(seed)
        ).values()
        shares.append(agent.gap_closed(*ends))
        print(config.changes(), as_percent(shares[-1]), flush=True)
    median, worst = np.percentile([100 * share.mean for share in shares], [50, 0])
    print(f"median {median:.1f}%, worst {worst:.1f}%")
