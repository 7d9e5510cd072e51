"""What differs between users' machines. Windows and a missing home folder are mocked."""

import io
import os
import sys
import time
import types
from pathlib import Path

import pytest
import typer.core

import agents
import relay_env
from relay_bench import cli
from relay_bench.commands import comparison
from relay_env.support import storage
from tests.helpers import SAMPLES, long

# It checks the pinned trajectory, and prints how the kernels were built.
PINNED = f"""
import json, gymnasium as gym, numpy as np, relay_env
from relay_env.kernels import linking
env, rng = gym.make("MWMaxLink-v0"), np.random.default_rng(0)
observation, _ = env.reset(seed=0)
with open({str(SAMPLES / "trajectories.json")!r}, "rb") as file:
    for reward, errors in json.load(file)["MWMaxLink-v0"]:
        mask = observation["action_mask"]
        observation, earned, _, _, info = env.step(((1 + rng.random(mask.shape)) * mask).argmax())
        assert np.isclose(earned, reward, 1e-4, 0) and info["bit_errors"] == errors
print("shortcuts" if linking.OUTER else "plain")
"""
SMALL_KERNEL = """
import numpy as np
from relay_env.kernels.argmax import best_valid

assert best_valid(np.float32([[1, 3, 2]]), np.ones((1, 3), bool)) == [1]
"""


@pytest.mark.long
def test_a_newer_numba_without_our_private_classes_gives_the_pinned_trajectory(python, tmp_path):
    newer = """
import numba, sys
numba.version_info = numba.version_info._replace(short=(0, 99))
sys.modules["relay_env.kernels.pipeline"] = sys.modules["relay_env.kernels.disk_cache"] = None
"""
    done = python(newer + PINNED, RELAY_ENV_CACHE=str(tmp_path / "cache"))
    assert done.stdout.strip() == "plain" and "cannot keep kernels" in done.stderr


def test_a_tested_numba_that_has_moved_a_private_class_still_imports(python):
    moved = "import numba.core.codegen as c; kept = c.JITCodeLibrary; del c.JITCodeLibrary\n"
    back = "import relay_env; c.JITCodeLibrary = kept; assert not relay_env.kernels.linking.OUTER\n"
    python(moved + back + SMALL_KERNEL)


@pytest.mark.long
@pytest.mark.parametrize(
    "variables",
    [
        {"NUMBA_OPT": "0", "NUMBA_CPU_NAME": "generic", "NUMBA_LOOP_VECTORIZE": "0"},
        {"NUMBA_BOUNDSCHECK": "1", "NUMBA_DEBUGINFO": "1", "NUMBA_ENABLE_AVX": "0"},
    ],
    ids=" ".join,
)
def test_numbas_variables_change_no_result(python, tmp_path, variables):
    python(PINNED, RELAY_ENV_CACHE=str(tmp_path / "cache"), **variables)


@pytest.mark.parametrize("name", ["NUMBA_OPT", long("NUMBA_BOUNDSCHECK"), long("NUMBA_DEBUGINFO")])
def test_code_built_under_a_numba_variable_is_kept_apart(python, tmp_path, name):
    cache = {"RELAY_ENV_CACHE": str(tmp_path / "cache")}
    runs = [python(SMALL_KERNEL, **cache, **own) for own in ({name: "1"}, {}, {})]
    assert ["compiling" in run.stderr for run in runs] == [True, True, False]


@pytest.mark.skipif(sys.platform == "win32", reason="it mocks the user database of Unix")
@pytest.mark.parametrize("trains", [False, long(True)])
def test_a_user_without_a_name_or_a_home_gets_a_warning(python, tmp_path, trains):
    nobody = """
import os, pwd
def unknown(uid):
    raise KeyError(uid)
pwd.getpwuid = unknown
for name in "HOME XDG_CACHE_HOME RELAY_ENV_CACHE USER LOGNAME LNAME USERNAME".split():
    os.environ.pop(name, None)
"""
    optimiser = "import agents; agents.require_torch(); import torch\n"
    optimiser += "torch.optim.Adam([torch.ones(1, requires_grad=True)])"
    assert "no home folder" in python(nobody + SMALL_KERNEL + optimiser * trains).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["script.py"]


def test_line_ends_and_stray_files_leave_the_version_of_the_source(tmp_path):
    for name, end in (("unix", b"\n"), ("windows", b"\r\n"), ("edited", b"\n\n")):
        (tmp_path / name).mkdir()
        (tmp_path / name / "a.py").write_bytes(b"x = 1" + end)
    (tmp_path / "windows/._a.py").write_bytes(b"\0")
    unix, windows, edited = (
        storage.source_digest(tmp_path / n) for n in ("unix", "windows", "edited")
    )
    assert unix == windows != edited


def test_on_windows_a_pattern_reaches_the_command_unexpanded(tmp_path, monkeypatch):
    (tmp_path / "runs/a").mkdir(parents=True)
    calls = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(typer.core, "os", types.SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(comparison, "run", lambda *arguments: calls.append(arguments[2]))
    monkeypatch.setattr(sys, "argv", ["relay-bench", "compare", "MWMaxLink-v0", "runs/*"])
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr("warnings.formatwarning", None)
    with pytest.raises(SystemExit):
        cli.main()
    assert calls == [["runs/*"]]


@pytest.mark.parametrize("refusals", [2, 99])
def test_on_windows_a_file_that_is_open_is_waited_for_and_never_lost(
    tmp_path, monkeypatch, refusals
):
    (target := tmp_path / "results.csv").write_bytes(b"old")
    replace, attempts = Path.replace, []

    def refusing(partial, path):
        attempts.append(path)
        if len(attempts) <= refusals:
            raise PermissionError(13, "Access is denied")
        replace(partial, path)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(storage, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr(storage, "time", types.SimpleNamespace(sleep=id))
    if refusals == 2:
        storage.write_atomically(target, "new")
    else:
        with pytest.raises(PermissionError, match=r"Close any program.*results\.csv"):
            storage.write_atomically(target, "new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [
        b"new" if refusals == 2 else b"old"
    ]


def test_it_runs_without_a_console_or_unix_calls_and_on_the_small_stacks_of_macos(python):
    python("""
import os, sys, threading
vars(os).pop("sched_getaffinity", None)
sys.stderr = None
threading.stack_size(512 * 1024)
import baselines, relay_env
results = []
def score():
    config = relay_env.Config()
    rule = baselines.Greedy(config)
    results.append(relay_env.evaluate(rule, config, 500, threads=2, progress=True))
(thread := threading.Thread(target=score)).start()
thread.join()
assert results
""")


def test_on_a_terminal_whatever_is_computed_for_the_cache_says_so(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
    screen.isatty = lambda: True
    shown = relay_env.config_cache.cached(
        f"answer {time.time()}", relay_env.Config(), screen.getvalue
    )
    assert "computing the answer" in shown


def test_an_agent_is_saved_before_it_is_scored_and_resumes_to_the_same_end(tmp_path, monkeypatch):
    settings = agents.TrainSettings(steps=64, envs=4, rollout=4, rollouts_per_checkpoint=2)
    options = {"settings": settings, "progress": False}
    whole, scored = agents.train("TWMaxLink-v0", tmp_path / "whole", **options), []
    validate = agents.training.validate

    def interrupted(*arguments, **keywords):
        if scored:
            raise KeyboardInterrupt
        scored.append(validate(*arguments, **keywords))
        return scored[0]

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(agents.training, "validate", interrupted)
        agents.train("TWMaxLink-v0", tmp_path / "cut", **options)
    saved = agents.load(tmp_path / "cut").policy.state_dict()
    assert all((saved[name] == value).all() for name, value in whole.policy.state_dict().items())
    resumed = agents.train("TWMaxLink-v0", tmp_path / "cut", resume=True, progress=False)
    assert resumed.record.curve == whole.record.curve
