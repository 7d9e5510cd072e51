"""Whether one of our policies is scored on the network that it was built for."""

from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import without_onlookers
from relay_env.scenarios import differing_fields
from relay_env.support.display import short

_NO_EFFECT = "observation", "initial_fill", "trace_split", "trace_train_share"


def fields_that_differ(built_for: CoreConfig, config: CoreConfig) -> list[str]:
    """Those of two networks that could change a policy's constants."""
    networks = without_onlookers(built_for), without_onlookers(config)
    # A second trace is other measurements of one network, such as a test set.
    ignored = (*_NO_EFFECT, "trace") if built_for.trace and config.trace else _NO_EFFECT
    return differing_fields(*networks, ignored)


def refuse_another_network(policy: object, built_for: CoreConfig, config: CoreConfig) -> None:
    """For a policy that was tuned or solved for one network."""
    if fields := fields_that_differ(built_for, config):
        built = ", ".join(f"{name}={short(getattr(built_for, name))}" for name in fields)
        raise ValueError(
            f"{type(policy).__name__} was built for {built}, and would be scored on another "
            "network. Build it for this one, or pass transfer=True to score it as it is"
        )
