"""The settings of a training run."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from relay_env.support.validation import Real, Settings, Whole, choice

KINDS = {
    "features": "MaskablePPO with weights shared over links, on link_reward and distance",
    "csi": "the same, on raw CSI: it first learns each link's reward from the rewards it gets",
    "dqn": "DQN with masking and the shared network",
    "mlp": "MaskablePPO with the stock MultiInputPolicy, on the features observation",
}
_LEARNING_RATES = {"dqn": 3e-3, "mlp": 3e-4}  # the kinds that have a default of their own


class TrainSettings(Settings):
    """docs/training.md explains each field."""

    agent: Annotated[str, BeforeValidator(lambda value: choice("agent", value, KINDS))] = "features"
    steps: Whole = Field(default=2_000_000, ge=1, le=10**10)
    envs: Whole = Field(default=128, ge=1, le=4096)
    rollout: Whole = Field(default=64, ge=2, le=1024)
    rollouts_per_checkpoint: Whole = Field(default=16, ge=1, le=1000)
    batch_size: Whole = Field(default=1024, ge=2, le=2**20)
    epochs: Whole = Field(default=2, ge=1, le=100)
    learning_rate: Real = Field(
        default_factory=lambda fields: _LEARNING_RATES.get(fields.get("agent", ""), 6e-3),
        ge=1e-8,
        le=1,
    )
    gamma: Real = Field(default=0.995, ge=0, le=1)
    gae_lambda: Real = Field(default=0.8, ge=0, le=1)
    entropy: Real = Field(default=0.02, ge=0, le=10)
    width: Whole = Field(default=48, ge=2, le=1024)
    link_model_steps: Whole = Field(default=4_000_000, ge=1, le=10**10)

    @property
    def observation(self) -> str:
        return "csi" if self.agent == "csi" else "features"

    @property
    def stage_steps(self) -> int:
        """The steps between two checkpoints: whole rollouts, and no more than the run needs."""
        rollout = self.envs * self.rollout
        return rollout * min(self.rollouts_per_checkpoint, -(-self.steps // rollout))

    @property
    def stages(self) -> int:
        return -(-self.steps // self.stage_steps)
