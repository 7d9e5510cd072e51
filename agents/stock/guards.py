"""What our policies for Stable-Baselines3 refuse, because it would spoil a training unseen."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from torch import Tensor

from agents.torch_modes import check_finite
from relay_env.envs.spec import spec_of

# The keywords with which Stable-Baselines3 builds layers that our policies do not have.
LAYER_OPTIONS = (
    *("net_arch", "activation_fn", "ortho_init", "share_features_extractor"),
    *("features_extractor_class", "features_extractor_kwargs"),
)


def refuse_layer_options(policy: str, observations: Any, keywords: Mapping[str, Any]) -> None:
    """A zip of release 0.4 or earlier may hold them, and opens with the layers that it had."""
    if "format" in spec_of(SimpleNamespace(observation_space=observations)):
        for name in (name for name in LAYER_OPTIONS if name in keywords):
            raise ValueError(f"{policy} builds its own layers, and takes no {name}: set width")


def refuse_normalised(policy: str, observation: Mapping[str, Tensor]) -> None:
    """They take logarithms of the distances and the buffers, which no network makes negative."""
    for key in observation.keys() & {"distance", "buffer"}:
        if not observation[key].is_meta and observation[key].min() < 0:
            raise ValueError(
                f"{policy} scales its inputs itself, and got a negative {key}. Do not normalise "
                "the observations: give VecNormalize norm_obs=False"
            )


def check_step(optimizer: Any, *_: Any) -> None:
    """A hook for after each step of an optimiser."""
    check_finite(weight for group in optimizer.param_groups for weight in group["params"])
