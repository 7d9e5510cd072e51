"""Install the package as a stranger would, outside the checkout, and use it.

By default it installs a freshly built wheel. With --git it installs from this checkout's git URL,
and with --train it goes on to the `train` extra and the README's examples.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
WORLD = """
import gymnasium as gym, importlib.resources, relay_env
env = gym.make("MWMaxLink-v0")
env.reset(seed=0)
env.step(0)
assert "site-packages" in relay_env.__file__
assert (importlib.resources.files("relay_env") / "py.typed").is_file()
"""
BASELINES = """
import baselines, relay_env
config = relay_env.Config()
assert 1e-3 < relay_env.evaluate(baselines.MWMaxLink(config), config, 10_000).ber.mean < 4e-3
"""


def run(*command, cwd, status=0):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    if done.returncode != status:
        sys.exit(f"{command} ended with {done.returncode}\n{done.stdout}{done.stderr}")
    return done.stdout + done.stderr


def readme_code():
    """The README's Python, with a short training."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", readme, re.S))
    return re.sub(r"\.learn\([\d_]+", ".learn(4096", code)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--git", action="store_true")
    parser.add_argument("--train", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        home, work = Path(scratch), Path(scratch) / "mes expériences"
        for name in ("agents", "baselines"):
            (work / name).mkdir(parents=True)
            (work / name / "__init__.py").write_text("raise SystemExit('the wrong package')")
        source = ROOT.as_uri().replace("file://", "git+file://localhost")  # older pips need a host
        if not options.git:
            run(sys.executable, "-m", "build", "--wheel", "--outdir", home, ROOT, cwd=home)
            source = next(home.glob("*.whl")).as_uri()
        venv.create(home / "venv", with_pip=True)
        python, bench = home / "venv/bin/python", home / "venv/bin/relay-bench"
        install = python, "-m", "pip", "install", "-q", "-c", ROOT / "constraints.txt"

        run(*install, f"relay-env @ {source}", cwd=home)
        run(python, "-c", WORLD, cwd=work)
        run(python, "-c", BASELINES, cwd=home)
        assert "Optimal" in run(
            bench, "compare", "MWMaxLink-v0", "Greedy", "--slots", "9000", cwd=work
        )
        (work / "one.toml").write_text('policies = ["MW-Max-Link"]\nstop.max_slots = 1000')
        run(bench, "sweep", "one.toml", "--out", "résultats", cwd=work)
        assert list(home.glob("venv/**/agents/weights/MWMaxLink-v0.safetensors"))
        for command in (
            ["train", "MWMaxLink-v0", "--out", "run"],
            ["compare", "MWMaxLink-v0", "shipped"],
        ):
            assert "[train]" in run(bench, *command, cwd=work, status=2)
        if options.train:
            run(*install, f"relay-env[train] @ {source}", cwd=home)
            assert "Optimum" in run(python, "-c", readme_code(), cwd=home)
            brief = "--agent", "csi", "--steps", "8000"
            run(bench, "train", "MWMaxLink-v0", "--out", "run", *brief, cwd=work)
            policies = "shipped", "MWMaxLink-v0-csi", "run"
            run(bench, "compare", "MWMaxLink-v0", *policies, "--slots", "9000", cwd=work)
    print(f"installs and runs from {'git' if options.git else 'the wheel'}")


if __name__ == "__main__":
    main()
