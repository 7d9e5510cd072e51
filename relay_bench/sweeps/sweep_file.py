"""Reading a sweep's TOML file, however an editor saved it."""

import codecs
import re
import sys
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from agents.pretrained import pretrained_names
from relay_bench.sweeps.plan import Plan, Sweep, expand

MAX_FILE_BYTES = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _decode(content: bytes) -> str:
    encoding = next(
        (name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig"
    )
    if encoding == "utf-8-sig" and b"\0" in content[:2]:  # UTF-16 with no mark
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        return re.sub(r"\r+\n?", "\n", content.decode(encoding))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise ValueError(
            f"line {line} is not valid {error.encoding}: save the file as UTF-8"
        ) from None


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        pasted = re.search("[\xa0\u2018\u2019\u201c\u201d\u2212]", text)
        hint = f"; the file holds a {unicodedata.name(pasted[0]).lower()}" if pasted else ""
        raise ValueError(f"{error}{hint}") from None


def read(
    path: Path,
    rare_events: bool = False,
    warmup: int | None = None,
    learners: bool = True,
    trust: bool = False,
) -> Plan:
    """The plan in a file. Its name is the file's, and its paths and modules are found beside it.

    `learners=False` leaves out the pretrained agents, which need torch. `trust` is that of
    `agents.load`.
    """
    if path.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    sys.path.append(str(path.parent.absolute()))
    try:
        sweep = Sweep(**_parse(_decode(path.read_bytes())))
        sweep = sweep.replace(rare_events=True) if rare_events else sweep
        sweep = sweep if warmup is None else sweep.replace(warmup=warmup)
        if not learners:
            pretrained = "shipped", *pretrained_names()
            sweep = sweep.replace(policies=[p for p in sweep.policies if p.name not in pretrained])
        plan = expand(re.sub(r"[^\w-]", "_", path.stem), sweep, path.parent, trust)
        return plan._replace(source=path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
