"""The link model of stored `csi` and `csi-ppo` agents: an error rate for each channel matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn

from agents.central.link_model import Probes, channels_by_link, weakness_of
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import Assumption, Power, why_unsupported
from relay_env.support.arrays import Observation

READS = ("csi_ma", "csi_bc", "buffer", "age", "action_mask")


class LinkModel(nn.Module):
    """`Probes` for the multiple-access links, and others for the broadcast links."""

    def __init__(self, config: CoreConfig, weights: Mapping[str, Tensor]) -> None:
        if reason := why_unsupported(config, [Assumption.CHARGES], [Power.DROPS]):
            raise ValueError(f"the csi agent does not fit this network: {reason}")
        super().__init__()
        self.config, streams = config, (config.users * config.antennas, config.antennas)
        counts = (len(weights.get(f"links.modes.{mode}.bias", ())) for mode in range(2))
        self.modes: Any = nn.ModuleList(map(Probes, streams, counts))

    def forward(self, observation: Observation) -> Observation:
        """All that the rest of the agent sees: the buffers, the mask and its own `link_reward`."""
        by_mode = zip(channels_by_link(observation, self.config), self.modes, strict=True)
        logs = np.hstack([weakness_of(channels, *probes.frozen(1)) for channels, probes in by_mode])
        kept = {key: observation[key] for key in ("action_mask", "age", "buffer")}
        return kept | {"link_reward": -np.exp(logs.clip(-80, 0))}
