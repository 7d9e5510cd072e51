"""An agent's record of any format, as today's."""

from typing import Any, Literal

from agents.settings import CENTRAL, RETIRED, TrainSettings
from relay_env.support.validation import Whole


class RetiredSettings(TrainSettings):
    """Those with which an agent was trained whose neural network is no longer offered."""

    agent: Literal["features", "csi-ppo", "dqn", "mlp", "links", "value", "csi"]
    link_model_steps: Whole = 250_000
    inputs_of_release_3: bool = False  # for a `links` agent: see `FeatureExtractor`

    @property
    def observation(self) -> str:
        return "csi" if self.agent in ("csi-ppo", "csi") else "features"


def migrated(fields: dict[str, Any], version: int) -> dict[str, Any]:
    """Up to format 4, `value` and `csi` had other networks, and before it `csi` was `csi-ppo`."""
    if version >= 5:
        return fields
    fields, settings = dict(fields), dict(fields.get("settings", {}))
    of_release_3 = fields.pop("inputs_of_release_3", version < 4)
    if version < 4 and settings.get("agent") == "csi":
        settings["agent"] = "csi-ppo"
    if settings.get("agent") in (*RETIRED, *CENTRAL):
        return fields | {"settings": RetiredSettings(**settings, inputs_of_release_3=of_release_3)}
    settings.pop("link_model_steps", None)  # which no other agent read
    return fields | {"settings": settings}
