"""Check the pinned trajectories on 64-bit ARM, under emulation: `make arm`.

It needs Debian or Ubuntu with `qemu-user-static`, and no root. Debian's arm64 Python and the
aarch64 wheels of constraints.txt are unpacked into .arm/, and kept there.
Arguments name some ids.
"""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ARM = ROOT / ".arm"
SYSTEM, WHEELS = ARM / "system", ARM / "wheels"
CHECK = """
import json, platform, sys
import gymnasium as gym, numpy as np, relay_env
assert platform.machine() == "aarch64", platform.machine()
pinned = json.loads(open("tests/samples/trajectories.json", encoding="utf-8").read())
for env_id in sys.argv[1:] or pinned:
    env, rng = gym.make(env_id), np.random.default_rng(0)
    observation, _ = env.reset(seed=0)
    for slot, (reward, bit_errors) in enumerate(pinned[env_id]):
        mask = observation["action_mask"]
        observation, earned, _, _, info = env.step(((1 + rng.random(mask.shape)) * mask).argmax())
        is_same = np.isclose(earned, reward, 1e-4, 1e-12) and info["bit_errors"] == bit_errors
        assert is_same, (env_id, slot, earned, info["bit_errors"], reward, bit_errors)
    print(env_id, "has the pinned trajectory", flush=True)
"""


def unpack_python():
    """With a state of its own, apt resolves the arm64 packages and leaves this system alone."""
    state = ARM / "apt"
    for folder in ("lists/partial", "archives/partial"):
        (state / folder).mkdir(parents=True, exist_ok=True)
    (state / "status").touch()
    settings = {"APT::Architecture": "arm64", "APT::Architectures": "arm64", "Debug::NoLocking": 1}
    settings |= {"Dir::State": state, "Dir::State::status": state / "status", "Dir::Cache": state}
    apt = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in settings.items())]
    subprocess.run([*apt, "update"], check=True)
    wanted = "--download-only", "--no-install-recommends", "-y", "python3", "libstdc++6", "libgomp1"
    subprocess.run([*apt, "install", *wanted], check=True)
    for package in sorted(state.glob("archives/*.deb")):
        subprocess.run(["dpkg-deb", "-x", package, SYSTEM], check=True)
    if not (SYSTEM / "lib").exists():
        (SYSTEM / "lib").symlink_to("usr/lib")


def unpack_wheels(version):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    platforms = [f"--platform=manylinux{libc}_aarch64" for libc in ("_2_28", "_2_27", "2014")]
    pip = [sys.executable, "-m", "pip", "install", "-q", "-c", ROOT / "constraints.txt"]
    options = "--only-binary=:all:", f"--python-version={version}", f"--target={WHEELS}"
    subprocess.run([*pip, *platforms, *options, *project["dependencies"]], check=True)


if __name__ == "__main__":
    if not (qemu := shutil.which("qemu-aarch64-static")):
        sys.exit("make arm needs an emulator: apt-get install qemu-user-static")
    python, done = SYSTEM / "usr/bin/python3", ARM / "constraints.txt"
    if not (done.exists() and done.read_bytes() == (ROOT / "constraints.txt").read_bytes()):
        shutil.rmtree(ARM, ignore_errors=True)
        unpack_python()
        unpack_wheels(python.resolve().name.removeprefix("python"))
        shutil.copy(ROOT / "constraints.txt", done)
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    env |= {"PYTHONPATH": f"{ROOT}:{WHEELS}", "PYTHONHOME": str(SYSTEM / "usr")}
    env |= {"RELAY_ENV_CACHE": str(ARM / "cache"), "OPENBLAS_NUM_THREADS": "1"}
    command = [qemu, "-cpu", "neoverse-n1", "-L", SYSTEM, python, "-c", CHECK, *sys.argv[1:]]
    sys.exit(subprocess.run(command, cwd=ROOT, env=env).returncode)
