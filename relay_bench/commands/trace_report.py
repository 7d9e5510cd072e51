"""`relay-bench trace`: what a file holds, as the environment would read it."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from relay_env import Config
from relay_env.channels.trace_files import load_trace, trace_notes, trace_sizes
from relay_env.support.arrays import ComplexArray

_LAGS = 1, 2, 10, 100
_MOST_SHOWN = 16  # clusters, and relays


def describe(path: Path, fields: Mapping[str, Any]) -> Iterator[str]:
    config, *others = _configs(path, fields)
    trace = load_trace(config)
    for name, h, stored in zip(("h_ma", "h_bc"), trace[:2], trace.stored, strict=True):
        yield f"{name}: stored as {stored}; read as shape {h.shape}"
    for name, power in zip(("h_ma", "h_bc"), trace.powers, strict=True):
        with np.errstate(divide="ignore"):
            decibels = 10 * np.log10(power.mean(axis=0) / trace.factor**2)
        yield f"\nMean power of {name} in dB, a row for each cluster and a column for each relay:"
        for row in decibels[:_MOST_SHOWN, :_MOST_SHOWN]:
            yield "".join(f"{value:8.1f}" for value in row)
        if max(decibels.shape) > _MOST_SHOWN:
            yield f"  and more; all lie from {decibels.min():.1f} to {decibels.max():.1f}"
    yield "\nCorrelation over time, by lag in slots:"
    for name, h in zip(("h_ma", "h_bc"), trace[:2], strict=True):
        values = (f"{lag}: {_correlation(h, lag):.3f}" for lag in _LAGS if lag < len(h))
        yield f"  {name}  {'   '.join(values)}"
    yield ""
    yield from (f"warning: {note}" for note in trace_notes(config))
    for index, fitting in enumerate([config, *others]):
        sizes = fitting.model_dump(include={"clusters", "relays", "antennas"})
        keywords = (f"{name}={value!r}" for name, value in (sizes | fitting.changes()).items())
        yield f"{'or' if index else 'It fits'} Config({', '.join(keywords)})"


def _correlation(h: ComplexArray, lag: int) -> float:
    early, late = h[:-lag], h[lag:]
    return float(abs(np.vdot(early, late)) / (np.linalg.norm(early) * np.linalg.norm(late) or 1))


def _configs(path: Path, fields: Mapping[str, Any]) -> list[Config]:
    """Those that can read the file, without `trace_normalize` if that will do."""
    found, errors = [], []
    for sizes in trace_sizes(path) or [{}]:
        for extra in ({}, {"trace_normalize": True}):
            try:
                config = Config(**{"trace": path, **sizes, **extra, **fields})
                load_trace(config)
            except ValueError as error:
                errors.append(error)
            else:
                found.append(config)
                break
    if not found:
        raise errors[1]
    return list(dict.fromkeys(found))
