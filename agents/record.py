"""The stored form of an agent: one safetensors file, with its description in the metadata."""

import json
import math
import sys
from pathlib import Path
from typing import Annotated, Any

import safetensors
import safetensors.torch
from pydantic import Field, PlainSerializer
from torch import Tensor

from agents.run_folder import METADATA_KEY
from agents.scaling import Scaling
from agents.settings import TrainSettings
from agents.torch_modes import plain_torch
from relay_env import Config
from relay_env.channels.trace import TraceSlots
from relay_env.support.storage import write_atomically
from relay_env.support.validation import Settings

FORMAT_VERSION = 4
# An end of an interval. JSON has no infinity, so an open end is stored as text.
_End = Annotated[
    float,
    Field(allow_inf_nan=True),
    PlainSerializer(lambda end: end if math.isfinite(end) else str(end), when_used="json"),
]


class Record(Settings):
    """All that is needed, beside the weights, to run an agent again or to go on training it."""

    config: Config
    settings: TrainSettings
    scaling: Scaling
    seed: int
    command: str
    versions: dict[str, str]
    curve: tuple[tuple[int, float, _End, _End], ...] = ()  # steps; validation reward, low, high
    seconds: float = 0.0
    trained_on: TraceSlots | None = None
    awaits_score: bool = False  # the weights are final, and the curve lacks its last point
    inputs_of_release_3: bool = False  # for a `links` agent: see `FeatureExtractor`

    @property
    def finished(self) -> bool:
        return len(self.curve) >= self.settings.stages

    def as_json(self) -> str:
        return json.dumps({"format": FORMAT_VERSION, **self.model_dump(mode="json")}, indent=1)


def write(path: Path, record: Record, tensors: dict[str, Tensor]) -> None:
    tensors = {name: tensor.detach().clone().contiguous() for name, tensor in tensors.items()}
    write_atomically(path, safetensors.torch.save(tensors, {METADATA_KEY: record.as_json()}))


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
        # Earlier formats lack only fields that have defaults, and "csi" meant today's "csi-ppo".
        if version < 4 and fields.get("settings", {}).get("agent") == "csi":
            fields["settings"]["agent"] = "csi-ppo"
        if version < 4:
            fields["inputs_of_release_3"] = True
        return Record(**fields), tensors
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"cannot read {path}: {error}") from None
