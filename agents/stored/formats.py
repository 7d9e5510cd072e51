"""An agent's record of any format, as today's."""

from typing import Any, Literal

from agents.settings import RETIRED, TrainSettings


class RetiredSettings(TrainSettings):
    """Those with which an agent was trained whose kind is no longer offered."""

    agent: Literal["features", "csi-ppo", "dqn", "mlp"]

    @property
    def observation(self) -> str:
        return "csi" if self.agent == "csi-ppo" else "features"


def migrated(fields: dict[str, Any], version: int) -> dict[str, Any]:
    """Earlier formats lack only fields that have defaults."""
    settings = fields.get("settings", {})
    if version < 4:
        fields = fields | {"inputs_of_release_3": True}
        if settings.get("agent") == "csi":
            settings = settings | {"agent": "csi-ppo"}
    if settings.get("agent") in RETIRED:
        return fields | {"settings": RetiredSettings(**settings)}
    return fields
