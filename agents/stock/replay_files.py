"""A DQN run's replay buffer, kept beside its checkpoint until the run is finished."""

from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from relay_env.support.arrays import Array
from relay_env.support.storage import write_atomically


def _arrays(buffer: Any) -> dict[str, Array]:
    arrays = {name: getattr(buffer, name) for name in ("actions", "rewards", "dones", "timeouts")}
    for side in ("observations", "next_observations"):
        arrays |= {f"{side}.{key}": array for key, array in getattr(buffer, side).items()}
    return arrays


def _path(folder: Path, stages: int) -> Path:
    """Named by its checkpoint, so that a kill between the two writes leaves a pair that fits."""
    return folder / f"replay-{stages}.safetensors"


def save(folder: Path, stages: int, buffer: Any) -> None:
    filled = {name: array[: buffer.size()] for name, array in _arrays(buffer).items()}
    place = {"place": np.array([buffer.pos, buffer.full])}
    write_atomically(_path(folder, stages), safetensors.numpy.save(filled | place))


def load(folder: Path, stages: int, buffer: Any) -> None:
    try:
        stored = safetensors.numpy.load_file(path := _path(folder, stages))
    except (OSError, safetensors.SafetensorError):
        raise ValueError(f"cannot resume: {path} is missing or damaged. Pass --overwrite") from None
    for name, array in _arrays(buffer).items():
        array[: len(stored[name])] = stored[name]
    buffer.pos, buffer.full = int(stored["place"][0]), bool(stored["place"][1])


def remove_all_but(folder: Path, stages: int) -> None:
    for path in set(folder.glob("replay-*.safetensors")) - {_path(folder, stages)}:
        path.unlink()
