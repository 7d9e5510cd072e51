"""The compact view of a batch: few actions, and figures of order 1.

A *choice* stands for the best valid one of a set of links: a buffer's, and also a relay's if a
mechanism makes the relay matter. Within a mode, choices are ranked by that link, and every figure
is shown at its rank, so a learner never has to compare them by name. One that is outdone, by
another with a better link and a buffer at least as fit for the mode, goes after all the others.
"""

import itertools
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from relay_env import compact_v0
from relay_env.config import Config
from relay_env.core_config import CoreConfig
from relay_env.envs.ranking import BOUND, CHOICE, Column, Layout, Ranking, add_unranked, rank, show
from relay_env.envs.spec import COMPACT, marked_spaces
from relay_env.features.options import quality_key
from relay_env.interface.assumptions import Assumption, all_keep, lists_mechanisms
from relay_env.kernels.launcher import Launcher
from relay_env.network.actions import BC, DIRECT, MA, actions_of
from relay_env.network.hop_rewards import reward_of
from relay_env.network.link_table import columns_of, scopes
from relay_env.network.observation import kernel_ready, observation_space
from relay_env.sampling.reward_scale import link_scales
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation
from relay_env.support.validation import whole_number

_LINK_SCALE = 0.6
# With few links the choice turns on differences far below their spread, so these are magnified.
_FEW_LINKS, _MOST_MAGNIFIED = 30, 2.5
_SCALING = (
    *("snr_db", "ma_gain_db", "bc_gain_db", "csi_beta", "delay_weight"),
    *("rician_k", "line_of_sight", "antenna_correlation"),
)


class CompactObservation(NamedTuple):
    observation: FloatArray  # [row, entry]
    links: IntArray  # [row, action]: the full action that each one stands for, always a valid one
    valid: Array  # [row, action]: False where that link is a stand-in


class CompactView:
    """The reduced observations, actions and rewards of a network, as the "Compact" ids have them.

    Each action stands for the best valid link of a set, such as one buffer's, and the sets are
    ranked by those links. Features and rewards are scaled to order 1. The scales are measured on
    the network's own links, on channels that no evaluation meets. In the shapes below, a row is one
    environment of a batch.

    Args:
        config: The network: a `Config`, an id or an environment.
        version: 0 gives each cluster an action in each mode, and 1 each buffer. A network that
            version 0 cannot show gets version 1. The two are equal if buffers are shared and links
            are not ranked by their probability of success.
        scales: `Config` fields with which the scales are measured, such as `{"snr_db": 5}`. This
            pins the scales when those fields of the network change.
    """

    def __init__(
        self, config: ConfigLike, version: int = 0, scales: Mapping[str, Any] | None = None
    ) -> None:
        config = core_config(config)
        if not isinstance(scales, Mapping | None):
            raise ValueError(f"scales must be fields, such as {{'snr_db': 5}}, not {scales!r}")
        self.version = whole_number("view_version", version, 0, 1)
        if beyond := not compact_v0.can_show(config):
            self.version = 1
        self._reward = reward_of(config)
        self.scales, self._goodput = dict(scales or {}), self._reward.counts_packets
        self._key = "link_success" if self._goodput else "link_reward"
        self._key = quality_key(config) if beyond else self._key
        # The best link nearly always succeeds, so chances are scaled by those of all the choices.
        self.by_chance = self._key == "link_success" or self._reward.counts_outages
        self.config = config.replace(
            observation="features" if self._key == "link_reward" else "full"
        )
        self.reads = ("link_reward", self._key) if self._goodput else (self._key,)
        self._actions, self._has_two_hops = actions_of(config), config.has_joint_actions
        self._table, self._members = self._choices()
        self._columns = self._figures()
        # Each direct or joint action is a choice of its own. A joint one also shows its buffers.
        table, first = self._actions, (2 + len(self._columns)) * len(self._table)
        unranked, buffers = np.arange(table.relayed, table.sending), table.buffer[table.single :]
        self._unranked = (unranked, buffers, first) if len(unranked) else None
        self.actions = len(self._table) + len(unranked) + config.offers_idle
        self._width = first + len(unranked) + len(buffers) + 1
        self._calls, space = Launcher(1).calls, observation_space(self.config)
        read = "buffer", "action_mask", "distance", self._key, *(key for key, _ in self._columns)
        self._inputs = {key: space[key] for key in read}
        self._set_scales(self.config.replace(**self.scales))

    def for_network(self, config: CoreConfig) -> "CompactView":
        """Return the view of another network, with the same version and the same pinned scales."""
        return CompactView(config, self.version, self.scales)

    def warn_if_rescaled(self, trained: Mapping[str, Any]) -> None:
        """Warn if the scales are not those of training, whose `config.changes()` is `trained`."""
        now, fields = self.config.changes(), Config.model_fields
        moved = (key for key in _SCALING if trained.get(key) != now.get(key))
        if loose := {k: trained.get(k, fields[k].default) for k in moved if k not in self.scales}:
            warnings.warn(
                f"the model was trained with {loose}. It does not keep those scales of the compact "
                "view: they are measured anew. To pin them, pass compact=CompactView(config, "
                f"{self.version}, scales={loose})",
                stacklevel=4,
            )

    def _choices(self) -> tuple[Array, IntArray]:
        """The choices as `rank` reads them, and the full actions of each in turn."""
        config, rows, members = self.config, list[tuple[int, ...]](), list[int]()
        masked = lists_mechanisms(config) and not all_keep(config, Assumption.MASKS)
        by_relay = config.buffers < config.links and (
            {*scopes(config).values()} & {"relay", "link"} or masked
        )
        sets = config.buffers if self.version else compact_v0.choices(config)
        for of_level, mode in itertools.product(self._actions.grid, (MA, BC)):
            lists = [of_level[mode].reshape(sets, -1), of_level[mode].T][: 2 if by_relay else 1]
            to_twin = sum(map(len, lists)) * (1 if mode == MA else -1)
            for listed in lists:
                start = len(rows)
                for actions in listed:
                    ends = len(members), len(members) + len(actions)
                    rows.append((mode, *ends, start, start + len(listed), start + to_twin))
                    members += actions.tolist()
        return np.array(rows, CHOICE), np.array(members)

    def _figures(self) -> list[tuple[str, Column]]:
        """The columns of the link table that are shown beside a choice's link and occupancy."""
        config, declared = self.config, self.config.declared
        scales: list[tuple[str, float, float, bool]] = []  # a key, its factor, shift and softness
        if declared.age_limit:
            scales.append(("age", 2 / declared.age_limit, 0.0, not declared.oldest_age))
        if self._goodput:
            scales.append(("link_reward", 1 / config.antennas, 0.0, False))
        for shown in declared.shown:
            factor = 0.25 if shown.scale is None else 2 / shown.scale
            scales.append((shown.key, factor, -factor * shown.centre, shown.scale is None))
        return [
            (
                key,
                Column(
                    columns_of(config, key)[0].places, at * len(self._table), factor, shift, soft
                ),
            )
            for at, (key, factor, shift, soft) in enumerate(scales, 2)
        ]

    def _set_scales(self, config: CoreConfig) -> None:
        by_buffer = bool(self.version and self.by_chance)
        centres, unit, usual = link_scales(config, self._key, self.reads, self.version, by_buffer)
        scale = _LINK_SCALE * min(max(_FEW_LINKS / config.links, 1), _MOST_MAGNIFIED)
        declared, is_backlog = config.declared, self._reward.holding_cost > 0
        has_prices = config.delay_weight or declared.energy_price or declared.reward_scale
        priced = has_prices or lists_mechanisms(config) or not is_backlog
        margin = self.version * self.by_chance / 4
        self.layout = Layout(
            self._members,
            self._actions.buffer,
            self._actions.idle or -1,
            bool(priced),
            margin,
            centres[0],
            centres[1],
            unit,
            scale,
        )
        holding = config.delay_weight * config.buffers * config.depth / 4
        self._centre, self._unit, self._price = usual - holding, unit, (centres[0] - centres[1]) / 2
        self._progress = 0.0
        if self._goodput:
            packets = config.users * config.antennas
            self._centre, self._unit = packets * usual**2 / 2 - holding, packets / 4 + holding
            self._price = 0.0
        elif is_backlog:
            self._progress = 0.4 * config.clusters * (declared.source_queue_size or 1)
            self._centre, self._unit, self._price = self._progress / 3, self._progress / 2, 0.0

        self._pays_chances = bool(
            self._progress and declared.detects_errors and not self._has_two_hops
        )

    def spaces(self) -> tuple[Any, Any]:
        """Return the observation space and the action space of one environment."""
        box = spaces.Box(-BOUND, BOUND, (self._width,), np.float32)
        marks = {"view_version": self.version, "scales": self.scales}
        return marked_spaces(self.config, box, self.actions, COMPACT, **marks)

    def offer(self, batch: Observation) -> CompactObservation:
        """Return the compact view of a batch of full observations.

        Args:
            batch: The observations of the network `view.config`, with each key as [row, value].

        Returns:
            A named tuple of the `observation` [row, entry], the `links` [row, action], which are
                the full actions that the compact ones stand for, and `valid` [row, action], which
                is False where that link replaces a masked one.
        """
        batch = kernel_ready(batch, self._inputs)
        ranking = self.ranking(len(batch["buffer"]))
        return CompactObservation(self.rank_own(batch, ranking), ranking.links[0], ranking.valid)

    def ranking(self, rows: int) -> Ranking:
        """Allocate the arrays that `rank_own` fills for `rows` environments. They can be reused."""
        shape = rows, self.actions
        keys = np.empty(self.config.actions, np.int64)
        return Ranking(np.empty((3, *shape), np.int64), np.empty(shape, bool), keys)

    def rank_own(self, batch: Observation, ranking: Ranking) -> FloatArray:
        """Return `offer`'s observation and fill `ranking`, for a batch from a `Simulator`."""
        fill, mask, calls = batch["buffer"], batch["action_mask"], self._calls
        out = np.empty((len(fill), self._width), np.float32)
        calls[rank](
            self.layout, self._table, batch[self._key], batch["distance"], mask, fill, ranking, out
        )
        if self._unranked:
            shown = batch[self._key], mask, fill
            calls[add_unranked](self.layout, *self._unranked, *shown, ranking, out)
        for key, column in self._columns:
            calls[show](column, batch[key], ranking, out)
        return out

    def chances(self, batch: Observation) -> Array | None:
        """Return the success probabilities [row, full action] if `reward` uses them, else None."""
        return batch[self._key] if self._pays_chances else None

    def reward(self, physical: Any, info: Mapping[str, Any], chance: Any = None) -> Any:
        """Return the learner's reward, which rises with the physical one and is of order 1.

        It is centred for each mode. One mode's links are better, which lures a learner into filling
        or emptying every buffer. So a group (a block of M packets) is charged that lead as it
        enters, and repaid as it leaves: no total changes. Under the reward "backlog", each hop
        earns at once about the waiting that it saves.

        Args:
            physical: The network's own reward, as a number or as [row].
            info: The `info` of the same step.
            chance: The probability that the hop succeeds, from `chances`, or None. Paying by it
                keeps the luck of the hop out of what a learner sees.
        """
        if self._has_two_hops:
            mode, groups = info["hops"]["mode"], info["hops"]["groups"]
        else:
            mode, groups = info["mode"], info["groups"] if "groups" in info else info["moved"]
        entered, hops = (1 - 2 * mode) * groups, groups if chance is None else chance
        if self._unranked:  # a direct hop enters no buffer, and does the work of two
            entered, hops = entered + 3 * groups * (mode == DIRECT), hops * (1 + (mode == DIRECT))
            if self._has_two_hops:
                entered, hops = entered.sum(axis=-1), hops.sum(axis=-1)
        charge, progress = self._price * (entered - info["dropped"]), self._progress * hops
        centred = physical - self._centre - charge + progress
        size = abs(x := centred / self._unit / 2)
        if type(x) is float:
            return x / 4 if size <= 1 else math.copysign(1 + math.log(size), x) / 4
        return np.copysign(np.minimum(size, 1) + np.log(np.maximum(size, 1)), x) / 4
