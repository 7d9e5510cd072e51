import csv
import json
import signal
import subprocess
import time

import pytest

import agents

OWN = """
def first(observation):
    return observation["action_mask"].argmax()

class Last:
    def __init__(self, config):
        self.last = 2 * config.links - 1
    def __call__(self, observation):
        return self.last - observation["action_mask"][::-1].argmax()
"""
SMALL = "--set", "clusters=2", "--set", "relays=3"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare MWMaxLink-v0 --set relays=0", "relays=0"),
        ("compare MWMaxLink-v0 --set snr=5", "did you mean 'snr_db'"),
        ("compare MWMaxLink-v0 --set snr_db=nan", "finite"),
        ("compare MWMaxLink-v0 --set snr_db", "FIELD=VALUE"),
        ("compare MWMaxLink-v1", "did you mean 'MWMaxLink-v0'"),
        ("compare MWMaxLink-v0 Gredy", "did you mean 'Greedy'"),
        ("compare MWMaxLink-v0 nowhere:rule", "cannot load 'nowhere:rule'"),
        ("compare MWMaxLink-v0 gone.zip", "gone.zip does not exist"),
        ("compare MWMaxLink-v0 Buffer-Aware@x", "parameter of Buffer-Aware"),
        ("compare MWMaxLink-v0 --slots 0", "slots must be"),
        ("train MWMaxLink-v0 --out run --set step=5", "did you mean 'steps'"),
        ("train MWMaxLink-v0 --out run --set buffer_size=1", "buffer_size=1"),
        ("sweep gone.toml --out out", "gone.toml"),
        ("report .", "holds no sweep"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(bench, tmp_path, arguments, message):
    (line,) = bench(*arguments.split(), status=2).stderr.splitlines()
    assert line.startswith("error: ") and message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_compare_ranks_users_own_code_between_the_references(bench, tmp_path):
    (tmp_path / "mine.py").write_text(OWN)
    names = "mine:first", "mine.py:Last", "twmaxmin", "Buffer-Aware@0.5", "shipped"
    printed = bench(
        "compare",
        "MWMaxLinkDelay-v0",
        *names,
        *SMALL,
        "--slots",
        3000,
        "--warmup",
        150,
        "--out",
        "out",
    ).stdout
    assert (
        "All on MWMaxLinkDelay-v0, clusters=2, relays=3" in printed
        and "TW-Max-Min (blind broadcast)" in printed
    )
    rows = {
        row["policy"]: row
        for row in csv.DictReader((tmp_path / "out/comparison.csv").read_text().splitlines())
    }
    assert (float(rows["MW-Max-Link"]["gap_closed"]), float(rows["Optimal"]["gap_closed"])) == (
        0,
        1,
    )
    assert float(rows["mine:first"]["reward_difference_high"]) < 0
    assert len(json.loads((tmp_path / "out/comparison.json").read_text())["points"]) == 8
    assert (tmp_path / "out/ber_delay.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.long
def test_training_survives_an_interrupt_or_a_kill(bench, bench_command, tmp_path, stop):
    settings = "--steps", "1536", "--set", "envs=8", "--set", "rollouts_per_checkpoint=2"
    arguments = "train", "MWMaxLink-v0", "--out", "run", *SMALL, *settings
    listen = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    process = subprocess.Popen([bench_command, *arguments], cwd=tmp_path, preexec_fn=listen)
    while not (tmp_path / "run/agent.safetensors").exists() and process.poll() is None:
        time.sleep(0.01)
    process.send_signal(stop)
    assert process.wait() == (130 if stop == signal.SIGINT else -stop)
    assert not agents.load(tmp_path / "run").record.finished
    bench(*arguments, "--resume")
    assert agents.load(tmp_path / "run").record.finished
    assert (tmp_path / "run/learning_curve.png").exists()


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
@pytest.mark.long
def test_no_output_fails_on_its_encoding(bench, tmp_path, monkeypatch, encoding):
    (tmp_path / "λ−.py").write_text(OWN)
    monkeypatch.setenv("PYTHONIOENCODING", encoding)
    done = bench("compare", "TWMaxLink-v0", "λ−.py:first", "--slots", 1000, encoding=encoding)
    assert r"\u03bb-.py:first" in done.stdout


def test_a_policy_that_exits_is_an_error(bench, tmp_path):
    (tmp_path / "mine.py").write_text("raise SystemExit")
    assert "sys.exit" in bench("compare", "TWMaxLink-v0", "mine.py:rule", status=2).stderr


@pytest.mark.long
def test_the_leaderboard_takes_users_policies_and_draws_them(bench, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(OWN)
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    options = "--id", "TWMaxLink-v0", "--slots", 20_000, "--out", "out"
    printed = bench("leaderboard", "mine.py:first", *options, encoding="cp1252").stdout
    assert "The optimum" in printed and "Best tuned baseline: Backpressure" in printed
    rows = csv.DictReader((tmp_path / "out/leaderboard.csv").read_text().splitlines())
    closed = {row["policy"]: float(row["gap_closed"] or "nan") for row in rows}
    assert closed["mine.py:first"] < 0 and closed["Shipped agent"] > 0.95
    assert (tmp_path / "out/leaderboard.png").read_bytes().startswith(b"\x89PNG")
