"""Relays that harvest energy."""

from typing import TYPE_CHECKING, Any

import numpy as np

from relay_env import Batch, Config, Declaration, Mechanism, decode_action, field, joint_actions


class Battery(Mechanism):
    """Energy harvesting: each relay sends from a battery, which starts empty.

    A hop out of a relay is valid only with a unit of charge, and spends it even if it fails. After
    the hop, each relay gains a unit with the probability `harvest`, up to the `capacity`. The
    observation gains `charge`, each relay's units. It needs `idle=True`.
    """

    capacity: int = field(..., "The units that a battery holds.", ge=1, le=10_000)
    harvest: float = field(..., "The probability of gaining a unit in a slot.", ge=0, le=1)

    keeps = ("hinders", "bits")
    if TYPE_CHECKING:  # the simulator makes it
        charge: Any

    def declare(self, config: Config) -> Declaration:
        return Declaration(states={"charge": ("relay", self.capacity)}, headline=("throughput",))

    def check(self, config: Config) -> None:
        if not config.offers_idle:
            raise ValueError("it needs idle=True, since all batteries may be empty")
        if config.broadcast != "single":
            raise ValueError(
                "it needs broadcast='single', since a partner relay would send for free"
            )
        if config.has_joint_actions:
            first, second = decode_action(config, np.array(joint_actions(config)))
            if ((first.mode == 1) & (second.mode == 1) & (first.relay == second.relay)).any():
                raise ValueError("it does not go with joint actions that send twice from one relay")

    def allows(self, network: Batch) -> Any:
        allowed = np.ones((network.rows, network.config.modes, 1, network.config.relays), bool)
        allowed[:, 1, 0] = self.charge > 0
        return allowed

    def after(self, network: Batch, slot: Any) -> None:
        rows, relays = np.arange(network.rows), network.config.relays
        for hop in network.hops.T:
            self.charge[rows, hop["relay"]] -= hop["sent"] & (hop["mode"] == 1)
        harvested = network.uniform("harvest", relays) < self.harvest
        self.charge = np.minimum(self.charge + harvested, self.capacity)
