import os
import subprocess
import sys

import pytest

STEP = 'import gymnasium; env = gymnasium.make("relay_env:MWMaxLink-v0"); env.reset(); env.step(0)'


def test_the_world_and_the_baselines_load_neither_torch_nor_matplotlib(python):
    code = f"import sys, baselines; {STEP}; print({{'torch', 'matplotlib'}} & sys.modules.keys())"
    assert python(code).stdout == "set()\n"


def test_help_loads_no_numerical_library(python):
    assert python("import sys, relay_bench.cli; print('numpy' in sys.modules)").stdout == "False\n"


@pytest.mark.long
def test_the_world_and_the_command_work_when_their_siblings_are_shadowed(
    python, tmp_path, bench, monkeypatch
):
    for name in ("agents", "baselines"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise SystemExit('the wrong package')")
    assert python(f"{STEP}; print('stepped')").stdout == "stepped\n"
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert "Optimal" in bench("compare", "TWMaxLink-v0", "Greedy", "--slots", 1000).stdout


@pytest.mark.long
def test_workers_that_start_together_compile_once_and_say_so(tmp_path):
    code = "from relay_env import phy; print(phy.min_distance([[1j]]))"
    options = {
        "env": os.environ | {"RELAY_ENV_CACHE": str(tmp_path)},
        "stdout": -1,
        "stderr": -1,
        "text": True,
    }
    workers = [subprocess.Popen([sys.executable, "-c", code], **options) for _ in range(3)]
    printed = [worker.communicate() for worker in workers]
    assert [out for out, _ in printed] == ["4.0\n"] * 3
    assert sum("compiling" in err for _, err in printed) == 1
    assert list(tmp_path.rglob("*.nbi"))  # in the user's cache, so a read-only install caches too


def test_disabling_the_compiler_is_named(python):
    code = f"try: {STEP}\nexcept ValueError as error: print(error)"
    assert "NUMBA_DISABLE_JIT" in python(code, NUMBA_DISABLE_JIT="1").stdout


@pytest.mark.parametrize("call", ["agents.load('MWMaxLink-v0')", "agents.train"])
def test_without_torch_the_extra_is_named(python, call):
    code = "import sys, agents\nsys.modules['torch'] = None\n"
    code += f"try: {call}\nexcept ImportError as error: print(error)"
    assert '".[train]"' in python(code).stdout
