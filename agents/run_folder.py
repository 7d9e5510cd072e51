"""A training run's folder: which of its files are the run's, and what may replace them.

A folder holds one run, or a run for each seed of one method in `seed-0`, `seed-1` and so on.
"""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

CHECKPOINT, DESCRIPTION, LOG, CURVE = (
    "agent.safetensors",
    "run.json",
    "tensorboard",
    "learning_curve",
)
METADATA_KEY = "relay_env_agent"  # under which a checkpoint holds its record
_LOCK = ".lock"
_CURVES = f"{CURVE}.png", f"{CURVE}.pdf"


def description_in(folder: Path) -> dict[str, Any] | None:
    """The record of the run in that folder as JSON, or None if it has no run of ours."""
    import safetensors  # of the `train` extra

    opener: Any = safetensors.safe_open
    faults = safetensors.SafetensorError, OSError, ValueError, KeyError, TypeError
    with contextlib.suppress(*faults), opener(folder / CHECKPOINT, "numpy") as file:
        return dict(json.loads(file.metadata()[METADATA_KEY]))
    with contextlib.suppress(*faults):
        described = dict(json.loads((folder / DESCRIPTION).read_bytes()))
        return (
            described if {"format", "config", "settings", "scaling"} <= described.keys() else None
        )
    return None


def seed_folders(folder: Path) -> list[Path]:
    """The subfolders that hold a run for one seed."""
    return [each for each in sorted(folder.glob("seed-*")) if description_in(each)]


def check_free(folder: Path, resume: bool, overwrite: bool) -> None:
    """Refuse to touch an earlier run unasked, or a file of the user's at all."""
    if resume and overwrite:
        raise ValueError("choose resume or overwrite, not both")
    if seed_folders(folder) and not overwrite:
        raise ValueError(f"{folder} holds runs of several seeds: pass --seeds, or --overwrite")
    if description_in(folder) or seed_folders(folder):
        if not (resume or overwrite):
            raise ValueError(f"{folder} holds an earlier run: pass --resume or --overwrite")
        return
    names = {path.name for path in folder.glob("[!.]*")}
    for name in sorted(names & {CHECKPOINT, DESCRIPTION, *_CURVES}):
        raise ValueError(f"{folder / name} is damaged, or is no run's: move it, or train elsewhere")
    if names and not overwrite and not (resume and names == {LOG}):
        raise ValueError(
            f"{folder} holds other files and no checkpoint: pass --overwrite to train there"
        )


def check_free_for_seeds(folder: Path, method: dict[str, Any], overwrite: bool) -> None:
    """Seeds join a folder only if its runs have the `config` and `settings` of this `method`."""
    seeds = seed_folders(folder)
    if not seeds and (description_in(folder) or any((folder / name).exists() for name in _CURVES)):
        if description_in(folder) and not overwrite:
            raise ValueError(f"{folder} holds a single run: pass --overwrite, or another --out")
        check_free(folder, False, overwrite)
    for seed in () if overwrite else seeds:
        stored = description_in(seed) or {}
        for part, fields in method.items():
            for name in (
                name for name in fields if stored[part].get(name, fields[name]) != fields[name]
            ):
                raise ValueError(
                    f"{seed} has {name}={stored[part][name]!r}, not {fields[name]!r}, and a "
                    "folder holds one method: pass --overwrite, or another --out"
                )


def remove_runs(folder: Path) -> None:
    """Delete the run in the folder and those of its seeds, and no other file."""
    for seed in (seeds := seed_folders(folder)):
        with claimed(seed):
            remove_runs(seed)
        for path in (seed / _LOCK, seed / LOG, seed):
            with contextlib.suppress(OSError):  # a folder with other files stays
                path.rmdir() if path.is_dir() else path.unlink()
    paths = [folder / name for name in _CURVES] if seeds else []
    if description_in(folder):
        logs = folder.glob(f"{LOG}/events.out.tfevents.*")
        # What could resume goes first, and what tells that the files are a run's goes last.
        paths = [folder / CHECKPOINT, *logs, *(folder / name for name in (*_CURVES, DESCRIPTION))]
    for path in paths:
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keeps a second trainer out."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(f"another process is training into {folder}") from None
    try:
        yield
    finally:
        lock.release()
