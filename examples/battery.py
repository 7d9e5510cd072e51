"""Relays that harvest energy and spend it to send. `relay_env.mechanisms.Battery` is its twin.

From this folder: `python battery.py`, or on the command line
`--set mechanisms=battery:Battery --set idle=true --set reward=goodput
--set Battery.capacity=5`.
"""

import numpy as np

import baselines
from relay_env import Declaration, Mechanism, compare, field, scenario


class Battery(Mechanism):
    capacity: int = field(3, "In broadcasts.", ge=1)
    harvest: float = field(0.2, "The probability of gaining one unit in a slot.", ge=0, le=1)

    def declare(self, config):  # all that it remembers, so that Optimal can solve it
        return Declaration(states={"charge": ("relay", self.capacity)})

    def check(self, config):
        if not config.offers_idle:
            raise ValueError("it needs idle=True, since all batteries may be empty")

    def reset(self, network):
        self.charge[:] = self.capacity

    def allows(self, network):
        allowed = np.ones((network.rows, 2, 1, network.config.relays), bool)
        allowed[:, 1, 0] = self.charge > 0
        return allowed

    def after(self, network, slot):
        sent = (slot["mode"] == 1) & (slot["energy"] > 0)  # a failed hop costs as much
        self.charge[np.arange(network.rows), slot["relay"]] -= sent
        self.charge += network.uniform("harvest", network.config.relays) < self.harvest
        np.minimum(self.charge, self.capacity, out=self.charge)

    def figures(self, network, slot):
        return {"empty_share": (self.charge == 0).mean(axis=1)}


FIELDS = {"packets": "ideal", "idle": True, "reward": "goodput", "snr_db": 5}

if __name__ == "__main__":
    config = scenario("OneWayMaxLink-v0", mechanisms=Battery(harvest=0.15), **FIELDS)
    policies = {"Max-Link": baselines.MaxLink(config), "tuned": baselines.best_rule(config)}
    print(compare(policies | {"optimum": baselines.Optimal(config)}, config))
