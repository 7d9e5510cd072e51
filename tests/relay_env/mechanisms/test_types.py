"""The core cannot read the fields that stand for mechanisms. A short list of solvers may."""

import ast
import functools
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relay_env import Config, mechanisms
from relay_env.config import SHORTHANDS
from relay_env.core_config import CoreConfig

ROOT = Path(__file__).parents[3]
FIELDS = {field: name for name, shorthand in SHORTHANDS.items() for field in shorthand.fields}
# Beside config.py, which defines the fields, and scenarios.py, which sets them for the ids.
MAY_READ = {
    "baselines/bounds/chains.py": {"Traffic"},
    "baselines/bounds/queues.py": {"Traffic"},
    "baselines/timers/planned.py": {"Traffic", "Outage"},
    "baselines/bounds/fairness.py": {"Fairness"},
    "baselines/bounds/records.py": {"Fairness"},
    "relay_bench/figures/plotting.py": {"Traffic", "Deadline"},  # the labels of two axes
}


def fields_read(tree):
    """Attributes of a config or a mechanism, keywords of `replace`, and names that are listed."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value).rpartition(".")[2].lstrip("_")
            if owner not in (
                "outcome",
                "hop",
                "slot",
                "first",
                "second",
                "cluster",
                "playing",
                "self",
                "scene",
                "hooks",
                "pilots[0]",
            ):
                yield node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("replace"):
            yield from (keyword.arg for keyword in node.keywords)
        elif isinstance(node, ast.Constant) and node.value not in ("late", "packets", "pilots"):
            yield node.value  # those three also name an entry of info, or a method


@functools.cache
def readers():
    found = {}
    for package in ("relay_env", "baselines", "agents", "relay_bench"):
        for file in (ROOT / package).rglob("*.py"):
            path = file.relative_to(ROOT).as_posix()
            read = FIELDS.keys() & fields_read(ast.parse(file.read_text(encoding="utf-8")))
            if read and not path.startswith("relay_env/mechanisms/"):
                found[path] = {FIELDS[field] for field in read}
    return found


def test_only_the_listed_solvers_read_a_mechanisms_fields():
    defining = "relay_env/config.py", "relay_env/scenarios.py"
    assert {path: read for path, read in readers().items() if path not in defining} == MAY_READ


@pytest.mark.parametrize("name", SHORTHANDS)
def test_each_mechanism_is_read_in_six_files_at_most(name):
    assert sum(name in read for read in readers().values()) <= 6


def test_the_cores_config_lacks_exactly_those_fields():
    assert Config.model_fields.keys() - CoreConfig.model_fields.keys() == FIELDS.keys()


@pytest.mark.long
def test_mypy_refuses_such_a_read(tmp_path):
    lines = ["from relay_env.simulator import Simulator", "def f(s: Simulator) -> None:"]
    lines += [f"    print(s.config.{field})" for field in ("relays", *FIELDS)]
    (file := tmp_path / "probe.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", file]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout
    refused = [name for name in ("relays", *FIELDS) if f'has no attribute "{name}"' in report]
    assert refused == [*FIELDS]


VALUES = st.sampled_from([-1, 0, 1e-3, 0.5, 1, 2, 100, 101, 10_000, 10_001, 10**6, 10**6 + 1])


@given(st.sampled_from(["Outage", "Traffic", "Deadline", "Fairness"]), st.data())
def test_a_shorthand_and_its_class_take_the_same_values(name, data):
    fields = {key: data.draw(VALUES) for key in SHORTHANDS[name].fields if key != "late"}

    def built(make):
        try:
            return make()
        except ValueError:
            return None

    listed = built(lambda: Config(mechanisms=[getattr(mechanisms, name)(**fields)]))
    assert listed == built(lambda: Config(**fields))
