"""Run each block of docs/libraries.md on its own, in a scratch folder. Arguments name sections."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
page = (ROOT / "docs/libraries.md").read_text(encoding="utf-8")
path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
failed = []
for title, language, code in re.findall(
    r"^## (.*)\n(?:(?!^## )[\s\S])*?```(\w+)\n((?s:.*?))```", page, re.M
):
    if sys.argv[1:] and title not in sys.argv[1:]:
        continue
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(ROOT / "examples", Path(scratch) / "examples")
        command = [sys.executable, "-c"] if language == "python" else ["bash", "-ec"]
        env = os.environ | {"PATH": path, "MINARI_DATASETS_PATH": scratch}
        done = subprocess.run(
            [*command, code], cwd=scratch, env=env, capture_output=True, text=True
        )
    print(title, f"failed:\n{done.stderr[-2000:]}" if done.returncode else "ran", flush=True)
    failed += [title] * bool(done.returncode)
sys.exit(bool(failed))
