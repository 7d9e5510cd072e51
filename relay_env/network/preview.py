"""What each sending action would earn, on channels that are taken to be exact."""

import warnings
from typing import Any

import numpy as np

from relay_env.config import Config
from relay_env.network.buffers import Buffers, intact
from relay_env.network.mechanism import Mechanism, action_costs, mechanisms_of
from relay_env.network.quality.links import Links
from relay_env.network.rewards import Reward, lacks_preview
from relay_env.support.arrays import Array, FloatArray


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
            width = self.config.actions - self.config.offers_idle
            return np.ones((len(self.channels), width), np.float32)
        if self._packets is None:
            self._packets = np.exp(self.config.packet_bits * np.log1p(-self.link_errors()))
        return self._packets

    def oldest_intact(self) -> FloatArray:
        """[row, buffer]: the chance that a packet of the oldest group is right, or 0 if none."""
        assert self.buffers is not None
        return intact(self.buffers, self.config.packet_bits, 1)[..., 0]


class Preview:
    """The link term of one reward, under the mechanisms of one network."""

    def __init__(self, config: Config, reward: Reward, mechanisms: list[Mechanism]) -> None:
        self._config, self.reward = config, reward
        self.judges = [m.chances for m in mechanisms if m.defines("chances")]
        # Whether the term is in proportion to `success`. A backlog does not mind wrong bits.
        clean = config.retransmit or config.packets == "ideal"
        self.is_linear = reward.by_success and (clean or config.reward != "backlog")
        costs = action_costs(config)
        self.costs = costs if np.any(costs) else None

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
            chances = self.judges[0](links) if self.judges else 1.0
            for judge in self.judges[1:]:
                chances = chances * judge(links)
            if isinstance(links, Hypothesis):
                links.chances = chances
        return chances

    def success(self, links: Hypothesis) -> FloatArray:
        """The chance that the hop counts and that a packet crosses it."""
        if self.judges and links.links.model[0].clean:
            return np.asarray(self.chances(links), np.float32)
        chances = links.packet_chances()
        return np.asarray(chances * self.chances(links) if self.judges else chances, np.float32)

    def terms(self, links: Any, distance: FloatArray) -> FloatArray:
        terms, lost = self.reward.preview(links, distance), self.reward.in_outage
        if self.judges and lost is not None:
            chances = self.chances(links)
            terms = chances * terms + (1 - chances) * np.float32(lost)
        return terms

    def net(self, terms: FloatArray) -> FloatArray:
        """Less what the actions cost."""
        return np.asarray(terms if self.costs is None else terms - self.costs, np.float32)


def previewed(reward: Reward, links: Any, distance: FloatArray) -> FloatArray:
    """[row, sending action]: the link term, less what the action costs."""
    preview = Preview(links.config, reward, mechanisms_of(links.config))
    return preview.net(preview.terms(links, distance))


def in_outage(links: Any) -> Array:
    """[row, sending action]."""
    return np.asarray(links.link_rates(weakest=True) < (links.config.target_rate or 0))
