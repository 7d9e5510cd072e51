import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of many processes parses all the source
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["RELAY_ENV_CACHE"] = str(Path(__file__).parent.parent / ".pytest_cache" / "relay-env")


@pytest.fixture
def python(tmp_path):
    """Runs code in a new interpreter, in `tmp_path`, and returns what it printed."""

    def run(code, **env):
        (tmp_path / "script.py").write_text(code, encoding="utf-8")
        command = [sys.executable, "script.py"]
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | env, capture_output=True, text=True, timeout=400
        )
        assert done.returncode == 0, done.stderr
        return done

    return run


@pytest.fixture
def bench_command():
    return str(Path(sys.executable).with_name("relay-bench"))


@pytest.fixture
def bench(tmp_path, bench_command):
    """Runs `relay-bench` in `tmp_path`, and checks its exit status."""

    def run(*arguments, status=0, encoding="utf-8"):
        command = [bench_command, *map(str, arguments)]
        done = subprocess.run(
            command, cwd=tmp_path, capture_output=True, encoding=encoding, timeout=500
        )
        assert done.returncode == status, done.stdout + done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run
