"""Where it is enough to choose a mode and a buffer, and to take its best link."""

from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import Assumption, Power, why_unsupported

_NEEDS = Assumption.BUFFERS, Assumption.MASKS, Assumption.HOPS, Assumption.PACKETS
# `Backpressure` and the `value` agent have inputs for the groups' ages and for `service`.
_HANDLES = Power.DROPS, "Fairness"


def why_not_by_buffers(config: CoreConfig) -> str | None:
    """Why a policy that reads nothing but the buffers and the links does not fit this network."""
    if config.offers_idle:
        return "it cannot idle"
    return why_unsupported(config, _NEEDS, _HANDLES)


def buffers_suffice(config: CoreConfig) -> bool:
    """Whether such a policy fits, and also sees all that the reward depends on."""
    sees_all = not why_unsupported(config, [Assumption.CHARGES, Assumption.CSI], _HANDLES)
    return sees_all and not why_not_by_buffers(config)
