"""The costly keys of the observation: what each link would earn, and its chances."""

from collections.abc import Set

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.features.forecast import Forecast
from relay_env.features.predicted_reward import LinkMetrics, RewardPredictor
from relay_env.features.wiener import WienerPredictor
from relay_env.kernels.launcher import Launcher
from relay_env.network.buffers import Buffers, intact
from relay_env.network.links import Links
from relay_env.network.observation import TRACKED_KEYS, has_imperfect_csi
from relay_env.support.arrays import FloatArray, Observation

_FORECAST = {"expected_reward", "link_success"}


class LinkFeatures:
    """Adds those that are `wanted`. "forecast" asks for a `forecast` alone."""

    factor = 1.0  # on the link term of `expected_reward`

    def __init__(
        self,
        config: CoreConfig,
        wanted: Set[str],
        links: Links,
        buffers: Buffers,
        predictor: RewardPredictor,
        launch: Launcher,
    ) -> None:
        self._config, self._links, self._buffers, self._predictor = (
            config,
            links,
            buffers,
            predictor,
        )
        self._wiener = WienerPredictor(config, launch) if wanted & {*TRACKED_KEYS} else None
        self.forecast: Forecast | None = None
        if (wanted & {*_FORECAST, "forecast"} or self._wiener) and has_imperfect_csi(config):
            self.forecast = Forecast(config, links, buffers, predictor)
        self._wanted, self._foreseen = wanted, wanted & _FORECAST if self.forecast else set()
        self._seen = wanted - self._foreseen - {*TRACKED_KEYS, "forecast"}
        self._hops = links.actions.hops

    def add(self, observation: Observation, slot: int, known: FloatArray, seen: FloatArray) -> None:
        """`seen` are the `known` channels as the hops would meet them."""
        if self._seen:
            self._add_as_seen(observation, seen)
        if self.forecast:
            self._add_foreseen(self.forecast, observation, slot, known, seen)
        if self.factor != 1.0:
            predictor = self._predictor
            expected, costs = observation["expected_reward"][:, : self._hops], predictor.costs
            terms = self.factor * (expected if costs is None else expected + costs)
            observation["expected_reward"] = predictor.per_action(predictor.net(terms))

    def _add_as_seen(self, observation: Observation, seen: FloatArray) -> None:
        wanted, predictor = self._seen, self._predictor
        links = LinkMetrics(self._config, self._links, self._buffers, seen)
        if "link_reward" in wanted or "expected_reward" in wanted:
            distance = observation["distance"]
            if self._links.joint:
                distance = self._links.joint.distances(observation)
            elif distance.shape[1] > self._hops:
                distance = distance[:, : self._hops]
            predicted = predictor.rewards(links, distance)
            if "expected_reward" in wanted:
                observation["expected_reward"] = predicted.copy()
            if "link_reward" in wanted:
                observation["link_reward"] = predicted
        if "link_success" in wanted:
            observation["link_success"] = predictor.per_action(predictor.success(links))
        if "counts" in wanted:
            observation["counts"] = np.full((len(seen), self._hops), predictor.chances(links), "f4")
        if "intact" in wanted:
            chances = intact(self._buffers, self._links.packet_bits, self._config.depth)
            observation["intact"] = chances.astype(np.float32)

    def _add_foreseen(
        self,
        forecast: Forecast,
        observation: Observation,
        slot: int,
        known: FloatArray,
        seen: FloatArray,
    ) -> None:
        per_action = self._predictor.per_action
        if self._foreseen:
            predicted = forecast(known, observation.get("csi_age"), self._foreseen)
            if (
                "link_success" in self._foreseen and "link_success" not in predicted
            ):  # a closed form
                links = LinkMetrics(self._config, self._links, self._buffers, seen)
                predicted["link_success"] = self._predictor.success(links)
            for key in self._foreseen:
                observation[key] = per_action(predicted[key])
        if self._wiener:
            means, ages = self._wiener(slot, known, observation["csi_age"])
            observation["tracked_age"], observation["coming_age"] = ages
            for key, mean, age in zip(TRACKED_KEYS, means, ages, strict=False):
                if key in self._wanted:
                    predicted = forecast(mean, age, ["link_success"])
                    observation[key] = per_action(predicted["link_success"])
