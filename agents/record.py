"""The stored form of an agent: one safetensors file, with its description in the metadata."""

import json
import math
from pathlib import Path
from typing import Annotated

import safetensors
import safetensors.torch
from pydantic import Field, PlainSerializer
from torch import Tensor

from agents.inputs import Inputs
from agents.run_folder import METADATA_KEY
from agents.scaling import Scaling
from agents.settings import TrainSettings
from relay_env import Config
from relay_env.channels.trace import TraceSlots
from relay_env.support.storage import write_atomically
from relay_env.support.validation import Settings

FORMAT_VERSION = 5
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
    inputs: Inputs | None = None  # of a `value` or `csi` agent

    @property
    def finished(self) -> bool:
        return len(self.curve) >= self.settings.stages

    def as_json(self) -> str:
        return json.dumps({"format": FORMAT_VERSION, **self.model_dump(mode="json")}, indent=1)


def write(path: Path, record: Record, tensors: dict[str, Tensor]) -> None:
    tensors = {name: tensor.detach().clone().contiguous() for name, tensor in tensors.items()}
    write_atomically(path, safetensors.torch.save(tensors, {METADATA_KEY: record.as_json()}))
