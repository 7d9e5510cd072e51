"""Checks of a valid config: whether it is the task that was meant, and can be optimised."""

import warnings

import numpy as np

from relay_env.config import SHORTHANDS
from relay_env.config_cache import memoised
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import Assumption, all_keep, kept_by
from relay_env.network.hop_rewards import REWARDS, reward_of
from relay_env.sampling.flat_reward import flatness
from relay_env.sampling.promises import check_promises, trial_run
from relay_env.scenarios import as_config
from relay_env.support.tables import CHANNEL_MODELS

# Fields that have no effect unless another is set, as at the first point of a sweep over that one.
_SERVES = {
    "csi_alpha": "csi_beta",
    "line_of_sight": "rician_k",
    "path_loss_exponent": "cluster_positions",
    "trace_normalize": "trace",
    "trace_split": "trace",
    "trace_train_share": "trace",
    **{option: each.switches[0] for each in SHORTHANDS.values() for option in each.options},
}


def check_network(config: CoreConfig) -> None:
    """Refuse a field that would be dropped, and warn of a network that may not be the one meant."""
    model, changed = CHANNEL_MODELS.get(config.channel_model), config.changes()
    if config.doppler is not None and not getattr(model, "reads_doppler", False):
        raise ValueError(
            f"doppler has no effect on channel_model={config.channel_model!r}. If the model does "
            "read it, set reads_doppler = True in its class"
        )
    doubts = [
        f"{field} has no effect without {master}"
        for field, master in _SERVES.items()
        if field in changed and master not in changed
    ]
    for each in config.declared.checked:
        said = each.mechanism.config_warnings(as_config(config))
        doubts += [said] if isinstance(said, str) else said
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)


def warn_about_reward(config: CoreConfig) -> None:
    """For an environment, whose user may be measuring a scheme or may be training a learner."""
    flat = flatness(config)
    if doubt := _why_purpose_is_defeated(config, may_run=False) or (flat and flat.message):
        warnings.warn(doubt, stacklevel=4)


def why_reward_misleads(config: CoreConfig) -> str | None:
    """Why the policy with the highest reward would be no good scheduler, or None."""
    flat = flatness(config)
    return flat.message if flat and flat.is_capped else _why_purpose_is_defeated(config)


def check_can_optimise(config: CoreConfig) -> None:
    """Refuse to tune or train on a network whose reward misleads, or whose mechanisms do."""
    check_promises(config)
    if reason := why_reward_misleads(config):
        raise ValueError(
            f"nothing is tuned or trained on this network: {reason}. Score every policy on the "
            "changed network too"
        )


def _why_purpose_is_defeated(config: CoreConfig, may_run: bool = True) -> str | None:
    """A reward of the user's own, or a term that a listed mechanism adds, is taken as meant."""
    if config.reward not in REWARDS:
        return None
    reward, installed = reward_of(config), config.declared.checked
    if config.offers_idle and reward.is_error_rate:
        is_plain = all_keep(config, Assumption.CHARGES)
        if is_plain or (may_run and _idling_is_best(config)):
            return (
                f"under reward={config.reward!r} no link earns more than the idle action, so "
                "always idling is best. Use reward='goodput', or with arrivals reward='backlog'"
            )
    if any(each.recipe.call and Assumption.CHARGES not in kept_by(each) for each in installed):
        return None
    for each in installed:
        try:
            each.mechanism.check_reward(as_config(config))
        except ValueError as error:
            return str(error)
    if config.declared.drops and not reward.counts_packets and all_keep(config, Assumption.CHARGES):
        return (
            f"under reward={config.reward!r} a dropped group costs nothing, so dropping groups "
            "pays. Use reward='goodput', or charge for slot['dropped'] in the mechanism's reward()"
        )
    return None


@memoised(32)
def _idling_is_best(config: CoreConfig) -> bool:
    """Whether the mechanisms never charge for silence, and never pay for a hop."""
    empty = config.replace(initial_fill=0)
    silent = trial_run(empty, lambda simulator, _: np.full(simulator.rows, simulator.actions.idle))
    return bool(silent["reward"].min() > -1e-12 and trial_run(empty)["reward"].max() < 1e-12)
