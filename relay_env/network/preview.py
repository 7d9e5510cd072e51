"""What each sending action would earn, on channels that are taken to be exact."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from relay_env.config import Config
from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import item, put
from relay_env.network.buffers import Buffers, oldest_intact
from relay_env.network.hooks import checked_chances
from relay_env.network.mechanism import BuiltIn, Mechanism, action_costs, mechanisms_of
from relay_env.network.quality.links import Links
from relay_env.network.rewards import Reward, lacks_preview
from relay_env.support.arrays import Array, FloatArray

_F32 = np.dtype(np.float32)
_SURE, _FREE = np.empty((0, 0), _F32), np.empty(0)


class Hypothesis:
    """The `LinkFigures` of channels of our choosing, for receivers that assume `estimate`."""

    def __init__(
        self,
        config: Config,
        links: Links,
        buffers: Buffers | None,
        channels: FloatArray,
        errors: FloatArray | None = None,
        estimate: FloatArray | None = None,
    ) -> None:
        self.config, self.links, self.buffers = config, links, buffers
        self.channels, self.errors, self.estimate = channels, errors, estimate
        self.chances: Any = None  # a `Preview`'s, once it has been asked
        self._packets: FloatArray | None = None

    def link_errors(self) -> FloatArray:
        if self.errors is None:
            self.errors = self.links.errors(self.channels, self.estimate)
        return self.errors

    def link_rates(self, weakest: bool = False) -> FloatArray:
        """In BC it is the users' sum, or the `weakest` one's."""
        return self.links.rates(self.channels, weakest)

    def clean_chances(self) -> FloatArray:
        """That the hop has no wrong bit."""
        return self.links.clean_chances(self.channels, self.estimate)

    def packet_chances(self) -> FloatArray:
        """That one packet crosses unharmed, if the hop counts."""
        if self.links.model[0].clean:
            return self.links.certain.copy()
        if self._packets is None:
            self._packets = self.links.packet_chances(self.link_errors())
        return self._packets

    def oldest_intact(self) -> FloatArray:
        """[row, buffer]: the chance that a packet of the oldest group is right, or 0 if none."""
        assert self.buffers is not None
        return oldest_intact(self.buffers, self.links.packet_bits)


class Preview:
    """The link term of one reward, under the mechanisms of one network."""

    def __init__(self, config: Config, reward: Reward, mechanisms: list[Mechanism]) -> None:
        self._config, self.reward = config, reward
        self._width, self._sending = config.actions, config.actions - config.offers_idle
        self.judges: list[Callable[[Any], Any]] = [
            m.chances if isinstance(m, BuiltIn) else partial(checked_chances, m, self._sending)
            for m in mechanisms
            if m.defines("chances")
        ]
        # Whether the term is in proportion to `success`. A backlog does not mind wrong bits.
        clean = config.retransmit or config.packets == "ideal"
        self.is_linear = reward.by_success and (clean or config.reward != "backlog")
        costs = action_costs(config)
        self.costs = costs if np.any(costs) else None
        self._charges = np.zeros(self._sending) + costs
        self._lost = (
            float(reward.in_outage) if self.judges and reward.in_outage is not None else None
        )
        self._calls = Launcher(1).calls

    def warn_if_blind(self) -> None:
        if lacks_preview(self.reward):
            warnings.warn(
                f"the reward {self._config.reward} reads more than the link, and has no preview. "
                "So link_reward shows minus the link error, and whatever goes by it optimises "
                "that. Name a relay_env.Reward(function, preview) instead",
                stacklevel=4,
            )

    def chances(self, links: Any) -> Any:
        """That the hop counts, or 1.0 if it always does."""
        if (chances := getattr(links, "chances", None)) is None:
            for judge in self.judges:
                own = np.asarray(judge(links), _F32)
                chances = own if chances is None else chances * own
            chances = 1.0 if chances is None else chances
            if isinstance(links, Hypothesis):
                links.chances = chances
        return chances

    def success(self, links: Hypothesis) -> FloatArray:
        """The chance that the hop counts and that a packet crosses it."""
        if self.judges and links.links.model[0].clean:
            return np.asarray(self.chances(links), _F32)
        chances = links.packet_chances()
        return np.asarray(chances * self.chances(links) if self.judges else chances, np.float32)

    def terms(self, links: Any, distance: FloatArray) -> FloatArray:
        """[row, sending action]: the link term, given that the hop may not count."""
        return self._weighed(links, distance, _FREE, self._sending)

    def rewards(self, links: Any, distance: FloatArray) -> FloatArray:
        """[row, action]: the `terms`, `net` and `per_action`."""
        return self._weighed(links, distance, self._charges, self._width)

    def _weighed(
        self, links: Any, distance: FloatArray, costs: FloatArray, width: int
    ) -> FloatArray:
        terms = self.reward.preview(links, distance)
        if self._lost is None and self.costs is None and width == self._sending:
            return np.asarray(terms, _F32)
        shape, out = distance.shape, np.empty((len(distance), width), _F32)
        chances = _SURE if self._lost is None else _floats(self.chances(links), shape)
        self._calls[_weigh](_floats(terms, shape), chances, self._lost or 0.0, costs, out)
        return out

    def per_action(self, values: Any) -> FloatArray:
        """[row, sending action] as float32, with 0 for any idle action."""
        if self._width == self._sending:
            return np.asarray(values, _F32)
        out = np.empty((len(values), self._width), _F32)
        self._calls[_weigh](_floats(values, (len(out), self._sending)), _SURE, 0.0, _FREE, out)
        return out

    def net(self, terms: FloatArray) -> FloatArray:
        """Less what the actions cost."""
        return np.asarray(terms if self.costs is None else terms - self.costs, np.float32)


def _floats(values: Any, shape: tuple[int, ...]) -> FloatArray:
    """A user's preview or chances may be of any type, and need only broadcast."""
    found = np.ascontiguousarray(values, _F32)
    return found if found.shape == shape else np.array(np.broadcast_to(found, shape), order="C")


@BriefKernel
def _weigh(
    _start: int,
    _stop: int,
    terms: FloatArray,
    chances: FloatArray,
    lost: float,
    costs: FloatArray,
    out: FloatArray,
) -> None:
    """chance·term + (1 − chance)·lost − cost. `chances` and `costs` may be empty."""
    (rows, sending), width, one = terms.shape, out.shape[1], np.float32(1)
    for row in range(rows):
        put(out, (row + 1) * width - 1, 0)
        for action in range(sending):
            term = item(terms, row * sending + action)
            if len(chances):
                chance = item(chances, row * sending + action)
                term = chance * term + (one - chance) * np.float32(lost)
            put(out, row * width + action, term - item(costs, action) if len(costs) else term)


def previewed(reward: Reward, links: Any, distance: FloatArray) -> FloatArray:
    """[row, sending action]: the link term, less what the action costs."""
    preview = Preview(links.config, reward, mechanisms_of(links.config))
    return preview.net(preview.terms(links, distance))


def in_outage(links: Any) -> Array:
    """[row, sending action]."""
    return np.asarray(links.link_rates(weakest=True) < (links.config.target_rate or 0))
