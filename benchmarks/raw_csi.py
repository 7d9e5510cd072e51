"""Trains the README's PPO as docs/results.md reports it: `python benchmarks/raw_csi.py`.

Times are processor seconds of the training alone.
"""

import re
import time
from pathlib import Path

import torch

from baselines import MWMaxLink, Optimal
from relay_bench.text import as_percent, with_interval
from relay_env import Config, evaluate

RUN = {"slots": 200_000, "seed": 2026, "threads": 1, "progress": False}


def readme_ppo(seed):
    """The README's own code, with another seed."""
    readme = (Path(__file__).parent.parent / "README.md").read_text(encoding="utf-8")
    (code,) = (
        block for block in re.findall(r"```python\n(.*?)```", readme, re.S) if "PPO" in block
    )
    exec(code.replace("seed=0", f"seed={seed}").partition("print(")[0], names := {})
    return names["model"]


if __name__ == "__main__":
    torch.set_num_threads(1)
    config = Config()
    rule, optimum = (evaluate(kind(config), config, **RUN) for kind in (MWMaxLink, Optimal))
    for seed in (1, 2, 3):
        start = time.process_time()
        policy = readme_ppo(seed)
        seconds, result = time.process_time() - start, evaluate(policy, config, **RUN)
        share = as_percent(result.gap_closed(rule, optimum))
        bers = f"BER {with_interval(result.ber)} against {with_interval(rule.ber)}"
        print(f"seed {seed}: {seconds:.0f} s, {share}, {bers}", flush=True)
