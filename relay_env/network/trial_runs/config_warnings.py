"""Configs that are valid, but probably not what was meant."""

import warnings

from relay_env.config import SHORTHANDS
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import Assumption, all_keep, without_onlookers
from relay_env.interface.mechanism import misspelt_methods
from relay_env.network.rewards import reward_of
from relay_env.network.trial_runs.flat_reward import warn_if_flat
from relay_env.scenarios import as_config, differing_fields
from relay_env.support.display import short
from relay_env.support.tables import CHANNEL_MODELS

# Fields that have no effect unless another is set.
_SERVES = {
    "csi_alpha": "csi_beta",
    "path_loss_exponent": "cluster_positions",
    "trace_normalize": "trace",
    "trace_split": "trace",
    "trace_train_share": "trace",
    **{option: each.switches[0] for each in SHORTHANDS.values() for option in each.options},
}


_NO_EFFECT_ON_A_POLICY = "observation", "initial_fill", "trace", "trace_split", "trace_train_share"


def config_warnings(config: CoreConfig) -> list[str]:
    changed = config.changes()
    found = [
        f"{field} has no effect without {master}"
        for field, master in _SERVES.items()
        if field in changed and master not in changed
    ]
    model = CHANNEL_MODELS.get(config.channel_model)
    if config.doppler is not None and not getattr(model, "reads_doppler", False):
        found.append(
            f"doppler has no effect on channel_model={config.channel_model!r}. If the model does "
            "read it, set reads_doppler = True in its class"
        )
    charges_nothing_else = all_keep(config, Assumption.CHARGES)
    if config.offers_idle and reward_of(config).is_error_rate and charges_nothing_else:
        found.append(
            f"under reward={config.reward!r} no link earns more than the idle action, so always "
            "idling is best. Use reward='goodput', or with arrivals reward='backlog'"
        )
    for each in config.declared.checked:
        found += misspelt_methods(each.mechanism)
        said = each.mechanism.config_warnings(as_config(config))
        found += [said] if isinstance(said, str) else said
    return found


def warn_about_config(config: CoreConfig, for_learning: bool = False) -> None:
    for message in config_warnings(config):
        warnings.warn(message, stacklevel=3)
    warn_if_flat(config, for_learning)


def warn_if_built_for_another(
    policy: str, built_for: CoreConfig, config: CoreConfig, remedy: str
) -> None:
    """For a policy whose constants are those of the network that it was built for."""
    if not built_for.mechanisms:
        config = without_onlookers(config)
    if fields := differing_fields(built_for, config, ignoring=_NO_EFFECT_ON_A_POLICY):
        built = ", ".join(f"{name}={short(getattr(built_for, name))}" for name in fields)
        warnings.warn(
            f"{policy} was built for {built}, and is scored on another network. {remedy}",
            stacklevel=4,
        )
