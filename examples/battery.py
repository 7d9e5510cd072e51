"""Relays that harvest energy and spend it to send.

From this folder: `python battery.py`, or on the command line
`--set mechanisms=battery:Battery --set idle=true --set reward=goodput`.
"""

import numpy as np

import baselines
from relay_env import Mechanism, compare, scenario


class Battery(Mechanism):
    capacity: int = 3  # in broadcasts
    harvest: float = 0.2  # the chance that a relay gains one unit in a slot

    # It never helps a scheduler, so the ceiling without it still holds.
    keeps = ("hinders", "csi", "bits")

    @property
    def shows(self):
        return {"charge": ("relay", 0, self.capacity)}

    def check(self, config):
        if self.capacity < 1 or not 0 <= self.harvest <= 1:
            raise ValueError("it needs a capacity of 1 or more, and a harvest from 0 to 1")
        if not config.offers_idle:
            raise ValueError("it needs idle=True, since all batteries may be empty")

    def reset(self, network):
        self.charge = np.full((network.rows, network.config.relays), self.capacity)

    def observe(self, network):
        return {"charge": self.charge}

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
    rules = {"Max-Link": baselines.MaxLink(config), "best rule": baselines.best_rule(config)}
    print(compare(rules, config))
    print("ceiling", baselines.ceiling(config))
