"""`relay-bench reproduce`: each system's classic plot, from a sweep file that users can copy."""

from pathlib import Path

from relay_bench.sweeps import sweep_file
from relay_bench.sweeps.plan import Plan
from relay_env.support.storage import write_atomically
from relay_env.support.validation import choice

GALLERY = Path(__file__).parents[1] / "gallery"


def names() -> list[str]:
    return sorted(file.stem for file in GALLERY.glob("*.toml"))


def plan_of(name: str, out: Path, learner: bool) -> Plan:
    """The plan of one plot. Its sweep file is copied to `out`, unless one lies there already."""
    file = GALLERY / f"{choice('plot', name, names())}.toml"
    plan = sweep_file.read(file, learners=learner)
    out.mkdir(parents=True, exist_ok=True)
    copy, text = out / file.name, file.read_text(encoding="utf-8")
    if not copy.exists():
        write_atomically(copy, text)
    elif copy.read_bytes().replace(b"\r\n", b"\n") != text.encode():
        print(f"{copy} was edited, and is kept but not used: pass it to relay-bench sweep")
    return plan._replace(source=copy)
