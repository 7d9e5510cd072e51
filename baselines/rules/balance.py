"""The constant C that balances MA and BC."""

import numpy as np

from relay_env import Config
from relay_env.network.draws.sampling import independent_slots
from relay_env.network.remembered import cached
from relay_env.scenarios import ConfigLike, as_config

# Two standard errors, relative. Delay moves four times as much as C, hence the finer one if cheap.
_PRECISION, _FINE_PRECISION = 0.003, 0.001
# Fields that leave the distribution of one slot's distances as it is.
_IRRELEVANT = (
    *("buffer_size", "buffer_sharing", "initial_fill", "deadline", "packet_symbols", "receiver"),
    *("feedback_delay", "coherence_slots", "doppler", "observation"),
    *("reward", "delay_weight", "fairness_weight", "fairness_window"),
    *("target_rate", "power_levels_db", "energy_weight"),
    *("idle", "arrival_rate", "queue_size", "loss_weight", "retransmit", "packets", "late"),
    *("fading", "pilots", "mechanisms"),
)


def balance_constant(config: ConfigLike) -> float:
    """C = E[max B_MA] / E[max B_BC] over all links, on Ĥ, to 0.3% or better."""
    config = as_config(config)
    return _constants(config, per_cluster=False)[0]


def cluster_constants(config: Config) -> list[float]:
    """The C of each cluster's own links."""
    uneven = config.cluster_gain_db or config.link_gain_db or config.cluster_positions
    if uneven or config.trace is not None or config.channel_model != "gaussian":
        return _constants(config, per_cluster=True)
    return [balance_constant(config.replace(clusters=1))] * config.clusters


def what_decides_balance(config: Config) -> Config:
    """The config without the fields that leave C as it is."""
    only_scales = _is_rayleigh(config) and not config.user_gains_db.any()  # Ĥ is then Rayleigh too
    estimation = ("snr_db", "csi_alpha", "csi_beta") if only_scales or not config.csi_beta else ()
    irrelevant = _IRRELEVANT + estimation
    return Config(**{name: value for name, value in config if name not in irrelevant})


def _constants(config: Config, per_cluster: bool) -> list[float]:
    config = what_decides_balance(config)
    parts = config.clusters if per_cluster else 1
    return list(cached(f"balance of {parts}", config, lambda: _estimate(config, parts)))


def _is_rayleigh(config: Config) -> bool:
    return config.trace is None and config.channel_model == "gaussian" and not config.rician_k


def _estimate(config: Config, parts: int) -> list[float]:
    cheap = config.modulation == "bpsk" and config.antennas <= 2 and config.links <= 100
    precision = _FINE_PRECISION if cheap and _is_rayleigh(config) else _PRECISION
    count, sums, products = 0, np.zeros((parts, 2)), np.zeros((parts, 2, 2))
    for observation in independent_slots(config, ("distance",)):
        distance = observation["distance"].astype(float)
        best = distance.reshape(len(distance), 2, parts, -1).max(axis=3) + 1e-30
        count += len(best)
        sums += best.sum(axis=0).T
        products += np.einsum("rip,rjp->pij", best, best)
        contrast = [1, -1] / sums  # the delta method: the ratio's relative variance
        variance = np.einsum("pi,pij,pj->p", contrast, products, contrast).max()
        if (count >= 1024 and 4 * variance <= precision**2) or count >= 2**22:
            break
    return list((sums[:, 0] / sums[:, 1]).tolist())
