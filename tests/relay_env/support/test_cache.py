"""Each fault of the cache is caused for real, and costs one warning."""

import ctypes
import os
import resource
import subprocess
import sys

import pytest
from filelock import FileLock

JOB = """
import numpy as np
from relay_env.kernels.compiler import _PACKAGE, Kernel
from relay_env.support import cache
cache.LOCK_SECONDS = 0.2

@Kernel
def double(x): return 2 * x
double._packages = [_PACKAGE]  # only our own kernels are kept on disk

kept = cache.cached_on_disk
print(double(2), double(0.5), kept("a", lambda: 1234), kept("b", list))
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "job.py").write_text(JOB)

    def warnings(folder=tmp_path / "cache", before=None):
        env = os.environ | {"RELAY_ENV_CACHE": str(folder), "PYTHONDONTWRITEBYTECODE": "1"}
        command = [sys.executable, "-W", "always", tmp_path / "job.py"]
        done = subprocess.run(command, env=env, capture_output=True, text=True, preexec_fn=before)
        assert done.stdout == "4 1.0 1234 []\n", done.stderr
        return [line for line in done.stderr.splitlines() if "UserWarning" in line]

    return warnings


def test_a_full_disk(run):
    (warning,) = run(before=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (8, 8)))
    assert "cannot be written" in warning


def test_a_read_only_or_impossible_folder(run, tmp_path):
    def obey_permissions():  # root does so once it drops CAP_DAC_OVERRIDE
        ctypes.CDLL(None).prctl(24, 1)

    (tmp_path / "cache").mkdir(0o555)
    for folder in (tmp_path / "cache", tmp_path / "job.py/cache"):
        (warning,) = run(folder, obey_permissions)
        assert "cannot be written" in warning


@pytest.mark.long
def test_a_damaged_entry_is_replaced(run, tmp_path):
    assert not run()
    for pattern, spoil in (
        ("*.nbi", lambda content: content[:20]),
        ("*.nbc", lambda content: content[:900] + bytes(99) + content[999:]),
        ("*.json", lambda content: content.replace(b"1234", b"1235")),
    ):
        for file in tmp_path.rglob(pattern):
            file.write_bytes(spoil(file.read_bytes()))
        (warning,) = run()
        assert "damaged" in warning
    assert not run()


def test_a_lock_whose_holder_hangs(run, tmp_path):
    with FileLock(tmp_path / "cache/double.lock"):
        (warning,) = run()
    assert "double.lock" in warning
