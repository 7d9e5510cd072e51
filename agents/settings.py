"""The settings of a training run."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from relay_env.distributed.contention import MAX_MINISLOTS, MINISLOTS
from relay_env.support.validation import Real, Settings, Whole, choice

KINDS = {
    "value": "learns the value of each state, and is handed what each link will pay",
    "csi": "the same, but it learns what a link will pay from the default observation",
    "team": "one policy for every relay, which contend by timers with no central scheduler",
    "ppo": "Stable-Baselines3's PPO with its default settings, on the compact view",
}
RETIRED = "features", "csi-ppo", "dqn", "mlp", "links"  # their stored agents still load
CENTRAL = "value", "csi"  # they are one agent
_DEFAULTS: dict[str, float] = {
    "steps": 1_000_000,
    "envs": 250,
    "rollout": 4,
    "rollouts_per_checkpoint": 250,
    "batch_size": 250,
    "epochs": 1,
    "learning_rate": 1e-2,
    "gamma": 1.0,
    "gae_lambda": 0.8,
    "entropy": 0.1,
    "width": 32,
}
# Where a kind's defaults differ from those.
_OWN_DEFAULTS: dict[str, dict[str, float]] = {
    "team": {
        "steps": 600_000,
        "envs": 256,
        "rollout": 8,
        "rollouts_per_checkpoint": 100,
        "learning_rate": 4e-3,
        "gamma": 0.995,
        "gae_lambda": 0.8,
        "entropy": 0.02,
        "width": 48,
    },
    "ppo": {
        "steps": 300_000,
        "envs": 1,
        "rollout": 2048,
        "batch_size": 64,
        "epochs": 10,
        "learning_rate": 3e-4,
        "gamma": 0.99,
        "gae_lambda": 0.95,
        "entropy": 0,
        "width": 64,
        "rollouts_per_checkpoint": 7,
    },
}

_READ_ONLY_BY = {"batch_size": KINDS.keys() - {"team"}}


def _kind(name: Any) -> str:
    if name in RETIRED:
        raise ValueError(
            f"the {name} agent is no longer trained. Use value or csi, or train agents.LinkPolicy "
            "with Stable-Baselines3"
        )
    return choice("agent", name, KINDS)


def _by_kind(name: str, low: float, high: float) -> Any:
    """A field whose default depends on `agent`."""

    def default(fields: dict[str, Any]) -> float:
        return (_DEFAULTS | _OWN_DEFAULTS.get(fields.get("agent", ""), {}))[name]

    return Field(default_factory=default, ge=low, le=high)


class TrainSettings(Settings):
    """How `agents.train` trains: the kind of agent, the steps, and the algorithm's settings.

    Every field is a keyword, and one that is left out has the default of that kind of `agent`.
    The manual's page on training lists them.

    Examples:
        >>> settings = agents.TrainSettings(agent="csi", steps=500_000)
    """

    agent: Annotated[str, BeforeValidator(_kind)] = "value"
    steps: Whole = _by_kind("steps", 1, 10**10)
    envs: Whole = _by_kind("envs", 1, 4096)
    rollout: Whole = _by_kind("rollout", 2, 8192)
    rollouts_per_checkpoint: Whole = _by_kind("rollouts_per_checkpoint", 1, 1000)
    batch_size: Whole = _by_kind("batch_size", 2, 2**20)
    epochs: Whole = _by_kind("epochs", 1, 100)
    learning_rate: Real = _by_kind("learning_rate", 1e-8, 1)
    gamma: Real = _by_kind("gamma", 0, 1)
    gae_lambda: Real = _by_kind("gae_lambda", 0, 1)
    entropy: Real = _by_kind("entropy", 0, 10)
    width: Whole = _by_kind("width", 2, 1024)
    minislots: Whole = Field(default=MINISLOTS, ge=1, le=MAX_MINISLOTS)
    random_networks: Whole = Field(default=0, ge=0, le=256)

    @model_validator(mode="after")
    def _check_networks(self) -> Self:
        if self.random_networks and (self.agent != "value" or self.envs % self.random_networks):
            raise ValueError("random_networks needs agent='value', and must divide envs")
        if (
            self.minislots != MINISLOTS
            and self.agent != "team"
            and "agent" in self.model_fields_set
        ):
            raise ValueError("minislots needs agent='team'")
        return self

    def replace(self, **changes: Any) -> Self:
        """Return a changed copy. With another `agent`, unset fields take its defaults."""
        return type(self)(**{name: getattr(self, name) for name in self.model_fields_set} | changes)

    def within(self, budget: int) -> Self:
        """Return these settings with all the steps that fit a budget, unless fewer were named."""
        if "steps" in self.model_fields_set and self.stages * self.stage_steps <= budget:
            return self
        if budget < (rollout := self.envs * self.rollout):
            raise ValueError(f"a rollout takes {rollout:,} steps, and {budget:,} are left")
        stages = -(-(budget // rollout) // self.rollouts_per_checkpoint)
        each = budget // rollout // stages
        return self.replace(steps=stages * each * rollout, rollouts_per_checkpoint=each)

    def check_all_are_used(self) -> None:
        """Refuse a setting that was changed and that this kind of agent does not read."""
        defaults = TrainSettings(agent=self.agent)
        for name in self.unused:
            if getattr(self, name) != getattr(defaults, name):
                raise ValueError(f"{name} has no effect on the {self.agent} agent: leave it out")

    @property
    def unused(self) -> set[str]:
        """The settings that this kind of agent does not read."""
        return {name for name, kinds in _READ_ONLY_BY.items() if self.agent not in kinds}

    @property
    def observation(self) -> str:
        """The kind of observation that the agent is given: raw "csi", or link "features"."""
        return "csi" if self.agent == "csi" else "features"

    @property
    def stage_steps(self) -> int:
        """The steps between two checkpoints: whole rollouts, and no more than the run needs."""
        rollout = self.envs * self.rollout
        return rollout * min(self.rollouts_per_checkpoint, -(-self.steps // rollout))

    @property
    def stages(self) -> int:
        """The number of checkpoints in the run."""
        return -(-self.steps // self.stage_steps)
