"""Drive the network with spatially correlated channels from Sionna (the `bench` extra)."""

import tempfile
from pathlib import Path

import numpy as np
import sionna.phy
from sionna.phy.channel import GenerateFlatFadingChannel, KroneckerModel, exp_corr_mat

from baselines import MWMaxLink
from relay_env import Config, evaluate

SLOTS, CLUSTERS, RELAYS, M = 10_000, 2, 3, 2
sionna.phy.config.seed = 0


def draw(correlation, *leading, size):
    """[*leading, receive antenna, stream], correlated between the receiver's antennas."""
    model = KroneckerModel(r_rx=exp_corr_mat(correlation, size))
    channels = GenerateFlatFadingChannel(size, size, spatial_corr=model)(int(np.prod(leading)))
    return channels.numpy().reshape(*leading, size, size)


with tempfile.TemporaryDirectory() as folder:
    for correlation in (0.1, 0.9):
        path = Path(folder) / f"correlation_{correlation}.npz"
        np.savez(
            path,
            h_ma=draw(correlation, SLOTS, CLUSTERS, RELAYS, size=2 * M),
            h_bc=draw(correlation, SLOTS, CLUSTERS, RELAYS, 2, size=M),
        )
        config = Config(clusters=CLUSTERS, relays=RELAYS, trace=path, trace_train_share=0.5)
        print(f"correlation {correlation}: BER {evaluate(MWMaxLink(config), config, 4000).ber}")
