"""Measures the rewards that score 0 and 1 on the suite: `python benchmarks/anchors.py`.

They are fixed with the suite's version, so run this only for a new one. Each is a mean over ten of
the task's evaluations, from other seeds than the suite's. The rewards of each replica on the
suite's own channels are kept too, as control variates. It takes twenty minutes of one core.

With `check`, it scores the two policies on channels that gave no anchor, and writes nothing.
"""

import json
import sys

import numpy as np

import baselines
from relay_bench.suite.tasks import ANCHORS, SUITE, replica_rewards

SEEDS, FRESH_SEED = range(100, 110), 2026


def references(task):
    try:
        return baselines.published(task), baselines.Optimal(task)
    except baselines.NoOptimumError:
        return baselines.published(task), baselines.best_rule(task)


def anchors_of(task):
    policies = references(task)
    means = [np.mean([task.evaluate(p, seed=s).reward.mean for s in SEEDS]) for p in policies]
    found = {"means": [float(f"{mean:.7g}") for mean in means]}
    for name, form in (("full", task), ("quick", task.quick())):
        rewards = (replica_rewards(form.evaluate(policy)) for policy in policies)
        found[name] = [[float(f"{reward:.7g}") for reward in each] for each in rewards]
    print(task.id, found["means"], flush=True)
    return found


if __name__ == "__main__":
    if sys.argv[1:] == ["check"]:
        for task in SUITE:
            results = (task.evaluate(policy, seed=FRESH_SEED) for policy in references(task))
            print(task.id, *map(task.score, results), flush=True)
    else:
        lines = (f' "{task.id}": {json.dumps(anchors_of(task))}' for task in SUITE)
        ANCHORS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
