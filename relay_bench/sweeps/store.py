"""A sweep's folder. Every file is written whole, so kills and concurrent sweeps cannot harm it.

points/KEY.json         one finished point
agents/KEY.safetensors  the agent that a training job made
sweeps/NAME.json        the points of a sweep, with their labels, and its plots
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from relay_bench import records
from relay_bench.sweeps.jobs import Done, Job
from relay_bench.sweeps.opened_files import sha256_of
from relay_bench.sweeps.plan import Plan
from relay_env.support.storage import write_atomically


def files_of(plan: Plan) -> list[dict[str, str]]:
    """The name and the digest of each file that a policy's points rest on."""
    home = plan.source.absolute().parent if plan.source else Path.cwd()
    found = []
    for label, path in sorted(
        {(e.label, path) for e in plan.entries for path in e.job.files().values()}
    ):
        name = path.relative_to(home).as_posix() if path.is_relative_to(home) else path.name
        found.append({"policy": label, "file": name, "sha256": sha256_of(path)})
    return found


class Store(records.Stored):
    def agents(self, job: Job) -> dict[str, bytes]:
        """Those that the job has trained, by the fingerprint of the user's code at the time."""
        key = job.key(with_stop=False)
        paths = (self.folder / "agents").glob(f"{key}*.safetensors")
        return {path.stem.removeprefix(key): path.read_bytes() for path in paths}

    def add(self, key: str, job: Job, done: Done) -> None:
        point = {**(done.point or {}), "fingerprint": done.fingerprint}
        if done.agent:
            point["agent"] = f"agents/{job.key(with_stop=False)}{done.fingerprint}.safetensors"
            write_atomically(self.folder / point["agent"], done.agent)
        write_atomically(self.path_of(key), json.dumps(point, allow_nan=False))

    def retire(self, key: str) -> None:
        """Leave a note in place of a point whose code has changed, so that no report shows it."""
        note = {"format": records.FORMAT_VERSION, "outdated": True}
        write_atomically(self.path_of(key), json.dumps(note))

    def check_name(self, plan: Plan) -> None:
        """Refuse to replace another sweep of the same name. A sweep file that has moved is none."""
        if not (path := self._description_of(plan)).exists():
            return
        earlier = records.read(path).get("source")
        is_there = earlier and (
            earlier.startswith("relay-bench") or (self.folder / earlier).exists()
        )
        if is_there and earlier != self._source_of(plan):
            raise ValueError(
                f"{self.folder} holds a sweep called {plan.name} from {earlier}, which this one "
                "would replace. Rename the sweep file, or choose another --out"
            )

    def describe(
        self, plan: Plan, order: int, failures: Mapping[str, str], files: list[dict[str, str]]
    ) -> None:
        entries = [
            {"key": e.key, "policy": e.label, "network": e.network, "grid": e.grid}
            | {"seed": e.job.seed, "run": e.run, "error": failures.get(e.key)}
            | {"policy_key": e.policy_key}
            for e in plan.entries
        ]
        content = {"format": records.FORMAT_VERSION, "order": order, **plan._asdict()}
        content |= {"entries": entries, "source": self._source_of(plan), "files": files}
        write_atomically(self._description_of(plan), json.dumps(content, indent=1))

    def _description_of(self, plan: Plan) -> Path:
        return self.folder / "sweeps" / f"{plan.name}.json"

    def _source_of(self, plan: Plan) -> str:
        """The sweep file as seen from the folder, or else the command that made the plan."""
        if plan.source is None:
            return "relay-bench paper"
        file, folder = plan.source.resolve(), self.folder.resolve()
        return Path(
            os.path.relpath(file, folder) if file.drive == folder.drive else file
        ).as_posix()
