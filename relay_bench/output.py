"""The files that a command writes into `--out`. It replaces no file but its own, as it left them.

The folder's `.relay-bench/COMMAND.json` lists those files, each with the hashes of its content.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path

from relay_env.support.storage import write_atomically


class Output:
    def __init__(self, folder: Path, command: str) -> None:
        self.folder, self._record = folder, folder / ".relay-bench" / f"{command}.json"

    @property
    def has_record(self) -> bool:
        return self._record.exists()

    def foreign(self, names: Iterable[str]) -> list[str]:
        """Those of these files that exist, and are not as the command wrote them."""
        written = self._written()
        present = (name for name in names if (self.folder / name).exists())
        return [name for name in present if self._hash_of(name) not in written.get(name, ())]

    def check(self, names: Iterable[str]) -> None:
        """Refuse, before any work, to write where a file of the user's lies."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for name in self.foreign(names):
            raise ValueError(
                f"{self.folder / name} was edited, or is not from this command, and would be "
                "replaced. Move it away, or choose another folder"
            )

    def write(self, files: Mapping[str, bytes | str]) -> None:
        """Write these files by their relative names, and remove those left of an earlier run."""
        contents = {k: v.encode() if isinstance(v, str) else v for k, v in files.items()}
        self.check(contents)
        old, new = self._written(), {name: [_hash(content)] for name, content in contents.items()}
        # After a kill each file is the old one or the new one, so for now the record has both.
        both = {name: [*old.get(name, ()), *new.get(name, ())] for name in old | new}
        write_atomically(self._record, json.dumps(both))
        for name, content in contents.items():
            write_atomically(self.folder / name, content)
        left = old.keys() - new.keys()
        for name in left - {*self.foreign(left)}:
            (self.folder / name).unlink(missing_ok=True)
        write_atomically(self._record, json.dumps(new))

    def _written(self) -> dict[str, list[str]]:
        try:
            record = dict(json.loads(self._record.read_bytes()))
        except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
            return {}
        inside = self.folder.resolve()
        return {k: v for k, v in record.items() if (inside / k).resolve().is_relative_to(inside)}

    def _hash_of(self, name: str) -> str | None:
        path = self.folder / name
        return _hash(path.read_bytes()) if path.is_file() else None


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]
