"""The costly keys of the observation: what each link would earn, and its chances."""

from collections.abc import Set

import numpy as np

from relay_env.config import Config
from relay_env.kernels.launcher import Launcher
from relay_env.network.actions import Actions
from relay_env.network.buffers import Buffers, intact
from relay_env.network.prediction.forecast import Forecast, is_blurred
from relay_env.network.prediction.tracking import TRACKED_KEYS, Tracker
from relay_env.network.preview import Hypothesis, Preview
from relay_env.network.quality.links import Links
from relay_env.support.arrays import FloatArray, Observation

_FORECAST = {"expected_reward", "link_success"}


class LinkKeys:
    """Adds those that are `wanted`. "belief" asks for a `forecast` alone."""

    factor = 1.0  # on the link term of `expected_reward`

    def __init__(
        self,
        config: Config,
        wanted: Set[str],
        links: Links,
        buffers: Buffers,
        preview: Preview,
        launch: Launcher,
    ) -> None:
        self._config, self._links, self._buffers, self._preview = config, links, buffers, preview
        if wanted & {"link_reward", "expected_reward"}:
            preview.warn_if_blind()
        self._tracker = Tracker(config, launch) if wanted & {*TRACKED_KEYS} else None
        self.forecast: Forecast | None = None
        if (wanted & {*_FORECAST, "belief"} or self._tracker) and is_blurred(config):
            self.forecast = Forecast(config, links, buffers, preview)
        self._wanted, self._foreseen = wanted, wanted & _FORECAST if self.forecast else set()
        self._seen = wanted - self._foreseen - {*TRACKED_KEYS, "belief"}
        self._sending = Actions(config).idle

    def add(self, observation: Observation, slot: int, known: FloatArray, seen: FloatArray) -> None:
        """`seen` are the `known` channels as the hops would meet them."""
        if self._seen:
            self._add_as_seen(observation, seen)
        if self.forecast:
            self._add_foreseen(self.forecast, observation, slot, known, seen)
        if self.factor != 1:
            costs, expected = (
                self._preview.costs,
                observation["expected_reward"][:, : self._sending],
            )
            terms = self.factor * (expected if costs is None else expected + costs)
            observation["expected_reward"] = self._preview.per_action(self._preview.net(terms))

    def _add_as_seen(self, observation: Observation, seen: FloatArray) -> None:
        wanted, preview = self._seen, self._preview
        links = Hypothesis(self._config, self._links, self._buffers, seen)
        if "link_reward" in wanted or "expected_reward" in wanted:
            distance = observation["distance"]
            found = preview.rewards(links, distance[:, :-1] if self._sending else distance)
            if "expected_reward" in wanted:
                observation["expected_reward"] = found.copy()
            if "link_reward" in wanted:
                observation["link_reward"] = found
        if "link_success" in wanted:
            observation["link_success"] = preview.per_action(preview.success(links))
        if "counts" in wanted:
            observation["counts"] = preview.per_action(preview.chances(links))
        if "intact" in wanted:
            chances = intact(self._buffers, self._links.packet_bits)
            observation["intact"] = chances.reshape(len(seen), -1).astype(np.float32)

    def _add_foreseen(
        self,
        forecast: Forecast,
        observation: Observation,
        slot: int,
        known: FloatArray,
        seen: FloatArray,
    ) -> None:
        per_action = self._preview.per_action
        if self._foreseen:
            found = forecast(known, observation.get("csi_age"), self._foreseen)
            if "link_success" in self._foreseen and "link_success" not in found:  # a closed form
                links = Hypothesis(self._config, self._links, self._buffers, seen)
                found["link_success"] = self._preview.success(links)
            for key in self._foreseen:
                observation[key] = per_action(found[key])
        if self._tracker:
            means, ages = self._tracker(slot, known, observation["csi_age"])
            observation["tracked_age"], observation["coming_age"] = ages
            for key, mean, age in zip(TRACKED_KEYS, means, ages, strict=False):
                if key in self._wanted:
                    found = forecast(mean, age, ["link_success"])
                    observation[key] = per_action(found["link_success"])
