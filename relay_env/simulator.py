"""One slot of a batch of independent networks. The environments and `evaluate` run on it."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from relay_env.channels.channels import Channels, direct_keys
from relay_env.channels.gains import ScaledChannels
from relay_env.channels.pilots import PilotMemory
from relay_env.channels.seeding import Episode
from relay_env.features.correction import correction
from relay_env.features.link_features import LinkFeatures
from relay_env.features.predicted_reward import RewardPredictor
from relay_env.interface.assumptions import Assumption, all_keep
from relay_env.interface.outcome import blank_outcomes
from relay_env.kernels.launcher import Launcher
from relay_env.network import buffers, link_kernels
from relay_env.network.actions import actions_of
from relay_env.network.hooks.calls import Hooks
from relay_env.network.hooks.checks import Figures
from relay_env.network.hop import send_hops
from relay_env.network.hop_rewards import reward_of
from relay_env.network.links import Links
from relay_env.network.observation import CSI_KEYS, optional_keys
from relay_env.network.queues import SlotState, Sources, move_groups
from relay_env.network.reward import SlotReward
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import Array, FloatArray, Observation
from relay_env.support.validation import whole_number

MAX_ROWS = 100_000
MAX_SLOTS = 2**31 - 1000  # per episode: slots are counted in 32 bits
CUT_SHORT = "the last slot was cut short, by an interrupt or an error: call reset()"
_F32, _NO_FACTORS = np.dtype(np.float32), np.empty((0, 0))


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

    collided: Array | None = None  # [row], where relays contend: whether they collided in this slot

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
        config.check_memory(rows)
        declared, launch = config.declared, Launcher(rows, config.links, threads)
        self._calls = launch.calls
        self.actions, self.reward = actions_of(config), reward_of(config)
        self.episode: Episode | None = None
        self.slot, self._last_slot, self.can_step = 0, float(MAX_SLOTS), False

        bits = bits or self.reward.reads_bits or not all_keep(config, Assumption.BITS)
        self.channels, self.links = Channels(config, launch), Links(config, launch, bits)
        self._pilots = PilotMemory(config, rows) if declared.hears_pilots else None
        is_late = bool(config.feedback_delay or self._pilots or declared.has_feedback)
        self._scaled = ScaledChannels(config, rows, is_late) if declared.has_gain else None
        scaling = self.links.joint or self._scaled
        self.links.power = scaling.power if scaling else None
        power = scaling.power if scaling else _NO_FACTORS
        snr = self.links.joint.snr if self.links.joint else _NO_FACTORS

        symbols, queue_size = self.links.stored_symbols, declared.source_queue_size
        self.buffers = buffers.allocate(rows, config.buffers, config.depth, symbols)
        self.sources = buffers.allocate(rows, config.clusters if queue_size else 0, queue_size or 1)
        self.traffic = None
        if queue_size:
            self.traffic = Sources(self.sources, self.actions.from_users, bool(declared.age_limit))
        self.valid = np.ones((rows, self.actions.count), np.int8)
        of_rows = np.zeros((2, rows, 2), np.uint32), self.valid, power, snr
        self._state = SlotState(self.actions.rows, self.buffers, self.sources, *of_rows)
        self._slot_reward = SlotReward(config, self.reward, power, rows)

        self.hooks = Hooks(config, self.buffers, self.sources, self.channels, self._scaled)
        # What the mechanisms measured in the last slot, and what they add to its info.
        self.figures: Figures = {}
        self.info: dict[str, Array] = {}

        keys = {*optional_keys(config)}
        if reads is not None:  # it can also ask for keys that no environment shows
            keys = (keys | {"counts", "link_success", "forecast"}) & {*reads}
        self.links.shows_csi = bool(keys & {*CSI_KEYS})
        self.predictor = RewardPredictor(config, self.reward, self.hooks.mechanisms, self.links)
        self.predictor.waiting, self.features = self.sources.level, None
        if keys := keys - {*CSI_KEYS}:
            parts = self.links, self.buffers, self.predictor, launch
            self.features = LinkFeatures(config, keys, *parts)
            if corrected and "expected_reward" in keys:
                self.features.factor = correction(self, partial(Simulator, corrected=False))
        self._shapes = self.valid.shape, (rows, config.buffers), (rows, self.buffers.born[0].size)

    @property
    def exhausted(self) -> bool:
        """Whether the episode cannot go on: in practice, at the end of a trace."""
        return self.slot >= self._last_slot

    @property
    def hops(self) -> Array:
        """The `OUTCOME` records of the last slot's hops, [row, hop]."""
        return self.hooks.turn.hops.reshape(self.rows, -1)

    def allow_change(self) -> None:
        """Raises if the environment must keep to this network."""

    def reset(self, episode: Episode) -> Observation:
        """Start an episode, and return its first observation."""
        if episode.keys.shape != (self.rows, 2):
            raise ValueError(f"need {self.rows} seeds, one for each row, not {len(episode.keys)}")
        episode = episode._replace(
            number=int(episode.number), keys=np.array(episode.keys, np.uint32, order="C")
        )
        self.can_step, self._state.keys[:] = False, (episode.keys, direct_keys(episode))
        self.channels.reset(episode)
        buffers.restart(self.buffers, self.config.initial_groups)
        buffers.restart(self.sources, 0)
        if self._pilots:
            self._pilots.reset(self.channels.estimate)
        self.episode, self.slot, self.info = episode, 0, self.hooks.blank_info(self.rows)
        self.hooks.reset(episode)
        self._last_slot = min(self.channels.slots_left, MAX_SLOTS)
        return self.observe(new_channels=True)

    def step(self, actions: Any, is_last: bool = False) -> tuple[Observation, FloatArray, Array]:
        """Play one slot. Returns the next observation, the rewards and the `OUTCOME` records.

        With `is_last` no next slot is drawn, and the observation is empty.
        """
        # Check the actions.
        actions, hooks, episode = self.actions.checked(actions, self.rows), self.hooks, self.episode
        if episode is None or not self.can_step or self.slot >= self._last_slot:
            raise RuntimeError(self._why_stuck())
        self.can_step = False  # until `observe` has decided which actions are valid next
        hops, of_hops = actions, (outcome := blank_outcomes(self.rows))
        if hooks.hops > 1:  # otherwise a hop has its action's number and its slot's record
            hops, of_hops = self.actions.hops_of[actions].ravel(), blank_outcomes(2 * self.rows)
        hooks.turn.hops, slot = of_hops, hooks.slot_of(outcome) if hooks.read_slots else outcome

        # Send their hops.
        parameters, ma, bc = self.links.model
        counter, state, all_count = episode.counter(0, self.slot), self._state, not hooks.judges
        self._calls[send_hops](
            parameters, ma, bc, state, counter, self.true, self.estimate, hops, of_hops, all_count
        )
        if self.links.has_own_receiver:
            self.links.check_errors(of_hops["link_error"])

        # Move the groups of the hops that count, and let traffic arrive.
        if not all_count:
            self._calls[move_groups](state, self.slot, hops, hooks.limits(slot), of_hops, outcome)
        if self.traffic:
            self.traffic.arrive(episode, self.slot, hooks.arrivals[0].arrivals(), outcome)

        # Let the mechanisms update.
        if hooks.afters:
            hooks.after(slot, outcome)
        if self._pilots:
            self._pilots.sound(self.channels.estimate, *hooks.pilots[0].pilots(slot))

        # Compute the reward, and what the mechanisms report.
        terms = hooks.reward(slot) if hooks.rewards else hooks.no_terms
        reward = self._slot_reward.of(of_hops, outcome, terms)
        if hooks.adds_info:
            self.info = hooks.info(slot)
        if hooks.meters:
            self.figures = hooks.figures(slot)

        # Draw the next slot, and observe it.
        if is_last:
            return {}, reward, outcome
        self.slot += 1
        self.channels.advance()
        return self.observe(True), reward, outcome

    def _why_stuck(self) -> str:
        if self.episode is None:
            return "call reset() before step()"
        if self.slot >= self._last_slot:
            return f"the channels ran out after {self.slot} slots: call reset()"
        return CUT_SHORT

    def observe(self, new_channels: bool = False) -> Observation:
        """Return what the scheduler sees now, and decide which actions are valid.

        Pass `new_channels` once for each draw of `channels`.
        """
        hooks, valid, links = self.hooks, self.valid, self.links
        if new_channels:
            self._meet_channels()
        per_action, per_buffer, per_place = self._shapes
        distance = np.empty(per_action, _F32)
        fill, age = np.empty(per_buffer, _F32), np.empty(per_place, _F32)
        parameters, ma, bc = links.geometry
        ways, queues = self.actions.ways, self.buffers
        self._calls[link_kernels.observe](
            parameters, ma, bc, ways, queues, self.slot, self.seen, distance, fill, age, valid
        )
        observation = {"action_mask": valid, "age": age, "buffer": fill, "distance": distance}
        if self._pilots:
            observation["csi_age"] = self._pilots.ages.copy()
        if self.traffic:
            observation |= self.traffic.observe(self.slot, valid)
        for each in hooks.observers:
            each.observe(observation)
        if hooks.masks:
            hooks.mask(valid)
        if links.joint:
            links.joint.observe(observation, queues, self.sources)
        if links.shows_csi:
            links.add_csi(observation, self.known)
        if self.features:
            self.features.add(observation, self.slot, self.known, self.seen)
        observation["action_mask"], self.can_step = valid.copy(), True
        return observation

    def _meet_channels(self) -> None:
        """`known` is the scheduler's CSI. `seen`, `true` and `estimate` are that CSI, H and the
        receivers' Ĥ as a hop meets them: scaled by any gain, and combined by any broadcast code.
        """
        channels, self.hooks.turn.slot = self.channels, self.slot
        known = self._pilots.known if self._pilots else channels.seen
        if self.hooks.feedbacks:
            known = self.hooks.feedback(known)
        true, estimate = channels.true, channels.estimate
        if scaled := self._scaled:
            scaled.update(self.hooks.gain(), channels, known)
            known, true, estimate = scaled.known, scaled.true, scaled.estimate
        self.known, self.seen, self.true, self.estimate = known, known, true, estimate
        if self.links.has_code:
            self.seen, self.true, self.estimate = self.links.combined(known, true, estimate)
        if joint := self.links.joint:
            joint.update(self.hooks.joint_gains(), scaled.power if scaled else None)
        if self.features and self.features.forecast:
            self.features.forecast.update(channels.clock, known)

    def action_masks(self) -> Array:
        """[row, action]: True where the action is valid."""
        return np.asarray(self.valid != 0)
