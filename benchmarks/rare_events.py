"""The figures on rare events in docs/evaluation.md: `python benchmarks/rare_events.py`."""

import time
import warnings

import numpy as np

import agents
from baselines import MWMaxLink, RandomValid
from relay_bench.text import with_interval
from relay_env import Config, evaluate

SEED, THREE = 2026, Config(clusters=1, relays=3)
TRUE = {  # MW-Max-Link's ber_bound, from order statistics and the buffers' chain, to about 3%
    Config(snr_db=5): 2.235e-3,
    Config(snr_db=10): 9.33e-7,
    Config(snr_db=14): 1.165e-12,
    Config(snr_db=18): 2.42e-23,
    THREE.replace(snr_db=10): 4.16e-4,
    THREE.replace(snr_db=20): 5.71e-9,
}


def name(config):
    return f"Z={config.clusters}, N={config.relays}, {config.snr_db:g} dB"


def true_values():
    for config, true in TRUE.items():
        start = time.perf_counter()
        found = evaluate(MWMaxLink(config), config, 10**6, SEED, threads=1, rare_events=True)
        seconds = time.perf_counter() - start
        print(f"{name(config)}: {with_interval(found.ber_bound)}, true {true}, {seconds:.0f} s")


def agreement():
    config = Config()
    for policy in (MWMaxLink(config), RandomValid(config), agents.load("MWMaxLink-v0")):
        runs = (
            evaluate(policy, config, 200_000, SEED + on, rare_events=on) for on in (False, True)
        )
        print(type(policy).__name__, "plain, rare:", *(with_interval(r.ber_bound) for r in runs))


def coverage():
    """Ordinary runs at the points from 10 dB up whose value is known."""
    points = [(config, true) for config, true in TRUE.items() if config.snr_db >= 10]
    held = marked = misled = 0
    for (config, true), seed in (
        (point, seed) for point in points for seed in SEED + np.arange(12)
    ):
        with warnings.catch_warnings(action="ignore"):
            found = evaluate(MWMaxLink(config), config, 100_000, seed).ber_bound
        holds = found.low <= 1.03 * true and 0.97 * true <= found.high
        marked += found.unreliable
        held += holds and not found.unreliable
        misled += not (holds or found.unreliable)
    print(f"Ordinary runs: {marked} marked, {held} hold the true value, {misled} do neither")


if __name__ == "__main__":
    true_values()
    agreement()
    coverage()
