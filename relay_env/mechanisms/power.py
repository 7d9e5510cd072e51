"""A choice of transmit power, and a price on energy."""

from typing import Annotated

import numpy as np

from relay_env import Axis, Config, Declaration, Mechanism, field


class PowerLevels(Mechanism):
    """Power control: each action also picks a power level, and the reward pays for its energy."""

    power_levels_db: tuple[Annotated[float, field(ge=-30, le=30)], ...] = field(
        (0.0,), "In dB relative to snr_db.", affects="links", min_length=1, max_length=16
    )
    energy_weight: float = field(
        0.0, "The cost of a slot at snr_db.", affects="links", ge=0, le=1e6
    )

    keeps = ("levels",)

    def declare(self, config: Config) -> Declaration:
        levels = np.array(self.power_levels_db)
        axis = Axis(
            "power_db",
            self.power_levels_db,
            power=(10 ** (levels / 10)).tolist(),
            default=int(np.abs(levels).argmin()),
            unit="dB",
        )
        return Declaration(
            axis=axis, energy_price=self.energy_weight, headline=("energy",), link_features=()
        )

    def check(self, config: Config) -> None:
        if len(set(self.power_levels_db)) < len(self.power_levels_db):
            raise ValueError(f"power_levels_db={self.power_levels_db} lists a level twice")
