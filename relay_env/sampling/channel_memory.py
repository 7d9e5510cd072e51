"""Whether one slot's channels are independent of the last's."""

import numpy as np

from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.core_config import CoreConfig
from relay_env.simulator import Simulator
from relay_env.support import plugins

_ROWS, _SLOTS, _LAGS, _SURE = 32, 96, (1, 2, 3, 4, 8, 16), 5.5


def why_channels_have_memory(config: CoreConfig) -> str | None:
    """Why the channels are not our own independent Rayleigh draws, if they are not."""
    reasons = {
        "doppler makes channels depend on the past": config.doppler is not None,
        "coherence_slots holds channels over slots": config.coherence_slots > 1,
        "feedback_delay hides the current channels": config.feedback_delay > 0,
        "rician_k gives each episode a lasting line of sight": config.rician_k > 0,
        "a trace's slots need not be independent": config.trace is not None,
        "channel_model's slots need not be independent": config.channel_model != "gaussian",
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def why_slots_are_dependent(config: CoreConfig) -> str | None:
    """As `why_channels_have_memory`, but a user's model may promise `independent_slots`."""
    reason = why_channels_have_memory(config.replace(channel_model="gaussian"))
    if reason or config.channel_model == "gaussian":
        return reason
    name = config.channel_model
    model = plugins.resolve(name) if plugins.is_reference(name) else None
    if not getattr(model, "independent_slots", False):
        return (
            "channel_model's slots need not be independent. If they are, set independent_slots = "
            "True in its class"
        )
    if lag := _correlated_lag(config):
        return (
            f"channel_model says independent_slots, but in a trial run its links' strengths were "
            f"correlated {lag} slot(s) apart"
        )
    return None


def _correlated_lag(config: CoreConfig) -> int:
    """By the ranks of each link's distances. What lasts an episode shows at every lag."""
    plain = config.keeping(lambda each: False).replace(reward="ber", observation="csi")
    simulator = Simulator(plain, _ROWS, reads=(), bits=False)
    slots = [simulator.reset(Episode(replica_keys(0, _ROWS), Domain.CALIBRATION))["distance"]]
    while len(slots) < _SLOTS:
        simulator.channels.advance()
        slots.append(simulator.observe(new_channels=True)["distance"])
    flat = np.concatenate(slots)
    ranks = np.stack([np.sort(link).searchsorted(link) for link in flat.T], axis=1)
    scaled = ((ranks - ranks.mean(axis=0)) / (ranks.std(axis=0) + 1e-9)).reshape(_SLOTS, _ROWS, -1)
    for lag in _LAGS:
        products = (scaled[lag:] * scaled[:-lag]).reshape(-1, flat.shape[1])
        tested = np.column_stack([products, products.mean(axis=1)])  # each link, and all together
        if (np.abs(tested.mean(axis=0)) > _SURE * tested.std(axis=0) / len(tested) ** 0.5).any():
            return lag
    return 0
