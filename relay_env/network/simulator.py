"""The slot step, for a batch of independent networks. The environments and `evaluate` run on it."""

from collections.abc import Collection
from typing import Any

import numpy as np

from relay_env.channels.estimates import Channels
from relay_env.channels.seeding import Episode
from relay_env.config import Config
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import LANES
from relay_env.network import buffers
from relay_env.network.constants import OUTCOME, Network
from relay_env.network.observation import optional_keys
from relay_env.network.prediction.forecast import Forecast
from relay_env.network.protocols import BROADCASTS
from relay_env.network.quality import kernels
from relay_env.network.quality.links import Links
from relay_env.network.rewards import in_outage, previewed, reward_named
from relay_env.network.slot import play_slot
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation
from relay_env.support.validation import whole_number

MAX_ROWS = 100_000
MAX_SLOTS = 2**31 - 1000  # per episode: slots are counted in 32 bits

_F32 = np.dtype(np.float32)


def network_of(config: Config, idle: float = -1.0, bits: bool = True) -> Network:
    return Network(
        clusters=config.clusters,
        relays=config.relays,
        symbols=config.packet_symbols,
        buffer_per_link=config.buffer_sharing == "relay",
        exact=config.csi_beta == 0,
        deadline=config.deadline or 2**62,
        idle_cost=-float(idle),
        delay_weight=config.delay_weight,
        fairness_weight=config.fairness_weight,
        fairness_memory=1 - 1 / config.fairness_window,
        users=config.users,
        span=BROADCASTS[config.broadcast].relays,
        target_rate=config.target_rate or 0.0,
        energy_weight=config.energy_weight,
        bits=bits,
    )


class Simulator:
    """`rows` networks on one clock. Every array that it returns is new and has the row axis first.

    `reads`, if given, names the observation's keys that are needed; costly others are left out.
    With `bits=False`, bits are sent only if the reward depends on them.
    """

    def __init__(
        self,
        config: Config,
        rows: int,
        threads: int = 1,
        reads: Collection[str] | None = None,
        bits: bool = True,
    ) -> None:
        self.config = config
        self.rows = rows = whole_number("num_envs", rows, 1, MAX_ROWS)
        config.check_memory(rows)
        self.reward = reward_named(config.reward)
        self._launch = Launcher(rows, config.links, threads)
        network = network_of(config, self.reward.idle, bits or self.reward.reads_bits)
        self.links = Links(config, network, self._launch)
        self.channels = Channels(config, self._launch)
        symbols = (-(-config.packet_symbols // LANES) + network.span - 1) * LANES
        self.buffers = buffers.allocate(
            rows, config.buffers, config.depth, symbols, config.clusters
        )
        self.episode: Episode | None = None
        self.slot = 0

        keys = {key for key in optional_keys(config) if reads is None or key in reads}
        self._with_csi = not keys.isdisjoint({"csi_ma", "csi_bc"})
        self._derived = keys - {"csi_ma", "csi_bc"}
        self.forecast: Forecast | None = None
        predicts = keys & {"expected_reward", "link_success"} or "belief" in (reads or ())
        if predicts and (config.csi_beta or config.feedback_delay):
            self.forecast = Forecast(config, self.links, self.buffers, self.reward)
        widths = 2 * config.links, config.buffers, config.buffers * config.depth
        self._shapes = [(rows, width) for width in widths]
        self._energies, self._actions = config.energies, config.actions
        self._levels, self._with_service = len(self._energies), bool(config.fairness_weight)

    @property
    def exhausted(self) -> bool:
        """Whether the episode cannot go on: in practice, at the end of a trace."""
        return self.slot >= self._last_slot

    def reset(self, episode: Episode) -> Observation:
        """Start an episode."""
        if episode.keys.shape != (self.rows, 2):
            raise ValueError(f"need {self.rows} seeds, one for each row, not {len(episode.keys)}")
        episode = episode._replace(keys=np.array(episode.keys, np.uint32, order="C"))
        self.channels.reset(episode)
        buffers.restart(self.buffers, self.config.initial_groups)
        self.episode, self.slot = episode, 0
        self._last_slot = min(self.channels.slots_left, MAX_SLOTS)
        return self.take_channels()

    def step(self, actions: Any) -> tuple[Observation, FloatArray, Array]:
        """Play one slot. Returns the next observation, the rewards and `OUTCOME` records."""
        return self.play(checked_actions(actions, self.rows, self._actions))

    def play(self, actions: IntArray) -> tuple[Observation, FloatArray, Array]:
        """`step` for a caller that has made sure of its actions: int64 [row], inside the space."""
        outcome = self.send(actions)
        return self.next_slot(), self.reward.earned(outcome) - outcome["penalty"], outcome

    def send(self, actions: IntArray) -> Array:
        """The part of `play` that changes the buffers. The clock and the channels stay."""
        if (episode := self.episode) is None:
            raise RuntimeError("call reset() before step()")
        if self.slot >= self._last_slot:
            raise RuntimeError(f"the channels ran out after {self.slot} slots: call reset()")
        outcome = np.frombuffer(bytearray(self.rows * OUTCOME.itemsize), OUTCOME)  # quicker zeros
        network, ma, bc = self.links.model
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
            actions,
            outcome,
        )
        return outcome

    def next_slot(self) -> Observation:
        """The other part."""
        self.slot += 1
        self.channels.advance()
        return self.take_channels()

    def take_channels(self) -> Observation:
        """Go on with what `channels` now holds. `seen`, `true` and `estimate` are the hops' own."""
        channels = self.channels
        self.seen, self.true, self.estimate = self.links.combined(
            channels.seen, channels.true, channels.estimate
        )
        if self.forecast:
            self.forecast.belief.update(channels)
        return self.observe()

    def observe(self) -> Observation:
        """What the scheduler sees now."""
        per_link, per_buffer, per_place = self._shapes
        distance, mask = np.empty(per_link, _F32), np.empty(per_link, np.int8)
        fill, age = np.empty(per_buffer, _F32), np.empty(per_place, _F32)
        network, ma, bc = self.links.geometry
        self._launch.calls[kernels.observe](
            network, ma, bc, self.buffers, self.slot, self.seen, distance, fill, age, mask
        )
        if self._levels > 1:
            distance, mask = np.tile(distance, self._levels), np.tile(mask, self._levels)
        observation: Observation = {
            "action_mask": mask,
            "age": age,
            "buffer": fill,
            "distance": distance,
        }
        if self._with_csi:
            observation["csi_ma"], observation["csi_bc"] = self.links.csi(self.channels.seen)
        if self._derived:
            observation |= self._figures(distance)
        if self._with_service:
            service = self.buffers.service
            observation["service"] = (service / service.sum(axis=1, keepdims=True)).astype(_F32)
        return observation

    def _figures(self, distance: FloatArray) -> Observation:
        """The keys that are derived from the links and the reward."""
        wanted, forecast, config = self._derived, self.forecast, self.config
        found: Observation = {}
        if "link_reward" in wanted or ("expected_reward" in wanted and not forecast):
            found["link_reward"] = previewed(self.reward, self, distance)
        by_errors = self.reward.from_errors and not config.target_rate
        errors = None
        if "link_success" in wanted or (forecast and by_errors):
            errors = forecast.errors(self.channels.seen) if forecast else self.link_errors()
        if "expected_reward" in wanted and forecast:
            found["expected_reward"] = forecast.rewards(
                self.channels.seen, errors if by_errors else None
            )
        elif "expected_reward" in wanted:
            found["expected_reward"] = found["link_reward"].copy()
        if "link_success" in wanted and errors is not None:
            success = np.exp(config.packet_bits * np.log1p(-errors))
            found["link_success"] = success * ~in_outage(self) if config.target_rate else success
        if "intact" in wanted:
            chances = buffers.intact(self.buffers, config.packet_bits)
            found["intact"] = chances.reshape(self.rows, -1).astype(_F32)
        return found

    def action_masks(self) -> Array:
        """[row, action]: True where the action is valid."""
        level = np.repeat(self.buffers.level, self.config.links // self.config.buffers, axis=1)
        return np.concatenate([level < self.config.depth, level > 0] * self._levels, axis=1)

    def link_errors(self) -> FloatArray:
        """[row, action]: the link error if what the scheduler sees were exact."""
        return self.links.errors(self.seen)

    def link_rates(self, weakest: bool = False) -> FloatArray:
        """[row, action]: the rate likewise. In BC it is the users' sum, or the `weakest` one's."""
        return self.links.rates(self.seen, weakest)

    def oldest_intact(self) -> FloatArray:
        """[row, buffer]: the chance that a packet of the oldest group is right, or 0 if none."""
        return buffers.intact(self.buffers, self.config.packet_bits)[..., 0]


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
