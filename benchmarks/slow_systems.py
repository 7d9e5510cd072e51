"""How often the intervals of `evaluate` cover a known answer on slow systems.

`python benchmarks/slow_systems.py [SEEDS [NAME]...]` takes over an hour of one core.
"""

import sys
import time
import warnings

import numpy as np

from baselines import MaxLink, MaxWeight, MWMaxLink
from relay_env import Config, Mechanism, evaluate, scenario

SURE_LINK = {"relays": 1, "packets": "ideal", "target_rate": 0.01, "snr_db": 60, "initial_fill": 0}


def queue(load, places=200):
    """A group takes two slots, so this is a Geo/D/1 queue with a latency of 2 + a/(1 − 2a)."""
    rate = load / 2
    traffic = {"arrival_rate": rate, "queue_size": places, "reward": "backlog", "loss_weight": 20}
    config = scenario("OneWayMaxLink-v0", buffer_size=1, **SURE_LINK, **traffic)
    if load < 1:
        return MaxWeight(config), "latency", 2 + rate / (1 - load)
    return MaxWeight(config), "loss_rate", 1 - 1 / load


class Battery(Mechanism):
    """It starts full, and a broadcast takes one unit."""

    capacity: int = 100
    harvest: float = 0.05

    def reset(self, network):
        self.charge = np.full(network.rows, self.capacity)

    def allows(self, network):
        return np.stack([self.charge >= 0, self.charge > 0], axis=1)[..., None, None]

    def after(self, network, slot):
        spent = slot["moved"] & (slot["mode"] == 1)
        gained = network.uniform("harvest") < self.harvest
        self.charge = np.minimum(self.charge - spent + gained, self.capacity)


def battery(capacity, harvest):
    """In the long run every unit that is harvested forwards one packet."""
    mechanism = Battery(capacity=capacity, harvest=harvest)
    fields = SURE_LINK | {"idle": True, "reward": "goodput", "mechanisms": mechanism}
    return MaxLink(scenario("OneWayMaxLink-v0", **fields)), "throughput", harvest


def deep_buffer(size, **fading):
    """The two hops are alike, so the buffer is half full on average and the delay is its size."""
    config = scenario("OneWayMaxLink-v0", buffer_size=size, **SURE_LINK, **fading)
    return MaxLink(config), "delay", size


SYSTEMS = {
    "load 90%": queue(0.9),
    "load 93%": queue(0.93),
    "load 96%": queue(0.96),
    "load 98%": queue(0.98),
    "load 102%": queue(1.02, 100),
    "battery of 100": battery(100, 0.15),
    "battery of 1,000": battery(1000, 0.3),
    "buffer of 40": deep_buffer(40),
    "buffer of 60, doppler 0.03": deep_buffer(60, doppler=0.03),
    "buffer of 8, doppler 0.003": deep_buffer(8, doppler=0.003),
    # The answer is that of one far longer run, which docs/evaluation.md gives.
    "default, doppler 0.001": (MWMaxLink(Config(doppler=0.001)), "delay", 18.2),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 20)
    for name, (policy, metric, truth) in SYSTEMS.items():
        if sys.argv[2:] and not any(word in name for word in sys.argv[2:]):
            continue
        start = time.process_time()
        runs = [evaluate(policy, policy.config, seed=seed, threads=1) for seed in seeds]
        values = [getattr(run, metric) for run in runs]
        covered = np.array([value.low <= truth <= value.high for value in values])
        marked = np.array([value.unreliable for value in values])
        print(
            f"{name}: {metric} {truth:.4g}, found {np.mean([v.mean for v in values]):.4g} "
            f"± {np.mean([v.high - v.mean for v in values]):.2g}; {covered.sum()} cover, "
            f"{marked.sum()} marked, {(covered | marked).sum()} of {len(seeds)} either; warm-ups "
            f"{sorted({run.warmup for run in runs})}; "
            f"{(time.process_time() - start) / len(seeds):.1f} s each",
            flush=True,
        )
