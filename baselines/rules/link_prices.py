"""Tuned rules that score every link, for tasks with queues, idling or users' mechanisms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from baselines.rules.queueing import FeatureScheduler
from relay_env.interface.assumptions import refuse_joint_actions
from relay_env.network.actions import BC, MA
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import FloatArray, IntArray, Observation
from relay_env.support.validation import unknown


class LinkBackpressure(FeatureScheduler):
    """A backpressure baseline that scores every link, for queues, idling and your own mechanisms.

    A link's score is its per-hop reward, plus its probability of success times the value of moving
    that group (a block of M packets), plus a weighted sum of all that the mechanisms show of the
    link. The baseline idles when no score is above the parameter `idle`. In the shapes below, a row
    is one environment of a batch.

    Args:
        config: The network: a `Config`, an id or an environment.
        numbers: Parameters by name. The others keep their defaults. `baselines.tuned` tunes them.
    """

    values_sounding = False

    def __init__(self, config: ConfigLike, numbers: Mapping[str, float] | None = None) -> None:
        refuse_joint_actions(config := core_config(config), type(self).__name__)
        super().__init__(config)
        apart = ["queue", self.features.age_key]  # these have terms of their own
        if not self.values_sounding:
            apart.append("coming_age")
        self._priced = [shown for shown in self.features.shown if shown.key not in apart]
        shown = (shown.key for shown in self.features.shown)
        self._inputs = {*self.reads, *shown, "buffer", "distance"}
        self.numbers: dict[str, Any] = self.defaults()
        for name in (numbers or {}).keys() - self.numbers.keys():
            raise ValueError(unknown("number", name, self.numbers))
        self.numbers |= {name: float(value) for name, value in (numbers or {}).items()}
        if not np.isfinite([*self.numbers.values()]).all():
            raise ValueError(f"numbers must be finite, not {numbers}")
        gains = config.gains_db.mean(axis=0).reshape(config.buffers, -1).mean(axis=1)
        self._weak = np.float32((gains.mean() - gains) / 3).reshape(config.clusters, -1)

    def defaults(self) -> dict[str, float]:
        """Return the default value of each parameter that can matter on this network."""
        config, queues = self.config, self.config.declared.source_queue_size is not None
        numbers = {"ma": 1.0, "bc": float(queues), "ma_level": 0.5, "bc_level": 0.5}
        groups = {
            "ma_last bc_full stored ma_bend bc_bend": True,
            "ma_queue ma_long ma_lone bc_queue bc_blocked": queues,
            "ma_weak bc_weak": np.ptp(config.gains_db) > 0,
            "ma_tilt bc_tilt": np.ptp(self.features.tilts) > 0,
            "bc_age bc_late ma_age": config.declared.age_limit,
            "idle": config.offers_idle,
        }
        for names in (names for names, matter in groups.items() if matter):
            numbers |= dict.fromkeys(names.split(), 0.0)
        if config.has_direct_links:
            numbers |= {"direct": 1.0 + queues, "direct_stored": 0.0}
        if config.has_direct_links and queues:
            numbers["direct_queue"] = 0.0
        for shown in self._priced:
            numbers |= {f"{shown.key}_{end}": 0.0 for end in ("ma", "bc", "ma_square", "bc_square")}
        return numbers

    def tunable(self) -> list[str]:
        """Return the names of the parameters that can matter on this network."""
        return list(self.numbers)

    def named_numbers(self) -> dict[str, float]:
        """Return the parameters by name."""
        return dict(self.numbers)

    def use_by_row(self, points: FloatArray, candidate: IntArray) -> None:
        """For tuning, let each environment of a batch play its own candidate's parameters.

        Args:
            points: The values of the `tunable` parameters, [candidate, parameter].
            candidate: Each environment's index into `points`.
        """
        columns = points.astype(np.float32)[candidate].T[..., None, None]
        self.numbers = dict(zip(self.tunable(), columns, strict=True))

    def number(self, name: str) -> Any:
        """Return a parameter, or 0 if this network has no such one. In tuning it is [row, 1, 1]."""
        return self.numbers.get(name, 0.0)

    def worth(self, observation: Observation) -> FloatArray:
        """Return the value of moving a group over each link, [row, mode, cluster, 1 or relay]."""
        features, n, depth = self.features, self.number, self.config.depth
        levels = features.levels(observation)
        fill, full, stored = levels / depth, levels == depth, levels.sum(axis=(1, 2), keepdims=True)
        ma = n("ma") - n("ma_level") * fill - n("ma_last") * np.float32(levels == depth - 1)
        ma = ma - n("stored") * stored / 4 + n("ma_weak") * self._weak
        bc = (
            n("bc")
            + n("bc_level") * fill
            + n("bc_full") * np.float32(full)
            + n("bc_weak") * self._weak
        )
        if "ma_tilt" in self.numbers:
            ma, bc = ma - n("ma_tilt") * features.tilts, bc + n("bc_tilt") * features.tilts
        if self.config.declared.source_queue_size:
            queue, lone = observation["queue"][..., None], features.waiting(observation) == 1
            ma = (
                ma
                + n("ma_queue") * queue
                + n("ma_long") * queue**4
                + n("ma_lone") * np.float32(lone)
            )
            bc = bc + (n("bc_queue") + n("bc_blocked") * np.float32(full)) * queue
        if self.config.declared.age_limit:
            ages = features.ages(observation).clip(max=2)
            ma = ma - n("ma_age") * ages.max(axis=(1, 2), keepdims=True)
            bc = bc + n("bc_age") * ages.clip(max=1) + n("bc_late") * np.float32(ages > 1)
        return np.stack([ma, bc], axis=1, dtype=np.float32)

    def pair(self, form: str) -> FloatArray:
        """Return the uplink's and the downlink's parameter together, as [row or 1, mode, 1, 1].

        Their names are `form`, with "ma" or "bc" in place of "{}".
        """
        both = [np.reshape(self.number(form.format(mode)), (-1, 1, 1)) for mode in ("ma", "bc")]
        return np.stack(both, axis=1, dtype=np.float32)

    def bonus(self, observation: Observation, worth: FloatArray) -> Any:
        """Return the scores' further terms, which broadcast to [row, mode, cluster, relay]."""
        total: Any = 0
        for shown in self._priced:
            seen = self.features.spread(shown.scope, shown.scaled(observation[shown.key]))
            key = shown.key.replace("{", "{{").replace("}", "}}")
            total = total + (self.pair(key + "_{}") + self.pair(key + "_{}_square") * seen) * seen
        return total

    def scores(self, observation: Observation) -> FloatArray:
        # NumPy is slow over short last axes, so these arrays lie with their rows innermost.
        observation = observation | {
            key: np.asfortranarray(observation[key]) for key in self._inputs if key in observation
        }
        features, worth = self.features, self.worth(observation)
        gain = worth[:, None]
        if (chance := features.moves(observation)) is not None:
            gain = gain * chance * (1 + self.pair("{}_bend")[:, None] * (1 - chance))
        scores = features.terms(observation) + gain
        if np.ndim(bonus := self.bonus(observation, worth)):
            scores += bonus[:, None]
        scores += np.float32(1e-4) * self._strength(observation)[:, None]
        idle = np.ravel(self.number("idle")) - features.scale[0] / features.scale[1]
        direct = self._direct_scores(observation) if self.config.has_direct_links else None
        return features.actions.padded(scores.reshape(len(scores), -1), idle, direct)

    def _direct_scores(self, observation: Observation) -> FloatArray:
        """[row, direct action]."""
        features, n = self.features, self.number
        stored = features.levels(observation).sum(axis=(1, 2), keepdims=True)
        worth = n("direct") + n("direct_stored") * stored / 4
        if "direct_queue" in self.numbers:
            worth = worth + n("direct_queue") * observation["queue"][:, None]
        scores = features.terms(observation, True) + worth * features.success(observation, True)
        return np.asarray(scores.reshape(len(scores), -1))


class SoundingBonus(LinkBackpressure):
    """`LinkBackpressure` with a bonus for refreshing outdated CSI, under overheard pilots.

    The bonus grows with the age of the CSI of the links that a hop would sound.

    Args:
        config: A network with `pilots="overheard"`: a `Config`, an id or an environment.
        numbers: Parameters by name. The others keep their defaults. `baselines.tuned` tunes them.
    """

    values_sounding = True

    def __init__(self, config: ConfigLike, numbers: Mapping[str, float] | None = None) -> None:
        config = core_config(config)
        if not config.declared.hears_pilots:
            raise ValueError(f"{type(self).__name__} reads csi_age: it needs pilots='overheard'")
        super().__init__(config, numbers)

    def defaults(self) -> dict[str, float]:
        return super().defaults() | {"ma_stale": 0.2, "bc_stale": 0.2, "ma_time": 0, "bc_time": 0}

    def staleness(self, observation: Observation) -> tuple[FloatArray, FloatArray]:
        """Return how outdated the CSI is that each hop would refresh, from 0 to 1.

        The uplinks' array is [row, cluster, 1], and the downlinks' is [row, 1, relay].
        """
        ages = self.features.spread("link", observation[self.features.age_key])
        ma, bc = (
            1 - np.exp(-age / 6 * np.exp(-np.float32(self.number(f"{mode}_time"))))
            for mode, age in (("ma", ages[:, MA, :, :1]), ("bc", ages[:, BC, :1]))
        )
        return ma, bc

    def sounding(self, observation: Observation, worth: FloatArray) -> tuple[Any, Any]:
        """Return the bonus for the links that each hop sounds, for uplinks and for downlinks."""
        ma, bc = self.staleness(observation)
        return self.number("ma_stale") * ma, self.number("bc_stale") * bc

    def bonus(self, observation: Observation, worth: FloatArray) -> Any:
        out = np.empty((len(worth), 2, self.config.clusters, self.config.relays), np.float32, "F")
        out[:, MA], out[:, BC] = self.sounding(observation, worth)
        return out + super().bonus(observation, worth) if self._priced else out


class Lookahead(SoundingBonus):
    """A baseline for overheard pilots that looks one slot ahead.

    A hop's score is its own value, as in `SoundingBonus`, plus what it adds to the next slot's
    choice. Sounding pays only if packets will be there to use it, and less if a good link is known
    anyway. Using a good link keeps it known, and one that was just sounded will not stay good.

    Args:
        config: A network with `pilots="overheard"`: a `Config`, an id or an environment.
        numbers: Parameters by name. The others keep their defaults. `baselines.tuned` tunes them.
    """

    def defaults(self) -> dict[str, float]:
        names = "explore keep rival onward seize"
        if "coming_success" in self.reads:
            names += " fading waiting"
        by_mode = [f"{mode}_{name}" for mode in ("ma", "bc") for name in names.split()]
        return super().defaults() | dict.fromkeys(
            [*by_mode, "bc_coming", "bc_wide", "bc_again"], 0.0
        )

    def sounding(self, observation: Observation, worth: FloatArray) -> tuple[Any, Any]:
        features, n, depth = self.features, self.number, self.config.depth
        chance = features.success(observation)[:, self.config.nominal_level]
        (ma_stale, bc_stale), ma, bc = self.staleness(observation), chance[:, MA], chance[:, BC]
        levels, waiting = features.levels(observation), features.waiting(observation)
        best_ma, best_bc = ma.max(axis=2, keepdims=True), bc.max(axis=2, keepdims=True)
        held, due = np.float32(levels > 0), np.float32((waiting > 0) & (levels < depth))
        rival = np.maximum(best_ma * due, best_bc * held).max(axis=(1, 2), keepdims=True)

        more = np.float32((waiting > 1) & (levels < depth - 1))
        next_ma = worth[:, MA] * (1 - best_ma * (1 - more))
        for_ma = ma_stale * (n("ma_stale") + n("ma_explore") * next_ma - n("ma_rival") * rival)
        for_ma = for_ma + n("ma_keep") * next_ma * best_ma
        with_ma = n("ma_onward") * best_bc + n("ma_seize") * (1 - ma_stale)

        demand = np.sqrt(levels.sum(axis=(1, 2), keepdims=True) / depth)
        coming = due.mean(axis=(1, 2), keepdims=True)
        urge = (
            n("bc_stale")
            + n("bc_explore") * demand
            - n("bc_rival") * rival
            + n("bc_coming") * coming
        )
        for_bc = (
            bc_stale * urge
            + n("bc_keep") * (bc * (worth[:, BC] * held)).sum(axis=1, keepdims=True) / 2
        )
        for_bc = for_bc + n("bc_wide") * (bc * due).sum(axis=1, keepdims=True) / 2
        freed = np.float32((levels == depth) & (waiting > 0))
        with_bc = n("bc_onward") * best_ma * freed + n("bc_again") * np.float32(levels > 1)
        if "coming_success" in self.reads:  # a buffer whose links are about to improve can wait
            later = features.spread("link", observation["coming_success"])
            ma_later, bc_later = later.max(axis=3, keepdims=True).swapaxes(0, 1)
            with_ma = with_ma - n("ma_waiting") * ma_later + n("ma_fading") * bc_later
            with_bc = (
                with_bc - n("bc_waiting") * bc_later + n("bc_fading") * ma_later * (waiting > 0)
            )
        return for_ma + ma * with_ma, for_bc + bc * (with_bc + n("bc_seize") * (1 - bc_stale))
