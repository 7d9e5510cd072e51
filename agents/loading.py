"""From a stored agent to a policy."""

import json
import os
import sys
from pathlib import Path
from typing import Any

import safetensors
from torch import Tensor

from agents.agent import Agent, CompactAgent, TeamAgent
from agents.pretrained import SHIPPED, pretrained_names
from agents.record import FORMAT_VERSION, Record
from agents.run_folder import CHECKPOINT, METADATA_KEY
from agents.stored.formats import RetiredSettings, migrated
from agents.stored.retired import RetiredAgent
from agents.torch_modes import plain_torch
from relay_env.config_cache import own_code
from relay_env.scenarios import ConfigLike, as_config


def _modules_to_import(config: dict[str, Any]) -> list[str]:
    listed = config.get("mechanisms") or ()
    names = [config.get("reward"), config.get("channel_model")]
    names += listed if isinstance(listed, list) else [listed]
    references = (str(name).partition("(")[0] for name in names)
    modules = (name.partition(":")[0].strip() for name in references if ":" in name)
    return [module for module in modules if module not in sys.modules]


def read(path: Path, trust: bool = False) -> tuple[Record, dict[str, Tensor]]:
    """Nothing is unpickled. Without `trust`, a file may name only modules already imported."""
    try:
        opener: Any = safetensors.safe_open
        with opener(path, "pt") as file, plain_torch():
            text = (file.metadata() or {}).get(METADATA_KEY)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError) as error:
        raise ValueError(f"{path} is cut off or is no safetensors file ({error})") from None
    if text is None:
        raise ValueError(f"{path} was not written by relay-env")
    try:
        fields = json.loads(text)
        if (version := fields.pop("format")) not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"it has format {version}; this release reads up to {FORMAT_VERSION}: upgrade"
            )
        if not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise ValueError("a weight is not finite")
        if not trust and (modules := _modules_to_import(fields.get("config", {}))):
            raise ValueError(
                f"it names the module {modules[0]}, whose code loading it would run. If you trust "
                "the file, pass trust=True (--trust), or import that module first"
            )
        return Record(**migrated(fields, version)), tensors
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def agent_of(about: Record, weights: dict[str, Tensor], config: ConfigLike | None = None) -> Agent:
    """The agent of a record's kind."""
    if isinstance(about.settings, RetiredSettings):
        return RetiredAgent(about, weights, config)
    kind = {"team": TeamAgent, "ppo": CompactAgent}.get(about.settings.agent, Agent)
    return kind(about, weights, config)


def load(
    source: str | os.PathLike[str], config: ConfigLike | None = None, *, trust: bool = False
) -> Agent:
    """Load a pretrained agent, or one that `agents.train` saved. Nothing is unpickled.

    Args:
        source: An id, for its pretrained agent; an id and "-csi", such as "MWMaxLink-v0-csi", for
            the one that reads raw CSI; "generalist"; or the folder or the file of a training run.
        config: The network to schedule: a `Config`, an id or an environment. By default it is the
            one that the agent was trained on.
        trust: Whether to import the modules that the file names for its mechanisms, its reward or
            its channel model, which runs their code. Those that you have imported, or that `config`
            names too, need no trust.

    Examples:
        >>> config = relay_env.scenario("MWMaxLink-v0", snr_db=8)
        >>> agent = agents.load("MWMaxLink-v0", config)
        >>> result = relay_env.evaluate(agent, config)
    """
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            f"source must be an id or a path, and the network comes second: {source!r}"
        )
    if Path(source).suffix.lower() == ".zip":
        raise ValueError(f"{source} is a Stable-Baselines3 model: use agents.load_zip")
    path = SHIPPED / f"{source}.safetensors" if source in pretrained_names() else Path(source)
    file = path / CHECKPOINT if path.is_dir() else path
    if not file.is_file():
        shipped = ", ".join(pretrained_names())
        problem = f"holds no {CHECKPOINT}" if path.is_dir() else "is no run folder"
        raise ValueError(f"{source} {problem}, and is no pretrained agent ({shipped})")
    if config is not None:
        own_code(as_config(config))  # imports what the user has named
    return agent_of(*read(file, trust), config)
