"""A sweep's folder. Every file is written whole, so kills and concurrent sweeps cannot harm it.

points/KEY.json         one finished point
agents/KEY.safetensors  the agent that a training job made
sweeps/NAME.json        the points of a sweep, with their labels, and its plots
"""

import json
from collections.abc import Mapping
from pathlib import Path

from relay_bench import records
from relay_bench.sweeps.jobs import Done, Job
from relay_bench.sweeps.plan import Plan
from relay_env.support.storage import write_atomically


class Store(records.Stored):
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

    def _agent_path(self, job: Job) -> Path:
        return self.folder / "agents" / f"{job.key(with_stop=False)}.safetensors"
