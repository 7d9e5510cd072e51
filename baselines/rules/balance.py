"""The constant C that balances MA and BC."""

from collections.abc import Iterator

import numpy as np

from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.config_cache import cached
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import without_onlookers
from relay_env.network.actions import actions_of
from relay_env.sampling.independent import independent_slots
from relay_env.sampling.warmup import default_warmup
from relay_env.scenarios import ConfigLike, core_config
from relay_env.simulator import Simulator
from relay_env.support.arrays import Observation

# Two standard errors, relative. Delay moves four times as much as C, hence the finer one if cheap.
_PRECISION, _FINE_PRECISION = 0.003, 0.001
# Fields of the channels that leave the distribution of one slot's distances as it is.
_OF_TIME = "feedback_delay", "coherence_slots", "doppler", "fading"
_PLAYED_LINKS, _PLAYED_SLOTS = 12_800, 512


def balance_constant(config: ConfigLike) -> float:
    """Return MW-Max-Link's constant C = E[max B_MA] / E[max B_BC], to 0.3% or better.

    B_MA and B_BC are the minimum distances of an uplink and a downlink, from the estimates Ĥ, and
    each maximum is over all links. Under a mechanism's `gain` or `feedback`, C is measured on the
    links as the scheduler sees them, in a run of 512 slots.

    Args:
        config: The network: a `Config`, an id or an environment.
    """
    config = core_config(config)
    return _constants(config, per_cluster=False)[0]


def cluster_constants(config: CoreConfig) -> list[float]:
    """The C of each cluster's own links."""
    uneven = config.cluster_gain_db or config.link_gain_db or config.cluster_positions
    is_plain = config.trace is None and config.channel_model == "gaussian"
    if uneven or not is_plain or _is_played(config):
        return _constants(config, per_cluster=True)
    return [balance_constant(what_decides_balance(config).replace(clusters=1))] * config.clusters


def what_decides_balance(config: CoreConfig) -> CoreConfig:
    """The config without the fields that leave C as it is."""
    if _is_played(config):
        return without_onlookers(config).replace(observation="csi")
    # With white fading and no gains, Ĥ is Rayleigh too.
    only_scales = config.has_white_fading and not config.user_gains_db.any()
    estimation = ("snr_db", "csi_alpha", "csi_beta") if only_scales or not config.csi_beta else ()
    relevant = config.fields_up_to("channels")[0].keys() - {*_OF_TIME, *estimation}
    return core_config("MWMaxLink-v0").replace(**{name: getattr(config, name) for name in relevant})


def _constants(config: CoreConfig, per_cluster: bool) -> list[float]:
    config = what_decides_balance(config)
    parts = config.clusters if per_cluster else 1
    return list(cached(f"balance of {parts}", config, lambda: _estimate(config, parts)))


def _is_played(config: CoreConfig) -> bool:
    """Whether a mechanism changes the distances. Its state may depend on anything."""
    return config.declared.has_gain or config.declared.has_feedback


def _played(config: CoreConfig) -> Iterator[Observation]:
    """The slots of a run on the strongest valid link, in which that state takes its course."""
    rows, warmup = max(min(_PLAYED_LINKS // config.links, 256), 2), default_warmup(config)
    simulator = Simulator(config, rows, reads=(), bits=False)
    batch = simulator.reset(Episode(replica_keys(0, rows), Domain.CALIBRATION))
    while simulator.slot < warmup + _PLAYED_SLOTS and not simulator.exhausted:
        if simulator.slot >= warmup or config.trace is not None:
            yield batch
        batch = simulator.step(simulator.actions.strongest(batch))[0]


def _estimate(config: CoreConfig, parts: int) -> list[float]:
    cheap = config.modulation == "bpsk" and config.antennas <= 2 and config.links <= 100
    precision = _FINE_PRECISION if cheap and config.has_white_fading else _PRECISION
    count, sums, products = 0, np.zeros((parts, 2)), np.zeros((parts, 2, 2))
    is_played = _is_played(config)
    for observation in _played(config) if is_played else independent_slots(config, ("distance",)):
        distance = actions_of(config).split(observation["distance"])[:, 0].astype(float)
        best = distance.reshape(len(distance), 2, parts, -1).max(axis=3) + 1e-30
        count += len(best)
        sums += best.sum(axis=0).T
        products += np.einsum("rip,rjp->pij", best, best)
        contrast = [1, -1] / sums  # the delta method: the ratio's relative variance
        variance = np.einsum("pi,pij,pj->p", contrast, products, contrast).max()
        if (not is_played and count >= 1024 and 4 * variance <= precision**2) or count >= 2**22:
            break
    return list((sums[:, 0] / sums[:, 1]).tolist())
