"""A measured point as stored: plain JSON, with its format's version."""

import contextlib
import functools
import io
import json
import math
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from relay_bench.text import finite_or_none
from relay_env import Estimate, Result
from relay_env.measure.intervals import Unreliable
from relay_env.measure.result import COUNTS
from relay_env.support.table import Table
from relay_env.support.versions import versions

# Format 1 lacks the marks of unreliable figures, and formats 2 and 3 give those figures closed
# intervals. Each format lacks the figures of later fields.
FORMAT_VERSION = 4
_ADDED = {"outage": 0.0, "energy": 1.0}  # as they were on every network of format 1
_OF_EVERY_POINT = {"figures", "config", "seed", "slots", "versions"}
_LEARNING = "torch", "stable_baselines3"  # their versions are kept where they are in use
Point: TypeAlias = dict[str, Any]


def stored_figures(figures: Mapping[str, Estimate]) -> dict[str, dict[str, Any]]:
    return {
        name: {end: finite_or_none(value) for end, value in figure._asdict().items()}
        | ({"unreliable": True} if figure.unreliable else {})
        for name, figure in figures.items()
    }


def point_of(result: Result, config: Mapping[str, Any]) -> Point:
    """`config` is the network as the user gave it."""
    return {
        "format": FORMAT_VERSION,
        "config": dict(config),
        **{name: getattr(result, name) for name in COUNTS},
        "rare_events": result.rare_events,
        "runs": len(result.runs) or 1,
        **({"caveat": result.caveat} if result.caveat else {}),
        "figures": stored_figures(result.figures()),
        "clusters": [stored_figures(cluster._asdict()) for cluster in result.clusters],
        "versions": versions(*(name for name in _LEARNING if name in sys.modules)),
    }


def computed_point(figures: Mapping[str, Estimate], config: Mapping[str, Any], seed: int) -> Point:
    """Of a ceiling or a closed form."""
    point = {"format": FORMAT_VERSION, "config": dict(config), **dict.fromkeys(COUNTS, 0)}
    return point | {
        "seed": seed,
        "computed": True,
        "figures": stored_figures(figures),
        "versions": versions(),
    }


def estimate(point: Point, figure: str) -> Estimate:
    stored: Any = point["figures"].get(figure) or dict.fromkeys(
        Estimate._fields, _ADDED.get(figure)
    )
    ends = Estimate(*(math.nan if stored[end] is None else stored[end] for end in Estimate._fields))
    if not stored.get("unreliable"):
        return ends
    if point["format"] < 4 or math.isnan(ends.mean):
        return ends.marked()
    low, high = np.where(np.isnan(ends[1:]), [-math.inf, math.inf], ends[1:]).tolist()
    return Unreliable(ends.mean, low, high)


def figures_of(point: Point) -> dict[str, Estimate]:
    return {name: estimate(point, name) for name in point["figures"]}


def label_of(point: Point) -> str:
    """The policy's name in a table or a legend."""
    return str(f"{point['policy']} ({point['caveat']})" if "caveat" in point else point["policy"])


def read(path: Path) -> dict[str, Any]:
    """Any of our JSON files, if this release knows its format."""
    try:
        content: dict[str, Any] = json.loads(path.read_bytes())
        version = content["format"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or was not written by relay-bench") from None
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format {version}; this release reads up to {FORMAT_VERSION}: upgrade"
        )
    return content


def table_files(stem: str, points: Sequence[Point]) -> dict[str, bytes | str]:
    """`stem`.json with everything, and `stem`.csv with one row for each point."""
    document = {"format": FORMAT_VERSION, "points": points}
    return {
        f"{stem}.json": json.dumps(document, indent=1, allow_nan=False),
        f"{stem}.csv": Table.of([_flat(point) for point in points]).csv(),
    }


def mat_file(points: Sequence[Point]) -> bytes:
    """The CSV's columns as MATLAB column vectors: numbers with NaN for a gap, or cells of text."""
    import scipy.io  # slow to import

    table, columns = Table.of([_flat(point) for point in points]), {}
    for name, *values in zip(table.header, *table.rows, strict=True):
        values = ["" if value is None else value for value in values]
        if any(value != "" and isinstance(value, str) for value in values):
            column = np.array([*map(str, values)], object)
        else:
            column = np.array([math.nan if value == "" else value for value in values], float)
        columns[re.sub(r"^[^A-Za-z]|\W", "_", name, flags=re.ASCII).lstrip("_")[:63]] = column
    content: Any = io.BytesIO()
    scipy.io.savemat(content, columns | {"format": FORMAT_VERSION}, oned_as="column")
    return bytes(content.getvalue())


def _flat(point: Point) -> dict[str, Any]:
    row = {key: value for key, value in point.items() if not isinstance(value, dict | list)}
    row = {key: value for key, value in row.items() if key not in ("fingerprint", "policy_key")}
    for name, figure in point["figures"].items():
        row |= {name: figure["mean"], f"{name}_low": figure["low"], f"{name}_high": figure["high"]}
    row["unreliable"] = " ".join(
        name for name in point["figures"] if estimate(point, name).unreliable
    )
    of_mechanisms = {name: value for name, value in point.get("grid", {}).items() if "." in name}
    for name, value in (
        point["config"] | of_mechanisms
    ).items():  # `reward` is both a figure and a field
        row[f"{name}_kind" if name in row else name] = (
            json.dumps(value) if isinstance(value, list) else value
        )
    return row | {f"version_{name}": version for name, version in point["versions"].items()}


class Stored:
    """Reads a sweep's folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path_of(self, key: str) -> Path:
        return self.folder / "points" / f"{key}.json"

    def point(self, key: str) -> Point | None:
        """None if it is missing or damaged, so that it is computed again."""
        try:
            point = read(self.path_of(key))
        except (OSError, ValueError):
            return None
        return point if point.keys() >= _OF_EVERY_POINT else None

    def _check_not_lost(self, sweep: Mapping[str, Any], entry: Mapping[str, Any]) -> None:
        """An entry without a point may have failed or be waiting, but not have been finished."""
        path = self.path_of(entry["key"])
        if path.exists():
            with contextlib.suppress(ValueError):
                if read(path).get("outdated"):
                    return
        if not entry["error"] and (path.exists() or entry["key"] in self._reported):
            raise ValueError(
                f"{path} is damaged or missing, so the results would lack {entry['policy']} at "
                f"{entry['grid']}. Restore it, or run the sweep {sweep['name']} again"
            )

    @functools.cached_property
    def _reported(self) -> set[str]:
        """The keys of the points in the last report."""
        try:
            return {point["key"] for point in read(self.folder / "results.json")["points"]}
        except (OSError, ValueError, KeyError, TypeError):
            return set()

    def points(self, sweep: Mapping[str, Any]) -> list[Point]:
        """Those of one of `sweeps` that are finished, with their labels."""
        names, found = ("policy", "network", "grid", "key", "run", "policy_key"), []
        for entry in sweep["entries"]:
            if point := self.point(entry["key"]):
                labels = {name: entry[name] for name in names if name in entry}
                found.append({"sweep": sweep["name"], **labels, **point})
            else:
                self._check_not_lost(sweep, entry)
        return found

    def sweeps(self) -> list[dict[str, Any]]:
        paths = sorted((self.folder / "sweeps").glob("*.json"))
        if not paths:
            raise ValueError(
                f"{self.folder} holds no sweep: run relay-bench sweep or paper with this --out"
            )
        found = (read(path) | {"name": path.stem} for path in paths)
        return sorted(found, key=lambda sweep: sweep["order"])
