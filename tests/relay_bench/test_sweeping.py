import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import distributed
import numpy as np
import psutil
import pytest

from relay_bench import records
from relay_bench.commands import paper
from relay_bench.sweeps import sweep_file, sweeping
from tests import reference
from tests.relay_env.channels.test_trace import arrays

# While the file `hold` exists, the policy waits at 6 dB: tests can act half-way without a race.
SLOW = """
import os, pathlib, signal, sys, time, baselines

class Rule(baselines.MWMaxLink):
    def __init__(self, config):
        if config.snr_db == 24:
            os.killpg(0, signal.SIGKILL)
        super().__init__(config)

    def scores(self, observation):
        hold = pathlib.Path(HOLD)
        while self.config.snr_db == 6 and hold.exists():
            hold.with_name(f"waiting-{os.getpid()}").touch()
            time.sleep(0.02)
        if self.config.snr_db == 21:
            raise RuntimeError("no good")
        if self.config.snr_db == 22:
            os._exit(3)
        if self.config.snr_db == 23:
            sys.exit()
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

    def start(*command, cwd=tmp_path, **options):
        started.append(subprocess.Popen([*map(str, command)], cwd=cwd, **options))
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


@pytest.mark.long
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


class Cluster:
    """A real scheduler on 127.0.0.1."""

    def __init__(self, spawn, folder):
        self.spawn, self.folder = spawn, folder
        self.scheduler = self.start("scheduler", "--port", 0)
        file = folder / "at.json"
        wait_for(lambda: file.exists() and file.read_text().strip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def start(self, *arguments, package=None):
        """`package` is the text of packages that take the place of ours."""
        home = Path(tempfile.mkdtemp(dir=self.folder))
        for name in ("relay_env", "relay_bench") if package else ():
            (home / name).mkdir()
            (home / name / "__init__.py").write_text(package)
            (home / name / "sweeps").mkdir()
            (home / name / "sweeps" / "jobs.py").write_text("def code_digest(): return 'older'")
        local = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"
        command = Path(sys.executable).with_name("dask"), *arguments, *local
        path = os.pathsep.join([str(home), os.environ.get("PYTHONPATH", "")])
        options = {"cwd": home, "env": os.environ | {"PYTHONPATH": path}}
        return self.spawn(*command, "--scheduler-file", self.folder / "at.json", **options)

    def worker(self, package=None):
        return self.start("worker", "--nthreads", 1, "--no-nanny", package=package)


@pytest.fixture
def cluster(spawn, tmp_path_factory):
    return Cluster(spawn, tmp_path_factory.mktemp("cluster"))


@pytest.mark.long
def test_a_cluster_that_loses_a_worker_and_then_its_scheduler_keeps_the_same_numbers(
    bench, bench_command, spawn, tmp_path, cluster, expected
):
    cluster.worker(), cluster.worker()
    command = bench_command, "sweep", "sweep.toml", "--out", "out", "--scheduler", cluster.address
    sweep = spawn(*command, stderr=subprocess.PIPE, text=True)
    child = waiting_worker(tmp_path)
    connections = psutil.Process(sweep.pid).net_connections()
    assert not [c for c in connections if c.status == psutil.CONN_LISTEN]
    wait_for(lambda: len(list(tmp_path.glob("out/points/*.json"))) == 9)
    child.parent().kill()
    wait_for(lambda: len(list(tmp_path.glob("waiting-*"))) == 2)  # the other worker has it now
    cluster.scheduler.kill()
    lines = sweep.communicate(timeout=100)[1].splitlines()
    (line,) = (line for line in lines if not line.startswith(("waiting for", "points: ")))
    assert sweep.returncode == 1 and "lost the Dask scheduler" in line and "9 finished" in line
    (tmp_path / "hold").unlink()
    assert "9 stored, 1 to run" in bench("sweep", "sweep.toml", "--out", "out").stdout
    assert numbers(tmp_path / "out") == expected


@pytest.mark.long
def test_unfit_workers_get_no_work_and_a_deadly_point_fails_alone(bench, tmp_path, cluster):
    write_sweep(tmp_path, [22, 0, 23, 24, 1])
    trace = arrays(5000, n=10)
    np.savez(tmp_path / "t.npz", **{name: h.astype(np.complex64) for name, h in trace.items()})
    with (tmp_path / "sweep.toml").open("a") as file:
        file.write('\nconfig.trace = "t.npz"\nconfig.trace_train_share = 0.2')
    cluster.worker("raise ImportError('absent')"), cluster.worker("# another version")
    command = "sweep", "sweep.toml", "--out", "out", "--scheduler", cluster.address
    assert "no worker has this version" in bench(*command, status=1).stderr

    cluster.worker()
    with distributed.Client(cluster.address, set_as_default=False) as client:
        client.wait_for_workers(3)
        done = bench(*command, status=1)
    assert "cannot import relay-env" in done.stderr and "another version" in done.stderr
    assert done.stderr.count("failed: slow:Rule") == 3 and "2 done, 3 failed" in done.stdout
    assert [config["snr_db"] for config, _ in numbers(tmp_path / "out")] == [0, 1]


@pytest.mark.long
def test_a_trace_travels_once_to_a_worker(tmp_path, cluster, monkeypatch):
    np.savez(tmp_path / "t.npz", **arrays(2000))
    text = 'policies = ["Random"]\nstop.max_slots = 32\ngrid.snr_db = [0, 1, 2, 3]\n'
    (tmp_path / "s.toml").write_text(text + 'config = {clusters = 2, relays = 3, trace = "t.npz"}')
    sent, submit = [], distributed.Client.submit

    def counted(client, *arguments, **options):
        sent.append(len(pickle.dumps(arguments)))
        return submit(client, *arguments, **options)

    monkeypatch.setattr(distributed.Client, "submit", counted)
    cluster.worker()
    plan = sweep_file.read(tmp_path / "s.toml")
    assert sweeping.run([plan], tmp_path / "out", scheduler=cluster.address) == 0
    assert 1 <= sum(sent) / (tmp_path / "t.npz").stat().st_size < 1.1


@pytest.mark.long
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


@pytest.mark.long
def test_failing_points_are_reported_while_the_others_finish(bench, tmp_path):
    write_sweep(tmp_path, [21, 22, 23, 0, 1])
    printed = bench("sweep", "sweep.toml", "--out", "out", "--workers", 1, status=1).stderr
    assert "RuntimeError: no good" in printed and "process died" in printed
    assert "{'snr_db': 23.0}, seed 0: SystemExit" in printed
    assert [config["snr_db"] for config, _ in numbers(tmp_path / "out")] == [0, 1]
    assert "RuntimeError: no good" in (tmp_path / "out/report.html").read_text()


@pytest.mark.long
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


@pytest.mark.long
def test_the_papers_experiments_agree_with_the_reference(bench, tmp_path):
    parts = "--part", "ber", "--part", "rate", "--part", "complexity"
    bench("paper", "--out", "out", "--slots", 20_000, *parts)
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


def test_the_papers_parts_go_by_name_and_its_diversity_comes_from_rare_events():
    (plan,) = paper.plans(1000, 0, ["diversity"])
    assert {entry.job.rare_events for entry in plan.entries} == {True}
    with pytest.raises(ValueError, match="did you mean 'diversity'"):
        paper.plans(1000, 0, ["diversty"])


@pytest.mark.long
def test_an_adaptive_cluster_is_asked_for_workers(bench, tmp_path):
    from distributed import LocalCluster

    (tmp_path / "s.toml").write_text('policies = ["MW-Max-Link"]\nstop.max_slots = 2000')
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **local) as cluster:
        cluster.adapt(minimum=0, maximum=1)
        bench("sweep", "s.toml", "--out", "out", "--scheduler", cluster.scheduler_address)
    assert "MW-Max-Link" in (tmp_path / "out/results.csv").read_text()


@pytest.mark.long
def test_a_point_is_never_stored_under_the_key_of_other_code(tmp_path, capsys):
    """The policy edits its own file as it is built, and so while the first point runs."""
    code = """
import pathlib
from baselines import Scheduler
class Rule(Scheduler):
    def __init__(self, config):
        super().__init__(config)
        file = pathlib.Path(__file__)
        if file.with_name("edit").exists():
            file.write_text(file.read_text().replace("return " + "1", "return -1"))
    def scores(self, observation):
        return 1 * observation["distance"]
"""
    (tmp_path / "mine.py").write_text(code), (tmp_path / "edit").touch()
    (file := tmp_path / "s.toml").write_text(
        'policies = ["mine.py:Rule"]\ngrid.snr_db = [4, 5]\nstop.max_slots = 4000\nplots = []'
    )
    assert sweeping.run([sweep_file.read(file)], tmp_path / "out", 1) == 1
    assert capsys.readouterr().err.count("changed while the sweep ran") == 2
    (tmp_path / "mine.py").write_text(code), (tmp_path / "edit").unlink()
    assert sweeping.run([sweep_file.read(file)], tmp_path / "out", 1) == 0
    points = json.loads((tmp_path / "out/results.json").read_text())["points"]
    assert all(point["figures"]["ber"]["mean"] < 0.02 for point in points)


@pytest.mark.parametrize("field", ["mechanisms", "reward", "channel_model"])
def test_a_file_name_in_place_of_a_module_is_refused_with_the_form_to_use(field, tmp_path):
    (tmp_path / "toll.py").write_text("class Toll: ...")
    (file := tmp_path / "s.toml").write_text(
        f'policies = ["MW-Max-Link"]\nconfig.{field} = "toll.py:Toll"'
    )
    with pytest.raises(ValueError, match="module:name"):
        sweeping.run([sweep_file.read(file)], tmp_path / "out", 1)


@pytest.mark.long
def test_the_benchmark_runs_on_a_cluster(bench, tmp_path, cluster):
    cluster.worker()
    code = "import baselines\ndef train(task, seed): return baselines.published(task)"
    (tmp_path / "learner.py").write_text(code)
    done = bench("benchmark", "learner.py:train", "--quick", "--scheduler", cluster.address)
    assert "failed" not in done.stdout and (tmp_path / "runs/benchmark/quick.tex").exists()
