"""Trains the learners on raw CSI that docs/results.md reports: `python benchmarks/raw_csi.py`.

It takes about half an hour of one core. Times are processor seconds of the training alone.
"""

import re
import tempfile
import time
from pathlib import Path

import torch

import agents
from baselines import MWMaxLink, Optimal
from relay_bench.text import as_percent, with_interval
from relay_env import Config, evaluate

RUN = {"slots": 200_000, "seed": 2026, "threads": 1, "progress": False}
NETWORKS = [  # the fields and the training seeds
    ({}, (1, 2, 3)),
    ({"clusters": 3, "relays": 4, "snr_db": 7}, (1,)),
    ({"clusters": 8, "relays": 6, "buffer_size": 4, "snr_db": 3}, (1,)),
    ({"snr_db": 10}, (1,)),
    ({"modulation": "qpsk"}, (1,)),
    ({"antennas": 3}, (1,)),
    ({"csi_beta": 0.5}, (1,)),
]


def readme_ppo(config, seed):
    """The README's own code, with another seed."""
    readme = (Path(__file__).parent.parent / "README.md").read_text(encoding="utf-8")
    (code,) = (
        block for block in re.findall(r"```python\n(.*?)```", readme, re.S) if "PPO" in block
    )
    exec(code.replace("seed=0", f"seed={seed}").partition("print(")[0], names := {})
    return names["model"]


def csi_agent(config, seed):
    with tempfile.TemporaryDirectory() as out:
        return agents.train(config, out, seed, agents.TrainSettings(agent="csi"), progress=False)


def report(train, fields, seeds):
    config = Config(**fields)
    rule, optimum = (evaluate(kind(config), config, **RUN) for kind in (MWMaxLink, Optimal))
    for seed in seeds:
        start = time.process_time()
        policy = train(config, seed)
        seconds, result = time.process_time() - start, evaluate(policy, config, **RUN)
        share = as_percent(result.gap_closed(rule, optimum))
        bers = f"BER {with_interval(result.ber)} against {with_interval(rule.ber)}"
        print(train.__name__, fields, f"seed {seed}: {seconds:.0f} s, {share}, {bers}", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    report(readme_ppo, {}, (1, 2, 3))
    for fields, seeds in NETWORKS:
        report(csi_agent, fields, seeds)
