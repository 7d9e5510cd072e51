"""A command destroys no file of the user's, and never shows an outdated or a partial result."""

import csv
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import relay_bench
from relay_bench.commands import gains
from relay_bench.figures import report
from relay_bench.output import Output
from relay_bench.sweeps import sweep_file, sweeping
from tests.helpers import SAMPLES

SWEEP = """
policies = ["{}"]
config = {{ clusters = 2, relays = 3 }}
grid.snr_db = [0, 2]
stop.max_slots = 2000
warmup = 100
"""


def sweep(folder, policy="MW-Max-Link", out="out", name="s.toml", more=""):
    (file := folder / name).parent.mkdir(exist_ok=True)
    file.write_text(SWEEP.format(policy) + more)
    assert sweeping.run([sweep_file.read(file)], folder / out, 1) == 0
    with open(folder / out / "results.csv", encoding="utf-8") as results:
        return [float(row["ber"]) for row in csv.DictReader(results)]


NAMES = st.sampled_from(["a.csv", "b.csv", "figures/c.png"])
STEPS = st.one_of(
    st.tuples(NAMES, st.binary(min_size=2)), st.dictionaries(NAMES, st.binary(max_size=1))
)


@given(st.lists(STEPS, max_size=8))
def test_whatever_the_order_of_edits_and_runs_the_users_content_stays(tmp_path_factory, steps):
    folder, users = tmp_path_factory.mktemp("out"), {}
    (folder / "figures").mkdir()
    for step in steps:
        if isinstance(step, tuple):
            (folder / step[0]).write_bytes(step[1])
            users[step[0]] = step[1]
        elif users.keys() & step.keys():
            with pytest.raises(ValueError, match="would be replaced"):
                Output(folder, "test").write(step)
        else:
            Output(folder, "test").write(step)
            found = {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*.[cp]*")}
            assert found == users | step
        assert all((folder / name).read_bytes() == content for name, content in users.items())


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("sweep s.toml", "results.csv"),
        ("sweep s.toml", "figures/s_ber_vs_snr_db.pdf"),
        ("sweep s.toml", "sweeps/s.json"),
        ("compare", "comparison.csv"),
        ("leaderboard", "leaderboard.md"),
        ("explain Greedy", "episode.gif"),
    ],
)
def test_a_users_file_is_refused_before_any_work(bench, tmp_path, command, name):
    (tmp_path / "s.toml").write_text(SWEEP.format("Greedy"))
    (mine := tmp_path / "out" / name).parent.mkdir(parents=True)
    mine.write_text("mine")
    assert name in bench(*command.split(), "--out", "out", status=2).stderr
    assert mine.read_text() == "mine" and not (tmp_path / "out/points").exists()


def test_a_folder_without_a_record_keeps_all_that_it_held(tmp_path):
    folder = shutil.copytree(SAMPLES / "release-0.4/sweep", tmp_path / "sweep")
    (folder / "results.csv").write_text("edited")
    report.write(folder), report.write(folder)
    assert [path.read_text() for path in folder.glob("earlier-report-*/results.csv")] == ["edited"]


@pytest.mark.parametrize(
    "harm", [lambda path: path.write_text('{"form'), lambda path: path.unlink()]
)
def test_nothing_is_redrawn_without_a_point_that_was_finished(tmp_path, harm):
    report.write(folder := shutil.copytree(SAMPLES / "release-0.4/sweep", tmp_path / "sweep"))
    whole = (folder / "results.csv").read_bytes()
    harm(next(folder.glob("points/*.json")))
    for read in (
        report.write,
        lambda folder: relay_bench.plot(folder, "Underlay.cap_db", "outage"),
    ):
        with pytest.raises(ValueError, match=r"damaged or missing.*run the sweep cap again"):
            read(folder)
    assert (folder / "results.csv").read_bytes() == whole


@pytest.mark.long
def test_two_sweep_files_of_one_name_cannot_replace_each_other(tmp_path):
    sweep(tmp_path, name="one/s.toml")
    with pytest.raises(ValueError, match=r"from \.\./one/s\.toml"):
        sweep(tmp_path, "Greedy", name="two/s.toml")
    shutil.rmtree(tmp_path / "one")  # the file has moved
    assert len(sweep(tmp_path, name="two/s.toml")) == 2


@pytest.mark.long
def test_two_policies_of_one_label_stay_two_curves(tmp_path):
    for name, policy in (("a", "Greedy"), ("b", "MW-Max-Link")):
        text = SWEEP.replace('"{}"', f'{{{{ name = "{policy}", label = "Proposed" }}}}').format()
        (file := tmp_path / f"{name}.toml").write_text(text)
        sweeping.run([sweep_file.read(file)], tmp_path / "out", 1)
    table = gains.table(tmp_path / "out", "ber", 0.08)
    assert "Proposed (of a)" in table and "Proposed (of b)" in table


POLICY = """
import pathlib, numpy as np
def policy(o):
    return np.where(o["action_mask"], WEIGHT * o["distance"], -np.inf).argmax()
WEIGHT = np.load(pathlib.Path(__file__).with_name("weight.npy"))
"""
MECHANISM = """
import pathlib, numpy as np, relay_env
class Loss(relay_env.Mechanism):
    def gain(self, network):
        return relay_env.Gain(path=2 ** float(WEIGHT))
WEIGHT = np.load(pathlib.Path(__file__).with_name("weight.npy"))
"""


@pytest.mark.long
@pytest.mark.parametrize("policy", ["mine.py:policy", "Max-Link"])
def test_a_point_is_reused_only_while_the_users_code_plays_the_same(tmp_path, bench, policy):
    (tmp_path / "mine.py").write_text(POLICY), (tmp_path / "lossy.py").write_text(MECHANISM)
    if policy == "Max-Link":
        policy = 'Max-Link"]\nconfig.mechanisms = "lossy:Loss"\n#["'
    text = SWEEP.replace("config = {{ clusters = 2, relays = 3 }}", "config.relays = 3")

    def run(weight, out):
        np.save(tmp_path / "weight.npy", weight)
        (tmp_path / "s.toml").write_text(text.format(policy))
        printed = bench("sweep", "s.toml", "--out", out, "--workers", 1).stdout
        return (tmp_path / out / "results.csv").read_text(), printed

    first, _ = run(-1.0, "out")
    assert "2 stored, 0 to run" in run(-1.0, "out")[1]
    assert first != run(1.0, "out")[0] == run(1.0, "fresh")[0]
