"""The slot step, for a batch of independent networks. The environments and `evaluate` run on it."""

from collections.abc import Collection
from typing import Any

import numpy as np

from relay_env.channels.estimates import Channels
from relay_env.channels.seeding import Episode
from relay_env.config import Config
from relay_env.kernels.compiler import Kernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import LANES
from relay_env.link.modulation import MODULATIONS
from relay_env.link.receivers import RECEIVERS, maximum_likelihood
from relay_env.network import buffers, survey
from relay_env.network.constants import OUTCOME, Network, Phase
from relay_env.network.observation import optional_keys
from relay_env.network.rewards import reward_named
from relay_env.network.slot import play_slot
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation
from relay_env.support.validation import whole_number

MAX_ROWS = 100_000
MAX_SLOTS = 2**31 - 1000  # per episode: slots are counted in 32 bits

_F32 = np.dtype(np.float32)


class Simulator:
    """`rows` networks on one clock. Every array that it returns is new and has the row axis first.

    `reads`, if given, names the observation's keys that are needed; costly others are left out.
    """

    def __init__(
        self, config: Config, rows: int, threads: int = 1, reads: Collection[str] | None = None
    ) -> None:
        self.config = config
        self.rows = rows = whole_number("num_envs", rows, 1, MAX_ROWS)
        config.check_memory(rows)
        self._reward = reward_named(config.reward)
        self._launch = Launcher(rows, config.links, threads)
        self._network = Network(
            clusters=config.clusters,
            relays=config.relays,
            symbols=config.packet_symbols,
            buffer_per_link=config.buffer_sharing == "relay",
            exact=config.csi_beta == 0,
            deadline=config.deadline or 2**62,
            idle_cost=-float(self._reward.idle),
            delay_weight=config.delay_weight,
            fairness_weight=config.fairness_weight,
            fairness_memory=1 - 1 / config.fairness_window,
        )
        self._model = self._network, _phase(config, xor=True), _phase(config, xor=False)
        # Unboxing arguments is most of a single step, and observing needs no receiver.
        self._geometry = self._network, *(p._replace(receiver=None) for p in self._model[1:])
        self.channels = Channels(config, self._launch)
        symbols = -(-config.packet_symbols // LANES) * LANES
        self.buffers = buffers.allocate(
            rows, config.buffers, config.depth, symbols, config.clusters
        )
        self.episode: Episode | None = None
        self.slot = 0

        keys = [key for key in optional_keys(config) if reads is None or key in reads]
        self._with_csi = "csi_ma" in keys or "csi_bc" in keys
        self._derived = [key for key in keys if not key.startswith("csi_")]
        entries = 4 * config.antennas**2 * config.links * self._with_csi
        widths = (
            2 * config.links,
            config.buffers,
            config.buffers * config.depth,
            2 * entries,
            entries,
        )
        self._shapes = [(rows, width) for width in widths]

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
        return self.observe()

    def step(self, actions: Any) -> tuple[Observation, FloatArray, Array]:
        """Play one slot. Returns the next observation, the rewards and `OUTCOME` records."""
        return self.play(checked_actions(actions, self.rows, self.config.actions))

    def play(self, actions: IntArray) -> tuple[Observation, FloatArray, Array]:
        """`step` for a caller that has made sure of its actions: int64 [row], inside the space."""
        episode, channels = self.episode, self.channels
        if episode is None:
            raise RuntimeError("call reset() before step()")
        if self.exhausted:
            raise RuntimeError(f"the channels ran out after {self.slot} slots: call reset()")
        outcome = np.zeros(self.rows, OUTCOME)
        self._launch(
            play_slot,
            *self._model,
            self.buffers,
            episode.keys,
            episode.counter(0, self.slot),
            channels.true,
            channels.estimate,
            actions,
            outcome,
        )
        self.slot += 1
        channels.advance()
        return self.observe(), self._reward.earned(outcome) - outcome["penalty"], outcome

    def observe(self) -> Observation:
        """What the scheduler sees now."""
        per_action, per_buffer, per_place, ma_shape, bc_shape = self._shapes
        distance, mask = np.empty(per_action, _F32), np.empty(per_action, np.int8)
        fill, age = np.empty(per_buffer, _F32), np.empty(per_place, _F32)
        csi_ma, csi_bc = np.empty(ma_shape, _F32), np.empty(bc_shape, _F32)
        state = self.buffers, self.slot, self.channels.seen
        self._launch(
            survey.observe, *self._geometry, *state, distance, fill, age, mask, csi_ma, csi_bc
        )
        observation: Observation = {
            "action_mask": mask,
            "age": age,
            "buffer": fill,
            "distance": distance,
        }
        if self._with_csi:
            observation["csi_bc"], observation["csi_ma"] = csi_bc, csi_ma
        for key in self._derived:
            observation[key] = np.asarray(self._derive(key, distance), _F32)
        if self._network.fairness_weight:
            service = self.buffers.service
            observation["service"] = (service / service.sum(axis=1, keepdims=True)).astype(_F32)
        return observation

    def _derive(self, key: str, distance: FloatArray) -> FloatArray:
        if key == "link_success":
            return np.exp(self.config.packet_bits * np.log1p(-self.link_errors()))
        return self._reward.preview(self, distance)

    def action_masks(self) -> Array:
        """[row, action]: True where the action is valid."""
        level = np.repeat(self.buffers.level, self.config.links // self.config.buffers, axis=1)
        return np.concatenate([level < self.config.depth, level > 0], axis=1)

    def link_errors(self) -> FloatArray:
        """[row, action]: the link error if what the scheduler sees were exact."""
        return self._survey(survey.survey_errors)

    def link_rates(self) -> FloatArray:
        """[row, action]: the rate if what the scheduler sees were exact."""
        return self._survey(survey.survey_rates)

    def oldest_intact(self) -> FloatArray:
        """[row, buffer]: the chance that a packet of the oldest group is right, or 0 if none."""
        oldest = np.take_along_axis(self.buffers.error, self.buffers.head[..., None], axis=2)
        return np.where(
            self.buffers.level > 0, (1 - oldest[..., 0].astype(float)) ** self.config.packet_bits, 0
        )

    def _survey(self, kernel: Kernel) -> FloatArray:
        out = np.zeros(self._shapes[0], _F32)
        self._launch(kernel, *self._model, self.channels.seen, out)
        return out


def _phase(config: Config, xor: bool) -> Phase:
    streams = config.antennas * (2 if xor else 1)
    # The paper's links get code of their own, twice as fast. Other shapes share one build.
    unrolled = (config.antennas, config.modulation, config.receiver) == (2, "bpsk", "ml")
    hop = MODULATIONS[config.modulation].hop(streams, config.energy_per_antenna, xor, unrolled)
    return Phase(hop, maximum_likelihood(hop), RECEIVERS[config.receiver](hop))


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
