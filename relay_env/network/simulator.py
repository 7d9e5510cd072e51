"""The slot step, for a batch of independent networks. The environments and `evaluate` run on it."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from relay_env.channels.estimates import Channels
from relay_env.channels.seeding import Episode
from relay_env.config import Config
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import LANES
from relay_env.network import buffers
from relay_env.network.actions import Actions
from relay_env.network.batch import Batch
from relay_env.network.constants import MOVE, OUTCOME, SEND, Network
from relay_env.network.hooks import Figures, Hooks
from relay_env.network.link_keys import LinkKeys
from relay_env.network.mechanism import Assumption, built_in, mechanisms_of, without_onlookers
from relay_env.network.observation import optional_keys, shown_keys
from relay_env.network.prediction.correction import measured_factor, rows_for
from relay_env.network.preview import Preview
from relay_env.network.protocols import BROADCASTS
from relay_env.network.quality import kernels
from relay_env.network.quality.links import Links
from relay_env.network.remembered import cached
from relay_env.network.rewards import reward_of
from relay_env.network.slot import play_slot
from relay_env.network.transition import close_rows, move_rows
from relay_env.scenarios import ConfigLike, as_config
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation
from relay_env.support.validation import whole_number

MAX_ROWS = 100_000
MAX_SLOTS = 2**31 - 1000  # per episode: slots are counted in 32 bits

_F32 = np.dtype(np.float32)


def network_of(config: Config, idle: float = -1.0, bits: bool = True) -> Network:
    network = Network(
        clusters=config.clusters,
        relays=config.relays,
        symbols=config.packet_symbols,
        buffer_per_link=config.buffer_sharing == "relay",
        exact=config.csi_beta == 0,
        idle_cost=-float(idle),
        delay_weight=config.delay_weight,
        users=config.users,
        span=BROADCASTS[config.broadcast].relays,
        bits=bits,
    )
    for mechanism in built_in(config):
        network = mechanism.constants(network)
    return network


class Simulator:
    """`rows` networks on one clock. Every array that it returns is new and has the row axis first.

    `reads`, if given, names the observation's keys that are needed; costly others are left out.
    With `bits=False`, bits are sent only if the reward or the state depends on them. A `fleeting`
    observation holds only until the next.
    """

    def __init__(
        self,
        config: ConfigLike,
        rows: int,
        threads: int = 1,
        reads: Collection[str] | None = None,
        bits: bool = True,
        corrected: bool = True,
        fleeting: bool = False,
    ) -> None:
        self.config = config = as_config(config)
        self.rows = rows = whole_number("num_envs", rows, 1, MAX_ROWS)
        config.check_memory(rows)
        self.reward = reward_of(config)
        self._launch = Launcher(rows, config.links, threads)
        self.mechanisms, self.actions = mechanisms_of(config), Actions(config)
        self.bits_matter = any(Assumption.BITS not in m.kept() for m in self.mechanisms)
        bits = bits or self.reward.reads_bits or self.bits_matter
        network = network_of(config, self.reward.idle, bits)
        if any(mechanism.defines("counts") for mechanism in self.mechanisms):
            network = network._replace(stages=SEND)
        elif any(mechanism.defines("after") for mechanism in self.mechanisms):
            network = network._replace(stages=MOVE)
        self.links = Links(config, network, self._launch)
        self.model = self.links.model
        self.channels = Channels(config, self._launch)
        symbols = (-(-config.packet_symbols // LANES) + network.span - 1) * LANES
        self.buffers = buffers.allocate(
            rows, config.buffers, config.depth, symbols * (not network.ideal), config.clusters
        )
        self.batch = Batch(config, self.buffers, self.channels)
        self._hooks = Hooks(self.mechanisms, self.batch) if self.mechanisms else None
        self.episode: Episode | None = None
        self.slot = 0
        self.figures: Figures = {}  # the mechanisms' own, of the last slot

        shown_keys(config)  # refuses a key that is taken
        keys = {key for key in optional_keys(config) if reads is None or key in reads}
        keys |= {"counts", "link_success"} & {*(reads or ())}
        self._with_csi = not keys.isdisjoint({"csi_ma", "csi_bc"})
        keys = (keys | {"belief"} & {*(reads or ())}) - {"csi_ma", "csi_bc"}
        self.preview = Preview(config, self.reward, self.mechanisms)
        own = LinkKeys(config, keys, self.links, self.buffers, self.preview, self._launch)
        self._link_keys, self.forecast = own if keys else None, own.forecast
        if corrected and "expected_reward" in keys:
            own.factor = self._correction()
        widths = config.actions, config.buffers, config.buffers * config.depth
        self._shapes = [(rows, width) for width in widths]
        self._energies, self._actions = config.energies, config.actions
        self.valid = np.ones((rows, config.actions), np.int8)
        self._reused = [np.empty(shape, _F32) for shape in self._shapes] if fleeting else None
        self._outcome_bytes = rows * OUTCOME.itemsize

    def _correction(self) -> float:
        config = without_onlookers(self.config)
        config = config.replace(observation="full", delay_weight=0, fairness_weight=0)
        bounded = (config.reward == "goodput" or config.retransmit) and not self.model[0].ideal
        if config.mechanisms or not (bounded or (self.forecast and not self.forecast.is_exact)):
            return 1.0
        rows = max(min(rows_for(config.links), 2**29 // config.bytes_per_row), 1)
        build = partial(Simulator, config, rows, 1, ["expected_reward"], corrected=False)
        return float(cached("correction", config, lambda: measured_factor(build())))

    @property
    def exhausted(self) -> bool:
        """Whether the episode cannot go on: in practice, at the end of a trace."""
        return self.slot >= self._last_slot

    def omit_ages(self) -> None:
        """From now on `age` has no columns."""
        self._shapes[2] = self.rows, 0

    def allow_change(self) -> None:
        """Raises if the environment must keep to this network."""

    def reset(self, episode: Episode) -> Observation:
        """Start an episode."""
        if episode.keys.shape != (self.rows, 2):
            raise ValueError(f"need {self.rows} seeds, one for each row, not {len(episode.keys)}")
        episode = episode._replace(
            number=int(episode.number), keys=np.array(episode.keys, np.uint32, order="C")
        )
        self.channels.reset(episode)
        buffers.restart(self.buffers, self.config.initial_groups)
        self.episode, self.slot = episode, 0
        self.batch.episode, self.batch.slot = episode, 0
        for reset in self._hooks.reset if self._hooks else ():
            reset(self.batch)
        self._last_slot = min(self.channels.slots_left, MAX_SLOTS)
        return self.take_channels()

    def step(self, actions: Any) -> tuple[Observation, FloatArray, Array]:
        """Play one slot. Returns the next observation, the rewards and `OUTCOME` records."""
        outcome = self.send(actions)
        return self.next_slot(), self.reward.earned(outcome) - outcome["penalty"], outcome

    play = step

    def send(self, actions: Any) -> Array:
        """The part of `step` that changes the buffers. The clock and the channels stay."""
        return self.transmit(checked_actions(actions, self.rows, self._actions))

    def transmit(self, actions: IntArray) -> Array:
        """`send` for what `checked_actions` has returned. Kernels trust these actions."""
        if (episode := self.episode) is None:
            raise RuntimeError("call reset() before step()")
        if self.slot >= self._last_slot:
            raise RuntimeError(f"the channels ran out after {self.slot} slots: call reset()")
        outcome = np.frombuffer(bytearray(self._outcome_bytes), OUTCOME)  # quicker zeros
        network, ma, bc = self.model
        self._launch.calls[play_slot](
            network,
            ma,
            bc,
            self.buffers,
            episode.keys,
            episode.counter(0, self.slot),
            self.true,
            self.estimate,
            self._energies,
            self.valid,
            actions,
            outcome,
        )
        if self.links.has_own_receiver:
            self.links.check_errors(outcome["link_error"])
        if self._hooks:
            self._finish(self._hooks, network, outcome)
        return outcome

    def _finish(self, hooks: Hooks, network: Network, outcome: Array) -> None:
        """The stages that `play_slot` has left, with the mechanisms between them."""
        batch, afters, calls = self.batch, hooks.after, self.batch.launch.calls
        if network.stages == SEND:
            counted = hooks.counted(outcome)
            calls[move_rows](network, self.buffers, self.slot, counted, not afters, outcome)
        for after in afters:
            after(batch, outcome)
        if afters:
            calls[close_rows](network, self.buffers, outcome)
        for reward in hooks.reward:
            reward(batch, outcome)
        if hooks.figures:
            self.figures = hooks.figures_of(outcome)

    def next_slot(self) -> Observation:
        """The other part."""
        self.slot += 1
        self.channels.advance()
        return self.take_channels()

    def take_channels(self) -> Observation:
        """Go on with what `channels` now holds. `seen`, `true` and `estimate` are the hops' own."""
        channels = self.channels
        self.known = channels.seen
        if self._hooks:
            self.batch.slot = self.slot
            for known in self._hooks.known:
                self.known = known(self.known)
        self.seen, self.true, self.estimate = self.links.combined(
            self.known, channels.true, channels.estimate
        )
        if self.forecast:
            self.forecast.update(channels)
        return self.observe()

    def observe(self) -> Observation:
        """What the scheduler sees now. This is also where each action's validity is decided."""
        valid, hooks = self.valid, self._hooks
        if self._reused:
            distance, fill, age = self._reused
        else:
            per_action, per_buffer, per_place = self._shapes
            distance = np.empty(per_action, _F32)
            fill, age = np.empty(per_buffer, _F32), np.empty(per_place, _F32)
        network, ma, bc = self.links.geometry
        self._launch.calls[kernels.observe](
            network, ma, bc, self.buffers, self.slot, self.seen, distance, fill, age, valid
        )
        observation: Observation = {
            "action_mask": valid,
            "age": age,
            "buffer": fill,
            "distance": distance,
        }
        if hooks:
            hooks.look(valid, observation)
        if not self._reused:
            observation["action_mask"] = valid.copy()
        if self._with_csi:
            observation["csi_ma"], observation["csi_bc"] = self.links.csi(self.known)
        if self._link_keys:
            self._link_keys.add(observation, self.slot, self.known, self.seen)
        return observation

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
        if self._link_keys:
            self._link_keys.add(observation, 0, known, self.links.combined(known)[0])

    def shown(self) -> Observation:
        """What the mechanisms add to the observation."""
        started = self._hooks.observe if self._hooks and self.episode else ()
        return {key: value for observe in started for key, value in observe(self.batch).items()}

    def action_masks(self) -> Array:
        """[row, action]: True where the action is valid."""
        return np.asarray(self.valid != 0)

    def link_errors(self) -> FloatArray:
        """[row, sending action]: the link error if what the scheduler sees were exact."""
        return self.links.errors(self.seen)

    def link_rates(self, weakest: bool = False) -> FloatArray:
        """The rate likewise. In BC it is the users' sum, or the `weakest` one's."""
        return self.links.rates(self.seen, weakest)

    def oldest_intact(self) -> FloatArray:
        """[row, buffer]: the chance that a packet of the oldest group is right, or 0 if none."""
        return buffers.oldest_intact(self.buffers, self.config.packet_bits)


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
