"""A training replaces only an earlier run, and a folder never mixes two."""

import json
import signal
import subprocess
import sys
import time

import psutil
import pytest
import safetensors.torch

import agents
from agents.loading import read
from agents.run_folder import METADATA_KEY
from relay_bench import policies
from relay_env.config_cache import own_code
from tests.agents.test_training import NETWORK, TINY, train
from tests.helpers import SAMPLES


@pytest.mark.parametrize("name", ["run.json", "learning_curve.png", "agent.safetensors"])
def test_not_even_overwrite_replaces_a_file_of_the_users(name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(ValueError, match=name):
        train(tmp_path, overwrite=True)
    assert (tmp_path / name).read_text() == "mine"


def test_overwrite_removes_the_earlier_seeds_and_nothing_else(tmp_path):
    for seed in (0, 1):
        train(tmp_path / f"seed-{seed}", seed=seed)
    (notes := tmp_path / "seed-1" / "tensorboard" / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="several seeds"):
        train(tmp_path, resume=True)
    train(tmp_path, seed=7, overwrite=True)
    (source,) = policies.runs_of(str(tmp_path), "MWMaxLink-v0")
    assert agents.load(source.file).record.seed == 7 and notes.read_text() == "mine"
    assert not (tmp_path / "seed-0").exists()


def test_an_interrupted_overwrite_leaves_no_old_run_to_resume(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    train(tmp_path)
    with pytest.raises(ValueError, match="idling is best"):  # bad input costs nothing
        train(tmp_path, config=NETWORK.replace(idle=True), overwrite=True)
    assert agents.load(tmp_path).record.finished
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("agents.training.Learner", interrupt)
        train(tmp_path, seed=1, overwrite=True)
    assert train(tmp_path, seed=1, resume=True).record.seed == 1


def test_a_setting_that_the_agent_does_not_read_is_refused(tmp_path):
    with pytest.raises(ValueError, match="batch_size has no effect on the team agent"):
        train(tmp_path, TINY.replace(agent="team"))


def test_an_open_interval_of_the_learning_curve_is_stored_as_json(tmp_path):
    agent = train(tmp_path, TINY.replace(steps=1), NETWORK.replace(snr_db=20))
    json.loads((tmp_path / "run.json").read_text(), parse_constant=pytest.fail)
    assert agents.load(tmp_path).record.curve == agent.record.curve
    assert agent.record.curve[0][2] == float("-inf")


@pytest.mark.parametrize(
    "fields",
    [
        {"mechanisms": ["stranger:Plain"]},
        {"mechanisms": "stranger:Plain", "Plain.size": 1},
        {"reward": "stranger:Plain"},
        {"channel_model": "stranger:Plain"},
    ],
    ids=str,
)
def test_loading_imports_a_module_that_the_file_names_only_on_trust(fields, tmp_path, monkeypatch):
    (tmp_path / "stranger.py").write_text("raise ZeroDivisionError('it ran')")
    monkeypatch.syspath_prepend(tmp_path)
    about, tensors = read(SAMPLES / "release-0.4/agents/value.safetensors")
    stored = json.loads(about.as_json()) | {"format": 4}
    stored["config"] |= fields
    file = tmp_path / "agent.safetensors"
    safetensors.torch.save_file(tensors, file, {METADATA_KEY: json.dumps(stored)})
    with pytest.raises(ValueError, match=r"names the module stranger.*trust=True"):
        agents.load(file)
    with pytest.raises(ZeroDivisionError):
        own_code(agents.load(file, trust=True).config)


@pytest.mark.long
def test_seeds_join_a_folder_only_of_their_own_method(bench):
    command = "train", "TWMaxLink-v0", "--steps", 2048, "--out", "run", "--seeds"
    bench(*command, 1)
    assert "holds 3 runs" in bench(*command, "4,5").stdout
    assert "one method" in bench(*command, "6,7", "--set", "snr_db=8", status=2).stderr
    assert "holds 2 runs" in bench(*command, "6,7", "--set", "snr_db=8", "--overwrite").stdout


@pytest.mark.long
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_training_of_seeds_that_is_stopped_leaves_nothing_running(how, tmp_path):
    command = [sys.executable, "-m", "relay_bench", "train", "OneWayMaxLink-v0", "--seeds", "2"]
    run = subprocess.Popen(
        [*command, "--out", tmp_path],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while run.poll() is None and not any(tmp_path.glob("seed-*/tensorboard")):
        time.sleep(0.05)
    children = psutil.Process(run.pid).children(recursive=True)
    run.send_signal(how)
    assert run.wait(60) != 0 and children
    alive = psutil.wait_procs(children, 20)[1]
    assert [each for each in alive if each.status() != psutil.STATUS_ZOMBIE] == []
