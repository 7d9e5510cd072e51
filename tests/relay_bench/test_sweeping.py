import json
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from relay_bench import records
from tests import reference

# While the file `hold` exists, the policy waits at 6 dB: tests can act half-way without a race.
SLOW = """
import os, pathlib, time, baselines

class Rule(baselines.MWMaxLink):
    def scores(self, observation):
        hold = pathlib.Path(HOLD)
        while self.config.snr_db == 6 and hold.exists():
            hold.with_name(f"waiting-{os.getpid()}").touch()
            time.sleep(0.02)
        if self.config.snr_db == 21:
            raise RuntimeError("no good")
        if self.config.snr_db == 22:
            os._exit(3)
        return super().scores(observation)
"""


def write_sweep(folder, snr, name="sweep"):
    (folder / "slow.py").write_text(SLOW.replace("HOLD", repr(str(folder / "hold"))))
    text = 'policies = ["slow:Rule"]\nconfig.clusters = 2\nstop.max_slots = 3000\n'
    (folder / f"{name}.toml").write_text(f"{text}grid.snr_db = {snr}")


def numbers(folder):
    return [(p["config"], p["figures"]) for p in records.read(folder / "results.json")["points"]]


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def waiting_worker(folder):
    return psutil.Process(
        int(wait_for(lambda: list(folder.glob("waiting-*")))[0].name.split("-")[1])
    )


@pytest.fixture
def spawn(tmp_path):
    started = []

    def start(*command, cwd=tmp_path):
        started.append(subprocess.Popen([*map(str, command)], cwd=cwd))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def expected(bench, tmp_path):
    """The numbers from a single worker."""
    write_sweep(tmp_path, list(range(10)))
    bench("sweep", "sweep.toml", "--out", "single", "--workers", 1)
    (tmp_path / "hold").touch()
    return numbers(tmp_path / "single")


def test_a_killed_sweep_resumes_to_the_same_numbers(
    bench, bench_command, spawn, tmp_path, expected
):
    sweep = spawn(bench_command, "sweep", "sweep.toml", "--out", "out", "--workers", 2)
    worker = waiting_worker(tmp_path)
    sweep.kill()
    wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
    (tmp_path / "hold").unlink()
    stored = len(list(tmp_path.glob("out/points/*.json")))
    assert 0 < stored < 10
    assert (
        f"{stored} stored, {10 - stored} to run"
        in bench("sweep", "sweep.toml", "--out", "out").stdout
    )
    assert numbers(tmp_path / "out") == expected


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_numbers(
    bench_command, spawn, tmp_path, tmp_path_factory, expected
):
    dask, elsewhere = Path(sys.executable).with_name("dask"), tmp_path_factory.mktemp("cluster")
    local = (
        "--host",
        "127.0.0.1",
        "--dashboard-address",
        "127.0.0.1:0",
        "--no-dashboard",
        "--scheduler-file",
        "at.json",
    )
    spawn(dask, "scheduler", "--port", 0, *local, cwd=elsewhere)
    wait_for(
        lambda: (
            (elsewhere / "at.json").exists()
            and (elsewhere / "at.json").read_text().strip().endswith("}")
        )
    )
    address = json.loads((elsewhere / "at.json").read_text())["address"]
    for _ in range(2):
        spawn(dask, "worker", "--nthreads", 1, "--no-nanny", *local, cwd=elsewhere)
    sweep = spawn(bench_command, "sweep", "sweep.toml", "--out", "out", "--scheduler", address)
    worker = waiting_worker(tmp_path)
    assert not [
        c for c in psutil.Process(sweep.pid).net_connections() if c.status == psutil.CONN_LISTEN
    ]
    worker.kill()
    (tmp_path / "hold").unlink()
    assert sweep.wait(300) == 0
    assert numbers(tmp_path / "out") == expected


def test_two_sweeps_share_a_folder_and_a_wider_grid_runs_only_what_is_new(
    bench, bench_command, spawn, tmp_path
):
    write_sweep(tmp_path, [0, 1, 2], "a"), write_sweep(tmp_path, [1, 2, 3], "b")
    sweeps = [
        spawn(bench_command, "sweep", f"{name}.toml", "--out", "out", "--workers", 1)
        for name in "ab"
    ]
    assert [sweep.wait() for sweep in sweeps] == [0, 0]
    both = numbers(tmp_path / "out")
    assert len(both) == 6 and both[1:3] == both[3:5]
    write_sweep(tmp_path, [0, 1, 2, 3, 4], "a")
    next(tmp_path.glob("out/points/*.json")).write_text('{"form')
    assert "3 stored, 2 to run" in bench("sweep", "a.toml", "--out", "out").stdout
    (tmp_path / "slow.py").write_text((tmp_path / "slow.py").read_text() + "\n# edited")
    assert "0 stored, 3 to run" in bench("sweep", "b.toml", "--out", "out", "--workers", 1).stdout


def test_failing_points_are_reported_while_the_others_finish(bench, tmp_path):
    write_sweep(tmp_path, [21, 22, 0, 1])
    printed = bench("sweep", "sweep.toml", "--out", "out", "--workers", 1, status=1).stderr
    assert "RuntimeError: no good" in printed and "process died" in printed
    assert [config["snr_db"] for config, _ in numbers(tmp_path / "out")] == [0, 1]
    assert "RuntimeError: no good" in (tmp_path / "out/report.html").read_text()


def test_a_training_job_keeps_its_agent_for_a_longer_evaluation(bench, tmp_path):
    text = (
        "config.clusters = 2\nstop.max_slots = {}\n[[policies]]\ntrain = {{steps = 512, envs = 8}}"
    )
    stored = []
    for slots in (1000, 2000):
        (tmp_path / "train.toml").write_text(text.format(slots))
        bench("sweep", "train.toml", "--out", "out")
        (point,) = records.read(tmp_path / "out/results.json")["points"]
        assert point["slots"] >= slots
        stored.append((tmp_path / "out" / point["agent"]).read_bytes())
    assert stored[0] == stored[1]


def test_the_papers_experiments_agree_with_the_reference(bench, tmp_path):
    bench("paper", "--out", "out", "--slots", 20_000)
    points = records.read(tmp_path / "out/results.json")["points"]
    for row in reference.ROWS:
        place = {name: float(row[name]) for name in ("clusters", "csi_beta", "snr_db")}
        point = next(
            p
            for p in points
            if p["policy"].startswith(row["scheme"]) and place.items() <= p["config"].items()
        )
        reference.assert_matches(
            row, {name: records.estimate(point, name) for name in point["figures"]}
        )
    assert "MW-Max-Link & 5 & 4,500 & 4,800" in (tmp_path / "out/tables/complexity.tex").read_text()
