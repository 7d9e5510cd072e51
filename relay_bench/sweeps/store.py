"""A sweep's folder. Every file is written whole, so kills and concurrent sweeps cannot harm it.

points/KEY.json         one finished point
agents/KEY.safetensors  the agent that a training job made
sweeps/NAME.json        the points of a sweep, with their labels, and its plots
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from relay_bench import records
from relay_bench.sweeps.jobs import Done, Job
from relay_bench.sweeps.plan import Plan
from relay_env.support.storage import write_atomically


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def point(self, key: str) -> records.Point | None:
        """None if it is missing or damaged, so that it is computed again."""
        try:
            point = records.read(self.folder / "points" / f"{key}.json")
        except (OSError, ValueError):
            return None
        return point if "figures" in point else None

    def points(self, sweep: Mapping[str, Any]) -> list[records.Point]:
        """Those of one of `sweeps` that are finished, with their labels."""
        names = "policy", "network", "grid", "key", "run"
        return [
            {
                "sweep": sweep["name"],
                **{name: entry[name] for name in names if name in entry},
                **point,
            }
            for entry in sweep["entries"]
            if (point := self.point(entry["key"]))
        ]

    def agent(self, job: Job) -> bytes | None:
        path = self._agent_path(job)
        return path.read_bytes() if path.is_file() else None

    def add(self, key: str, job: Job, done: Done) -> None:
        point = done.point
        if done.agent:
            write_atomically(path := self._agent_path(job), done.agent)
            point = point | {"agent": path.relative_to(self.folder).as_posix()}
        write_atomically(self.folder / "points" / f"{key}.json", json.dumps(point, allow_nan=False))

    def describe(self, plan: Plan, order: int, failures: Mapping[str, str]) -> None:
        entries = [
            {"key": e.key or e.job.key(), "policy": e.label, "network": e.network, "grid": e.grid}
            | {"seed": e.job.seed, "run": e.run, "error": failures.get(e.key)}
            for e in plan.entries
        ]
        content = {
            "format": records.FORMAT_VERSION,
            "order": order,
            **plan._asdict(),
            "entries": entries,
        }
        write_atomically(
            self.folder / "sweeps" / f"{plan.name}.json", json.dumps(content, indent=1)
        )

    def sweeps(self) -> list[dict[str, Any]]:
        paths = sorted((self.folder / "sweeps").glob("*.json"))
        if not paths:
            raise ValueError(
                f"{self.folder} holds no sweep: run relay-bench sweep or paper with this --out"
            )
        found = (records.read(path) | {"name": path.stem} for path in paths)
        return sorted(found, key=lambda sweep: sweep["order"])

    def _agent_path(self, job: Job) -> Path:
        return self.folder / "agents" / f"{job.key(with_stop=False)}.safetensors"
