"""What runs on a Dask worker: it keeps a sweep's files, and hands points to a child process."""

import pickle
import tempfile
import threading
from pathlib import Path

from relay_bench.sweeps.isolation import Isolated

_sweeps: dict[str, tuple[Isolated, tempfile.TemporaryDirectory[str]]] = {}
_one_at_a_time = threading.Lock()


def run(sweep: str, request: bytes) -> bytes:
    """`request` holds the files that this worker still lacks, and names all that the job needs."""
    job, code, agent, names, contents = pickle.loads(request)
    with _one_at_a_time:
        if sweep not in _sweeps:
            _sweeps[sweep] = (
                Isolated(),
                tempfile.TemporaryDirectory(prefix="relay-bench-", ignore_cleanup_errors=True),
            )
        child, folder = _sweeps[sweep]
        for name, content in contents.items():
            Path(folder.name, name).write_bytes(content)
        paths = {role: Path(folder.name, name) for role, name in names.items()}
        return pickle.dumps(child.run(job, code, agent, paths))


def finish(sweep: str) -> None:
    if found := _sweeps.pop(sweep, None):
        found[0].close()
        found[1].cleanup()
