"""Reading a sweep's TOML file, however an editor saved it."""

import json
import re
import sys
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from agents.pretrained import pretrained_names
from relay_bench.sweeps.plan import Plan, Sweep, expand

MAX_FILE_BYTES = 2**20


def _text_of(path: Path) -> str:
    content = path.read_bytes()
    try:
        return path.read_text(json.detect_encoding(content))  # it honours a byte-order mark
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
        sweep = Sweep(**_parse(text := _text_of(path)))
        sweep = sweep.replace(rare_events=True) if rare_events else sweep
        sweep = sweep if warmup is None else sweep.replace(warmup=warmup)
        if not learners:
            pretrained = "shipped", *pretrained_names()
            sweep = sweep.replace(policies=[p for p in sweep.policies if p.name not in pretrained])
        plan = expand(re.sub(r"[^\w-]", "_", path.stem), sweep, path.parent, trust)
        given = {
            "--rare-events": rare_events,
            f"--warmup {warmup}": warmup is not None,
            "--no-learner": not learners,
        }
        return plan._replace(
            source=path, text=text, options=[name for name in given if given[name]]
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
