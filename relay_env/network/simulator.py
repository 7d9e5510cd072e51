"""The slot step, for a batch of independent networks. The environments and `evaluate` run on it."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from relay_env.channels.estimates import Channels
from relay_env.channels.gains import ScaledChannels
from relay_env.channels.pilots import PilotMemory
from relay_env.channels.seeding import Episode
from relay_env.config_cache import cached
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import Assumption, all_keep, without_onlookers
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import LANES
from relay_env.network import buffers
from relay_env.network.actions import Actions
from relay_env.network.constants import OUTCOME, KernelParameters
from relay_env.network.direct import DirectLinks
from relay_env.network.hooks.batch import Batch
from relay_env.network.hooks.calls import Hooks
from relay_env.network.hooks.checks import Figures
from relay_env.network.hooks.queues import Turn
from relay_env.network.observation import CSI_KEYS, optional_keys
from relay_env.network.prediction.correction import measured_factor, rows_for
from relay_env.network.prediction.link_features import LinkFeatures
from relay_env.network.prediction.predicted_reward import RewardPredictor
from relay_env.network.protocols import BROADCASTS
from relay_env.network.quality import kernels
from relay_env.network.quality.links import Links
from relay_env.network.rewards import reward_of
from relay_env.network.slot import Levels, play_slot
from relay_env.network.sources import Sources
from relay_env.network.transition import finish_rows, move_rows
from relay_env.scenarios import ConfigLike, as_config, core_config
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation
from relay_env.support.validation import whole_number

MAX_ROWS = 100_000
MAX_SLOTS = 2**31 - 1000  # per episode: slots are counted in 32 bits

CUT_SHORT = "the last slot was cut short, by an interrupt or an error: call reset()"
_F32 = np.dtype(np.float32)


def kernel_parameters(config: CoreConfig, bits: bool = True) -> KernelParameters:
    declared, reward = config.declared, reward_of(config)
    return KernelParameters(
        clusters=config.clusters,
        relays=config.relays,
        symbols=config.packet_symbols,
        buffer_per_link=config.buffer_sharing == "relay",
        exact=config.csi_beta == 0,
        sending=config.sending_actions,
        direct=config.direct_actions,
        masked_cost=-float(reward.idle),
        delay_weight=config.delay_weight,
        holding_cost=float(reward.holding_cost),
        energy_price=float(declared.energy_price),
        users=config.users,
        span=BROADCASTS[config.broadcast].relays,
        bits=bool(bits),
        ideal=not declared.sends_bits,
        clean=declared.is_error_free,
        moves=not (declared.hops_can_fail or declared.source_queue_size or config.direct_actions),
        finishes=not (declared.any_defines("after") or declared.source_queue_size),
    )


class Simulator:
    """The simulator behind every environment, which steps a batch of networks slot by slot.

    Every array that it returns is new and has the row axis first, where a row is one environment of
    the batch.

    Args:
        config: The network: a `Config`, an id or an environment.
        rows: The number of environments, which are all in the same slot.
        threads: The most threads to share them among.
        reads: The keys of the observation that are needed, so that costly others are left out. By
            default all are computed.
        bits: With False, bits are sent only if the reward or the state depends on them.
        corrected: Whether `expected_reward` is scaled, where that is needed, by a measured ratio of
            what links earn to what was predicted.
    """

    def __init__(
        self,
        config: ConfigLike,
        rows: int,
        threads: int = 1,
        reads: Collection[str] | None = None,
        bits: bool = True,
        corrected: bool = True,
    ) -> None:
        self.config = config = core_config(config)
        self.rows = rows = whole_number("num_envs", rows, 1, MAX_ROWS)
        declared = config.declared
        config.check_memory(rows)
        self.reward, self.actions = reward_of(config), Actions(config)
        self.mechanisms = declared.new_mechanisms()
        self._launch, self._calls = Launcher(rows, config.links, threads), Launcher(rows).calls
        bits = bits or self.reward.reads_bits or not all_keep(config, Assumption.BITS)
        parameters = kernel_parameters(config, bits)
        self.links = Links(config, parameters, self._launch)
        self.channels = Channels(config, self._launch)
        self._pilots = PilotMemory(config, rows) if declared.hears_pilots else None
        self._scaled = ScaledChannels(config, rows) if declared.has_gain else None
        if self._scaled:
            self.links.power = self._scaled.power
        power = self._scaled.power if self._scaled else np.empty((0, 0))
        self._levels = Levels(config.energies, declared.axis_costs, power)

        symbols = (-(-config.packet_symbols // LANES) + parameters.span - 1) * LANES
        symbols = symbols if declared.sends_bits else 0
        self.buffers = buffers.allocate(rows, config.buffers, config.depth, symbols)
        queue_size = declared.source_queue_size
        self.sources = buffers.allocate(rows, config.clusters if queue_size else 0, queue_size or 1)
        self._arrivals = Sources(config, self.sources) if queue_size else None
        self._turn = Turn()
        self.batch = Batch(as_config(config), self.buffers, self.sources, self.channels, self._turn)
        hooks = Hooks(self.mechanisms, self.batch, self._turn)
        self._hooks = hooks if hooks.has_any or config.direct_actions else None
        self.episode: Episode | None = None
        self.slot, self._has_sent = 0, False
        # What the mechanisms measured in the last slot, and what they add to its info.
        self.figures: Figures = {}
        self.info: dict[str, Array] = {}
        self.mean_arrivals: FloatArray = np.zeros((rows, 1))  # [row, cluster], of the last slot

        self.predictor = RewardPredictor(config, self.reward, self.mechanisms, self.links)
        self.predictor.waiting = self.sources.level
        keys = _keys_to_compute(config, reads)
        self._direct = None
        if config.direct_actions:
            self._direct = DirectLinks(
                config, keys, lambda links, read: Simulator(links, rows, 1, read, bits, corrected)
            )
        self._with_csi = not keys.isdisjoint(CSI_KEYS)
        keys -= {*CSI_KEYS, "csi_direct"}
        features = LinkFeatures(
            config, keys, self.links, self.buffers, self.predictor, self._launch
        )
        self._link_features, self.forecast = features if keys else None, features.forecast
        if corrected and "expected_reward" in keys:
            features.factor = self._correction()
        widths = config.actions, config.buffers, config.buffers * config.depth
        self._shapes = [(rows, width) for width in widths]
        self.valid = np.ones((rows, config.actions), np.int8)
        self._outcome_bytes = rows * OUTCOME.itemsize

    def _correction(self) -> float:
        """The factor on `expected_reward`, where that rests on a union bound or on a forecast."""
        config, declared = without_onlookers(self.config), self.config.declared
        is_bound = (self.reward.counts_packets or declared.detects_errors) and declared.sends_bits
        is_forecast = self.forecast is not None and not self.forecast.is_exact
        if not ((is_bound or is_forecast) and all_keep(config, Assumption.CHANCES)):
            return 1.0
        config = config.replace(observation="full")
        rows = max(min(rows_for(config.links), 2**29 // config.bytes_per_row), 1)
        build = partial(Simulator, config, rows, 1, ["expected_reward"], corrected=False)
        return float(cached("correction", config, lambda: measured_factor(build()), "queues"))

    @property
    def exhausted(self) -> bool:
        """Whether the episode cannot go on: in practice, at the end of a trace."""
        return self.slot >= self._last_slot

    def allow_change(self) -> None:
        """Raises if the environment must keep to this network."""

    def reset(self, episode: Episode) -> Observation:
        """Start an episode."""
        if episode.keys.shape != (self.rows, 2):
            raise ValueError(f"need {self.rows} seeds, one for each row, not {len(episode.keys)}")
        episode = episode._replace(
            number=int(episode.number), keys=np.array(episode.keys, np.uint32, order="C")
        )
        self._has_sent = True  # until `observe` has decided which actions are valid
        self.channels.reset(episode)
        buffers.restart(self.buffers, self.config.initial_groups)
        buffers.restart(self.sources, 0)
        if self._pilots:
            self._pilots.reset(self.channels.estimate)
        if self._direct:
            self._direct.reset(episode)
        self.episode, self.slot = episode, 0
        self.reset_mechanisms(episode)
        self._last_slot = min(self.channels.slots_left, MAX_SLOTS)
        return self.take_channels()

    @property
    def has_met_whole_numbers(self) -> bool:
        """Whether a mechanism's `counts` has answered with numbers of groups so far."""
        return self._hooks is not None and self._hooks.has_met_whole_numbers

    def reset_mechanisms(self, episode: Episode) -> None:
        self.batch.episode, self._turn.slot = episode, 0
        for each in self._hooks.resets if self._hooks else ():
            each.reset()

    def step(self, actions: Any) -> tuple[Observation, FloatArray, Array]:
        """Play one slot. Returns the next observation, the rewards and `OUTCOME` records."""
        outcome = self.send(actions)
        return self.next_slot(), self.reward.earned(outcome) - outcome["penalty"], outcome

    def send(self, actions: Any) -> Array:
        """The part of `step` that changes the buffers. The clock and the channels stay."""
        return self.transmit(checked_actions(actions, self.rows, self.actions.count))

    def after_contention(self, links: IntArray, collided: Array) -> IntArray:
        """[row]: the actions to send once the relays have contended, and won these `links`.

        A negative link marks a slot that nobody won. That is the idle action, or where there is
        none an action that is masked for this slot. `collided` is for a simulator that counts.
        """
        is_lost = links < 0
        if self.actions.idle is None:
            self.valid[is_lost, 0] = 0
        return np.where(is_lost, self.actions.idle or 0, links)

    def transmit(self, actions: IntArray) -> Array:
        """`send` for what `checked_actions` has returned. Kernels trust these actions."""
        outcome = self.send_hop(actions)
        if self._hooks:
            if self._direct:
                self._direct.send(actions, outcome)
            self._finish_slot(self._hooks, outcome)
        return outcome

    def send_hop(self, actions: IntArray) -> Array:
        """The first part of `transmit`. Without mechanisms, its kernel does all the rest too."""
        if (episode := self.episode) is None:
            raise RuntimeError("call reset() before step()")
        if self.slot >= self._last_slot:
            raise RuntimeError(f"the channels ran out after {self.slot} slots: call reset()")
        if self._has_sent:  # `valid` would be out of date, and a full buffer could overflow
            raise RuntimeError(CUT_SHORT)
        self._has_sent = True
        outcome = np.frombuffer(bytearray(self._outcome_bytes), OUTCOME)  # quicker zeros
        parameters, ma, bc = self.links.model
        self._launch.calls[play_slot](
            parameters,
            ma,
            bc,
            self.buffers,
            episode.keys,
            episode.counter(0, self.slot),
            self.true,
            self.estimate,
            self._levels,
            self.valid,
            actions,
            outcome,
        )
        if self.links.has_own_receiver:
            self.links.check_errors(outcome["link_error"])
        return outcome

    def _finish_slot(self, hooks: Hooks, outcome: Array) -> None:
        """All that follows the sending of the hop, in the order that docs/extending.md gives."""
        slot, calls, parameters = outcome[:], self._calls, self.links.model[0]
        slot.setflags(write=False)
        if not parameters.moves:
            counts, most = hooks.counted(slot)
            calls[move_rows](
                parameters, self.buffers, self.sources, self.slot, counts, most, outcome
            )
            if self._arrivals:
                self.mean_arrivals = hooks.arrivals[0].arrivals()
                self._arrivals.arrive(self.batch.episode, self.slot, self.mean_arrivals, outcome)
        if not parameters.finishes:
            if hooks.afters:
                hooks.after(slot, outcome)
            calls[finish_rows](parameters, self.buffers, self.sources, outcome)
        if self._pilots:
            self._pilots.sound(self.channels.estimate, *hooks.pilots[0].pilots(slot))
        for each in hooks.rewards:
            each.add_reward(slot, outcome)
        if hooks.infos:
            self.info = hooks.info(slot)
        if hooks.meters:
            self.figures = hooks.figures(slot)

    def next_slot(self) -> Observation:
        """The part of `step` that follows `send`: the clock and the channels move on."""
        self.slot += 1
        self.channels.advance()
        return self.take_channels()

    def take_channels(self) -> Observation:
        """Go on with what `channels` now holds.

        `known` is the scheduler's CSI. `seen`, `true` and `estimate` are that CSI, H and the
        receivers' Ĥ as a hop meets them: scaled by any gain, and combined by any broadcast code.
        """
        channels, self._turn.slot = self.channels, self.slot
        known = self._pilots.known if self._pilots else channels.seen
        true, estimate = channels.true, channels.estimate
        if (scaled := self._scaled) and self._hooks:
            scaled.update(self._hooks.gain(), channels, known)
            known, true, estimate = scaled.known, scaled.true, scaled.estimate
        self.known = known
        self.seen, self.true, self.estimate = self.links.combined(known, true, estimate)
        if self.forecast:
            self.forecast.update(channels)
        return self.observe()

    def observe(self) -> Observation:
        """What the scheduler sees now. This is also where each action's validity is decided."""
        per_action, per_buffer, per_place = self._shapes
        distance, valid = np.empty(per_action, _F32), self.valid
        fill, age = np.empty(per_buffer, _F32), np.empty(per_place, _F32)
        parameters, ma, bc = self.links.geometry
        self._launch.calls[kernels.observe](
            parameters, ma, bc, self.buffers, self.slot, self.seen, distance, fill, age, valid
        )
        observation: Observation = {
            "action_mask": valid,
            "age": age,
            "buffer": fill,
            "distance": distance,
        }
        if hooks := self._hooks:
            self._add_shown(hooks, observation)
            if hooks.masks:
                hooks.mask(valid)
        if self._with_csi:
            observation["csi_ma"], observation["csi_bc"] = self.links.csi(self.known)
        if self._link_features:
            self._link_features.add(observation, self.slot, self.known, self.seen)
        if self._direct:
            self._direct.observe(self.slot, self.sources.level, observation)
        observation["action_mask"], self._has_sent = valid.copy(), False
        return observation

    def _add_shown(self, hooks: Hooks, observation: Observation) -> None:
        if self._pilots:
            observation["csi_age"] = self._pilots.ages.copy()
        if self._arrivals:
            observation |= self._arrivals.observe(self.slot, self.valid)
        for each in hooks.observers:
            each.observe(observation)

    def add_link_features(self, observation: Observation, known: FloatArray) -> None:
        """Add the keys in `reads` to an observation from elsewhere, whose channels are `known`."""
        if (known.shape, known.dtype, known.strides) != (
            self.channels.seen.shape,
            self.channels.seen.dtype,
            self.channels.seen.strides,
        ):
            raise ValueError("known must come from channels.layout.allocate, for as many rows")
        if self.forecast:
            self.channels.seen, self.channels.clock = known, self.config.feedback_delay
            self.forecast.update(self.channels)
        if self._link_features:
            self._link_features.add(observation, 0, known, self.links.combined(known)[0])

    def shown(self) -> Observation:
        """What the mechanisms add to the observation."""
        observation: Observation = {}
        if self._hooks and self.episode:
            self._add_shown(self._hooks, observation)
        return observation

    def action_masks(self) -> Array:
        """[row, action]: True where the action is valid."""
        return np.asarray(self.valid != 0)

    def link_errors(self) -> FloatArray:
        """[row, sending action]: the link error if what the scheduler sees were exact."""
        return self.links.errors(self.seen)

    def link_rates(self, weakest: bool = False) -> FloatArray:
        """[row, sending action]: the rate. In BC it is the users' sum, or the `weakest` one's."""
        return self.links.rates(self.seen, weakest)

    def oldest_intact(self) -> FloatArray:
        """[row, buffer]: the chance that a packet of the oldest group is right, or 0 if none."""
        return buffers.oldest_intact(self.buffers, self.config.packet_bits)


def _keys_to_compute(config: CoreConfig, reads: Collection[str] | None) -> set[str]:
    """The costly keys of the observation that are read, and those that only `reads` can ask for."""
    if reads is None:
        return {*optional_keys(config)}
    return {*optional_keys(config), "counts", "link_success", "forecast"} & {*reads}


def checked_actions(actions: Any, rows: int, count: int) -> IntArray:
    """int64 [row], each from 0 to `count` − 1."""
    given = np.asarray(actions)
    if given.shape != (rows,) or given.dtype.kind not in "iu":
        raise ValueError(
            f"need {rows} integer action(s), found {given.dtype} of shape {given.shape}"
        )
    checked = given.astype(np.int64)
    unsigned = checked.view(np.uint64)  # a negative action reads as a huge one
    if unsigned[worst := unsigned.argmax()] >= count:
        raise ValueError(f"action {given[worst]} is outside the space: 0 to {count - 1}")
    return checked
