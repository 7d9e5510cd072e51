"""Run a short real job on the lowest version of each dependency that pyproject.toml allows.

Torch alone stays at the pinned version: older ones come only with gigabytes of CUDA.
"""

import os
import re
import tempfile
import tomllib
import venv
from pathlib import Path

from check_wheel import ROOT, run

TRACE = """
import h5py, numpy as np, scipy.io
draw = lambda *shape: np.random.default_rng(0).normal(0, 0.7, (*shape, 2)) @ [1, 1j]
trace = {"h_ma": draw(50, 2, 3, 4, 4), "h_bc": draw(50, 2, 3, 2, 2, 2)}
scipy.io.savemat("t.mat", trace)
with h5py.File("t.h5", "w") as file:
    file.update(trace)
"""
VECTOR = """
import gymnasium as gym, numpy as np, relay_env, distributed
from stable_baselines3 import PPO
envs = gym.make_vec("MWMaxLinkCompact-v0", 2, autoreset_mode="SameStep", max_episode_steps=1)
envs.reset(seed=[0, None])
assert "final_obs" in envs.step(np.zeros(2, int))[4]
team = relay_env.parallel_env()
team.reset(seed=0)
assert team.step(dict.fromkeys(team.agents, 0))[4]["relay_0"]["idle"]
model = PPO("MlpPolicy", gym.make("MWMaxLinkCompact-v0"), n_steps=64).learn(64)
assert relay_env.evaluate(model, relay_env.Config(), 100, replicas=2).reward.mean < 0
"""

project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
floors = [
    re.sub(r">=([\d.]+).*", r"==\1", requirement)
    for requirement in (
        *project["dependencies"],
        *extras["train"],
        *extras["multiagent"],
        *extras["cluster"],
    )
    if not requirement.startswith("torch")
]
(torch,) = re.findall(r"^torch==.*", (ROOT / "constraints.txt").read_text(encoding="utf-8"), re.M)
with tempfile.TemporaryDirectory() as scratch:
    home = Path(scratch)
    os.environ["RELAY_ENV_CACHE"] = str(home / "cache")
    venv.create(home / "venv", with_pip=True)
    python, bench = home / "venv/bin/python", home / "venv/bin/relay-bench"
    run(python, "-m", "pip", "install", "-q", "--no-compile", torch, *floors, ROOT, cwd=home)
    assert "sweep" in run(bench, "--help", cwd=home)
    run(bench, "compare", "--help", cwd=home)
    run(python, "-c", TRACE + VECTOR, cwd=home)
    for name in ("t.mat", "t.h5"):
        assert "clusters=2, relays=3" in run(bench, "trace", name, cwd=home)
    run(bench, "train", "TWMaxLink-v0", "--out", "run", "--steps", "8000", cwd=home)
    assert "Optimal" in run(bench, "compare", "TWMaxLink-v0", "run", "--slots", "9000", cwd=home)
    (home / "one.toml").write_text('policies = ["MW-Max-Link"]\nstop.max_slots = 1000')
    run(bench, "sweep", "one.toml", "--out", "out", cwd=home)
print("runs on", *floors)
