"""Two ways to write a scheduler. Rank them with

relay-bench compare MWMaxLinkDelay-v0 examples/own_scheduler.py:{send_first,DrainTheFullest}
"""

import numpy as np

from baselines import MWMaxLink, Scheduler
from relay_env import compare, scenario


def send_first(observation):
    """A plain function from one observation to an action: broadcast whenever anything is stored."""
    ma, bc = np.where(observation["action_mask"], observation["distance"], -1).reshape(2, -1)
    return len(ma) + bc.argmax() if bc.max() >= 0 else ma.argmax()


class DrainTheFullest(Scheduler):
    """Scores for a whole batch, which is much faster. The base class applies the mask."""

    def scores(self, observation):
        rows = len(observation["buffer"])
        distance = observation["distance"].reshape(rows, 2, self.config.buffers, -1).copy()
        distance[:, 1] *= 2 + 2 * observation["buffer"][..., None]
        return distance.reshape(rows, -1)


if __name__ == "__main__":
    config = scenario("MWMaxLinkDelay-v0")
    policies = {
        "paper": MWMaxLink(config),
        "function": send_first,
        "class": DrainTheFullest(config),
    }
    results = compare(policies, config, slots=20_000)
    for name, result in results.items():
        print(f"{name}: delay {result.delay}, reward gain {result.difference(results['paper'])}")
