"""What only the first compact views need, which stay because stored models are scored on them.

Ten environments have such a `Compact-v0` id beside their `Compact-v1`. Its view has a choice for
each cluster and not for each buffer, and it scales success probabilities by the best link alone.
Every later `Compact-v0` id has the current view.
"""

from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import lists_mechanisms

ENVIRONMENTS = (
    *("MWMaxLink-v0", "TWMaxLink-v0", "TWMaxMin-v0", "MWMaxLinkDelay-v0"),
    *("MWMaxLinkImperfectCSI-v0", "MWMaxLinkFading-v0", "MWMaxLinkUneven-v0"),
    *("MWMaxLinkDeadline-v0", "MWMaxLinkPower-v0", "OneWayMaxLink-v0"),
)


def can_show(config: CoreConfig) -> bool:
    """Whether the network has only what those ten have. Any other gets the current view."""
    declared = config.declared
    is_new = declared.is_error_free or declared.marks_late or declared.hears_pilots
    return not (config.offers_idle or config.has_direct_links or is_new or lists_mechanisms(config))


def choices(config: CoreConfig) -> int:
    """Those of one mode: a cluster's links make one."""
    return config.clusters


def differs(config: CoreConfig, by_chance: bool) -> bool:
    """Whether the two versions show this network differently."""
    return can_show(config) and (by_chance or config.buffers > config.clusters)
