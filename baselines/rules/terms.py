"""The terms of the tuned baselines' score. Each has parameters only where it can matter."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.rules.features import FeatureExtractor
from baselines.rules.score import Score
from relay_env.interface.shown import Shown
from relay_env.network.actions import BC, MA
from relay_env.sampling.channel_memory import why_channels_have_memory
from relay_env.sampling.reward_scale import LEAST_SPREAD

Numbers = dict[str, float]
_AMPLE_SNR = 200  # E·B'/4M, at which a link's error is about e^−200


class Term(NamedTuple):
    defaults: Callable[[FeatureExtractor], Numbers | None]  # None where it does not apply
    add_to: Callable[[Score], None]


def term(defaults: Callable[[FeatureExtractor], Numbers | None]) -> Callable[..., Term]:
    return lambda add_to: Term(defaults, add_to)


def _zeros(names: str, applies: object = True) -> Numbers:
    return dict.fromkeys(names.split(), 0.0) if applies else {}


@term(lambda f: {"idle": 0.01} if f.config.offers_idle else {})
def rewards(s: Score) -> None:
    """The per-hop reward. The idle action scores the parameter `idle`."""
    if not s.features.counts_groups:
        s.by_action = s.by_action + s.rewards
        return
    # A group that earns nothing, as those that an episode starts with, must still make room.
    table, earned = s.features.actions, float(s.features.reward.counts_packets)
    s.bc, s.direct = s.bc + earned, s.direct + earned
    s.by_action = s.by_action - table.summed(table.cost[None]).T / s.features.scale[1]


def _prices(f: FeatureExtractor) -> Numbers:
    counts_groups = f.reward.by_success or f.reward.counts_outages
    level = 0.2 if counts_groups else 1.0
    numbers = {"base": -0.5 * f.reward.counts_packets, "level": level, "curve": 0.0}
    numbers |= {} if counts_groups else {"scale": 0.0}
    numbers |= {"backlog": float(not counts_groups)} if f.config.buffers > 1 else {}
    return numbers | _zeros("weak weak_base", f.weakness.any()) | _zeros("tilt", np.ptp(f.tilts))


@term(_prices)
def prices(s: Score) -> None:
    """A place in a buffer has one price, to fill or to free, which rises with the occupancy."""
    config, weak = s.config, s.features.weakness[..., None]
    steady = s["base"] + s["weak_base"] * weak + s["tilt"] * s.features.tilts[..., None]
    slope, found = s["level"] + s["weak"] * weak, []
    for step in (0.5, -0.5):
        place = (s.levels + step) * (2 / config.depth) - 1
        backlog = (s.stored + step) * (2 / (config.depth * config.buffers)) - 1
        found.append(steady + s["backlog"] * backlog + (slope + s["curve"] * place) * place)
    s.add_price(*found)


def _progress(f: FeatureExtractor) -> Numbers | None:
    numbers = {"move": float(f.reward.holding_cost), "fill": 0.0}
    return numbers if f.can_fail or f.config.offers_idle else None


@term(_progress)
def progress(s: Score) -> None:
    """Where a slot may move nothing, any move is worth something."""
    value = s["move"] + s["fill"] * s.levels / s.config.depth
    s.ma, s.bc = s.ma + value, s.bc + value


@term(lambda f: _zeros("ma_last bc_full stored ma_bend bc_bend", f.can_fail) or None)
def edges(s: Score) -> None:
    """A buffer's last place is special. `Score.total` bends the probability of success."""
    depth = s.config.depth
    s.ma = s.ma - s["ma_last"] * (s.levels == depth - 1) - s["stored"] * s.stored / 4
    s.bc = s.bc + s["bc_full"] * (s.levels == depth)


@term(lambda f: {"several": 0.2} if f.moves_several else None)
def several(s: Score) -> None:
    """Each further group of a hop fills a dearer place, or frees a cheaper one."""
    pairs = (s.success * np.maximum(s.success - 1, 0)).T
    s.by_action = s.by_action - s["several"] / s.config.depth * s.features.actions.summed(pairs).T


@term(lambda f: _zeros("ma_lone", f.has_queues) or None)
def last_group(s: Score) -> None:
    """Taking a cluster's last group leaves its uplinks nothing to send."""
    s.ma = s.ma + s["ma_lone"] * (s.waiting == 1)


@term(lambda f: _zeros("ma_queue ma_long bc_queue bc_blocked", f.has_queues) or None)
def queues(s: Score) -> None:
    """A long queue at the users calls for an uplink, or for room in a full buffer."""
    queue = s.shown("cluster", s.batch["queue"])[0]
    s.ma = s.ma + s["ma_queue"] * queue + s["ma_long"] * queue**4
    s.bc = s.bc + (s["bc_queue"] + s["bc_blocked"] * (s.levels == s.config.depth)) * queue


def _ages(f: FeatureExtractor) -> Numbers | None:
    numbers = {"age": 0.5} | _zeros("last_chance bc_late queue urgency")
    return numbers if f.has_age_limit else None


@term(_ages)
def ages(s: Score) -> None:
    """Old groups go first, and few new ones enter behind them."""
    age = np.moveaxis(s.features.ages(s.batch), 0, -1)
    in_time = np.minimum(age, 1)
    s.ma = s.ma - s["queue"] * in_time - s["urgency"] * (in_time**2).sum(axis=(0, 1))
    s.bc = s.bc + s["age"] * in_time + s["last_chance"] * in_time**8 + s["bc_late"] * (age > 1)


@term(lambda f: {"quality": 1.0, "intact": 0.0} if f.counts_wrong_packets else None)
def goodput(s: Score) -> None:
    """An uplink earns nothing at once, but its errors lose packets later."""
    s.by_action = (
        s.by_action
        + s["quality"]
        * s.features.actions.padded(
            np.transpose(s.success * (s.features.actions.mode == MA)[:, None])
        ).T
    )
    s.bc = s.bc + s["intact"] * s.shown("buffer", s.batch["intact"][:, :: s.config.depth])[0]


@term(lambda f: {"need_ma": 5.0, "need_bc": 5.0, "need_weak": 0.0} if f.shows("service") else None)
def service(s: Score) -> None:
    """Jain's index gains from serving a cluster whose share is below the mean square."""
    share = s.shown("cluster", s.batch["service"] * s.config.clusters)[0]
    spread = (share**2).mean(axis=(0, 1))
    need = (spread - share + s["need_weak"] * s.features.weakness[..., None] / 4) / spread**2
    s.ma, s.bc = s.ma + s["need_ma"] * need, s.bc + s["need_bc"] * need


def _ahead(f: FeatureExtractor) -> Numbers | None:
    lasts = why_channels_have_memory(f.config) and not f.reward.by_success
    return _zeros("ahead_ma ahead_bc", lasts) or None


@term(_ahead)
def ahead(s: Score) -> None:
    """A buffer's best link in the other direction will still be about as good in the next slot."""
    best = np.maximum(s.rewards[s.features.actions.ways].max(axis=2), -8) / 4
    best = best.reshape(2, *s.levels.shape)
    s.ma, s.bc = s.ma + s["ahead_ma"] * best[BC], s.bc + s["ahead_bc"] * best[MA]


def _direct(f: FeatureExtractor) -> Numbers | None:
    numbers = {"direct": 2.0 * f.reward.holding_cost, "direct_stored": 0.0}
    return numbers | _zeros("direct_queue", f.has_queues) if f.config.has_direct_links else None


@term(_direct)
def direct(s: Score) -> None:
    """A direct hop passes the buffers by."""
    s.direct += s["direct"] + s["direct_stored"] * s.stored / 4 + s["direct_queue"] * s.waiting / 4


def _weighing(keys_of: Callable[[FeatureExtractor], list[Shown]]) -> Term:
    """A bonus for each mode, quadratic in each key. A state also changes the value of a move."""

    def defaults(f: FeatureExtractor) -> Numbers | None:
        ends = "ma", "bc", "ma_square", "bc_square"
        numbers = {f"{each.key}_{end}": 0.0 for each in keys_of(f) for end in ends}
        states = (each for each in keys_of(f) if each in f.states)
        return numbers | {f"{e.key}_{m}_moved": 0.0 for e in states for m in ("ma", "bc")} or None

    def add_to(s: Score) -> None:
        for each in keys_of(s.features):
            key, seen = each.key, s.shown(each.scope, each.scaled(s.batch[each.key]))
            up, down = seen[MA], seen[-1]
            s.ma_bonus = s.ma_bonus + (s[f"{key}_ma"] + s[f"{key}_ma_square"] * up) * up
            s.bc_bonus = s.bc_bonus + (s[f"{key}_bc"] + s[f"{key}_bc_square"] * down) * down
            if each in s.features.states:
                s.ma, s.bc = s.ma + s[f"{key}_ma_moved"] * up, s.bc + s[f"{key}_bc_moved"] * down

    return Term(defaults, add_to)


_WEIGHED_APART = "queue", "service", "csi_age", "tracked_age", "coming_age"
shown = _weighing(lambda f: [each for each in f.shown if each.key not in _WEIGHED_APART])
coming_age = _weighing(lambda f: [each for each in f.shown if each.key == "coming_age"])


@term(lambda f: {"slack": 0.0, "target": 0.0})
def thresholds(s: Score) -> None:
    """Among links that are good enough, the one whose buffer is furthest from a target."""
    config, features, table = s.config, s.features, s.features.actions
    if features.reward.by_success or features.reward.counts_outages:
        margin = 2 * s.success - 2 + np.exp(s["slack"])
    elif features.scale[1] <= LEAST_SPREAD and config.receiver == "ml" and config.levels == 1:
        # The link errors underflow. Any threshold on them would be an error floor.
        enough = 4 * _AMPLE_SNR / (config.energy_per_antenna * float(config.energies[0]))
        margin = s.batch["distance"].T / enough - 1
    else:  # good enough is within e^slack spreads of the usual best link
        margin = s.rewards + np.exp(s["slack"])
    target, hops = np.minimum(1.5 + s["target"], config.depth / 2), slice(table.relayed)
    excess = s.levels.reshape(config.buffers, -1)[table.buffer[hops]] - target
    excess, margin = excess * np.where(table.mode[hops, None] == MA, -1, 1), margin[hops]
    good = 1e4 + excess + 0.01 * margin.astype(float) / (1 + np.abs(margin))
    s.by_action = table.padded(np.where(margin >= 0, good, margin).T, -np.inf).T
