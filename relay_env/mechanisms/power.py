"""`power_levels_db` and `energy_weight`: each action has an energy, and pays for it."""

from typing import Any

from relay_env.config import Config
from relay_env.kernels.compiler import BriefKernel
from relay_env.network.batch import Batch
from relay_env.network.mechanism import ALL, BuiltIn
from relay_env.support.arrays import Array, FloatArray


class PowerLevels(BuiltIn):
    field = "energy_weight"
    keeps = ALL

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._charges = config.energy_weight * config.energies

    def costs(self) -> FloatArray:
        return self._charges.repeat(2 * self.config.links)

    def reward(self, network: Batch, slot: Array) -> Any:
        network.launch.calls[_charge](self._charges, slot)


@BriefKernel
def _charge(start: int, stop: int, charges: FloatArray, outcomes: Array) -> None:
    """A masked action pays for the dearest level."""
    dearest = 0.0
    for charge in charges:
        dearest = max(dearest, charge)
    for row in range(start, stop):
        outcome = outcomes[row]
        own = 0.0 if outcome.idle else charges[outcome.level]
        outcome.penalty += dearest if outcome.invalid_action else own
