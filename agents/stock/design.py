"""What the policies around a `SharedNetwork` have in common."""

from typing import Any

from agents.scaling import Scaling
from agents.stock.guards import refuse_layer_options
from relay_env.scenarios import ConfigLike, core_config


class Designed:
    """Keeps the network's arguments, so that Stable-Baselines3 can build and save it."""

    def __init__(
        self,
        *args: Any,
        config: ConfigLike,
        scaling: Scaling | None = None,
        width: int = 48,
        **kwargs: Any,
    ) -> None:
        observations = args[0] if args else kwargs["observation_space"]
        refuse_layer_options(type(self).__name__, observations, kwargs)
        if "link_reward" not in observations.spaces:
            raise ValueError(
                f'{type(self).__name__} reads link_reward, so it needs observation="features". On '
                "the default observation, use agents.LinkPolicy"
            )
        config = core_config(config)
        self._design = config, scaling or Scaling.measure(config), width
        super().__init__(*args, **kwargs)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        design = dict(zip(("config", "scaling", "width"), self._design, strict=True))
        return {**super()._get_constructor_parameters(), **design}  # type: ignore[misc]
