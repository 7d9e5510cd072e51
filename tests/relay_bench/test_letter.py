"""What a letter needs: the cost of a decision, and a sweep's tables and files."""

import csv
import hashlib
import json
import time

import numpy as np
import pytest
import scipy.io
import torch

import baselines
from agents.counting import size_of
from relay_bench.commands import cost, gains
from relay_bench.decisions import Decisions
from relay_bench.figures.curves import plot
from relay_bench.sweeps import sweep_file, sweeping
from relay_env import Config

SMALL = Config(clusters=2, relays=3)
POLICY = """
import torch

class Policy:
    thread_safe = True

    def __init__(self, config):
        self.layer, self.unused = torch.nn.Linear(32, 2), torch.nn.Linear(9, 9)

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        links = torch.as_tensor(observation["csi_ma"]).unflatten(1, (-1, 32))
        scores = self.layer(links).mT.flatten(1).detach().numpy()
        return (scores + 1e3 * observation["action_mask"]).argmax(1), state
"""


@pytest.mark.parametrize(
    ("policy", "computed"),
    [
        (baselines.MWMaxLink, ["distance"]),
        (baselines.Greedy, ["distance", "link_reward"]),
        (lambda _: lambda seen: (seen["distance"] * seen["action_mask"]).argmax(), ["distance"]),
        (lambda _: lambda seen: {**seen}["action_mask"].argmax(), ["distance"]),
        (lambda _: lambda seen: int(seen["csi_ma"][0] > 9) + seen["action_mask"].argmax(), []),
    ],
)
def test_a_decision_is_charged_for_what_the_policy_reads(policy, computed, monkeypatch):
    decisions, clock = Decisions(policy(SMALL), SMALL, 1), [0]
    observe = decisions._simulator.observe

    def slowly(new_channels=False):
        clock[0] += 1
        return observe(new_channels)

    monkeypatch.setattr(decisions._simulator, "observe", slowly)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    assert (decisions.computed, decisions.seconds()) == (computed, len(computed) > 0)


def test_torch_counts_what_a_decision_uses():
    layers = torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.ReLU(), torch.nn.Linear(5, 1))
    assert size_of(lambda: layers(torch.ones(7, 3))) == (20 + 6, 2 * 7 * (15 + 5))


def test_the_cost_has_the_papers_counts_and_a_torch_policys(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(POLICY)
    names = [f"{tmp_path}/mine.py:Policy"]
    cost.run("MWMaxLink-v0", {"clusters": 2, "relays": "3,2"}, names, tmp_path / "out", False)
    paper, mine, _, larger = json.loads((tmp_path / "out/cost.json").read_text())["rows"]
    assert paper["multiplications"] == 2 * 2 * 2 * (2 * 4 + 40)  # Z·N·M·(2·X(M) + X(2M))
    assert (mine["parameters"], mine["flops"], larger["flops"]) == (66, 4 * 128, 6 * 128)
    assert "FLOPs" in capsys.readouterr().out and (tmp_path / "out/cost_batch.pdf").exists()
    with pytest.raises(ValueError, match="relays or for clusters"):
        cost.run("MWMaxLink-v0", {"clusters": [1, 2], "relays": [2, 3]}, [], None, False)


SWEEP = """
policies = ["MW-Max-Link", { name = "mine.py:Same", label = "Mine & 50%" }]
config = { clusters = 2, relays = 3, packet_symbols = 4 }
grid = { snr_db = [-2, 8], antenna_correlation = [0, 0.7] }
stop.max_slots = 4000
plots = [{ y = "ber" }, { y = "diversity" }]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    home = tmp_path_factory.mktemp("letter")
    (home / "weights.pt").write_bytes(b"abc")
    loads = f"open({str(home / 'weights.pt')!r}).close()"
    (home / "mine.py").write_text(f"from baselines import MWMaxLink as Same\n{loads}")
    (home / "ber.toml").write_text(SWEEP)
    assert sweeping.run([sweep_file.read(home / "ber.toml")], home / "out", 1) == 0
    return home / "out"


def rows_of(folder):
    return list(csv.DictReader((folder / "results.csv").read_text(encoding="utf-8").splitlines()))


def test_the_mat_file_has_the_columns_of_the_csv(folder):
    rows, mat = rows_of(folder), scipy.io.loadmat(folder / "results.mat", squeeze_me=True)
    assert [*mat["policy"]] == [row["policy"] for row in rows]
    for name in ("ber", "ber_high", "snr_db", "antenna_correlation", "diversity"):
        assert [*mat[name]] == [float(row[name]) for row in rows]
    assert np.isnan(mat["latency"]).all()


def test_the_diversity_order_is_the_slope_of_the_bound(folder):
    low, _, high, *_ = rows_of(folder)
    slope = np.log10(float(low["ber_bound"]) / float(high["ber_bound"]))
    assert float(low["diversity"]) == float(high["diversity"]) == pytest.approx(slope)


def test_a_table_has_the_swept_field_down_the_side_and_the_policies_across(folder):
    lines = (folder / "tables/ber_ber_vs_snr_db.tex").read_text(encoding="utf-8").splitlines()
    header, *rows = (line.split(" & ") for line in lines if line.endswith(r"\\"))
    assert [row[0].strip() for row in rows] == ["-2", "8"] and len(header) == len(rows[0]) == 5
    assert header[0].strip() == "SNR (dB)" and header[3].startswith(r"Mine \& 50\%")


def test_the_folder_holds_what_repeats_the_sweep(folder):
    about = json.loads((folder / "inputs/ber.json").read_text())
    assert about["files"] == [
        {
            "policy": "Mine & 50%",
            "file": name,
            "sha256": hashlib.sha256((folder.parent / name).read_bytes()).hexdigest(),
        }
        for name in ("mine.py", "weights.pt")
    ]
    assert (
        f"numpy {np.__version__}" in about["versions"]
        and (folder / "inputs/ber.toml").read_text() == SWEEP
    )


def test_a_gain_is_over_the_reference_on_the_same_network(folder):
    for over in (None, "MW-Max-Link"):
        lines = gains.table(folder, "ber", 0.1, over).splitlines()
        mine = [line.split() for line in lines if line.startswith("Mine")]
        assert [line[-3] for line in mine] == ["0", "0"] and mine[0][-6] != mine[1][-6]


def test_no_curve_hides_another(folder):
    lines = [line for line in plot(folder).lines if line.get_marker() in tuple("os^D")]
    below, _, above, _ = lines
    assert below.get_markersize() > above.get_markersize() + 2
    assert below.get_linewidth() > above.get_linewidth()
