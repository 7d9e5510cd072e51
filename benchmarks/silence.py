"""The longest time that some jobs leave a terminal unchanged: `python benchmarks/silence.py`.

It needs a Unix terminal. The first figure is the wait before any output, which includes the import.
"""

import fcntl
import os
import pty
import struct
import subprocess
import sys
import tempfile
import termios
import time

import numpy as np

SNR = f"snr_db={6 + time.time() % 1e3 * 1e-9}"  # no cache has met it
LARGE = "--set relays=100 --set clusters=50 --set buffer_size=60"
JOBS = {
    "ceiling": [
        "-c",
        f"import baselines, relay_env\n"
        f"baselines.ceiling(relay_env.scenario('MWMaxLinkTraffic-v0', {SNR}))",
    ],
    **{
        words.split()[0]: ["-m", "relay_bench", *words.split()]
        for words in (
            f"compare MWMaxLink-v0 shipped --set {SNR} --slots 20000",
            f"train MWMaxLink-v0 --out run --steps 256 --set envs=4 {LARGE}",
        )
    },
}
MOST_SECONDS = 45  # a job that takes longer is watched only so long


def silences(arguments, folder):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("HHHH", 24, 100, 0, 0))
    child = subprocess.Popen([sys.executable, *arguments], stdout=theirs, stderr=theirs, cwd=folder)
    os.close(theirs)
    times, text = [time.monotonic()], b""
    try:
        while times[-1] < times[0] + MOST_SECONDS:
            text = text[-200:] + os.read(ours, 4096)
            times.append(time.monotonic())
    except OSError:  # the child has closed the terminal
        pass
    child.kill()
    child.wait()
    return np.diff(times), text.decode(errors="replace").split("\r")[-3:]


if __name__ == "__main__":
    for name, arguments in JOBS.items():
        with tempfile.TemporaryDirectory() as folder:
            gaps, last = silences(arguments, folder)
            saved = os.path.exists(os.path.join(folder, "run", "agent.safetensors"))
        print(f"{name}: {gaps[0]:.1f} s at first, then at most {gaps[1:].max():.1f} s.", end=" ")
        print("The agent is saved." * saved, "Last:", "".join(last).strip()[-70:], flush=True)
