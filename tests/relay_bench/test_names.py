"""Tables, captions, legends and CSV files name what was run, and show what was not delivered."""

import csv
import shutil

import pytest

import baselines
import relay_bench
from relay_bench.figures import report
from relay_bench.policies import baseline_for
from relay_bench.sweeps import sweep_file, sweeping
from relay_env import SCENARIOS, Config, compare, evaluate, scenario
from relay_env.scenarios import network_name
from tests.helpers import SAMPLES

pytestmark = pytest.mark.filterwarnings("ignore:the intervals")
RUN = {"slots": 2000, "replicas": 8}


@pytest.mark.parametrize(
    ("env_id", "fields", "system"),
    [
        ("OneWayDirect-v0", {"direct_gain_db": None}, "Direct"),
        ("OneWayUnderlay-v0", {"mechanisms": ()}, "Underlay"),
        ("OneWaySecrecy-v0", {"mechanisms": "Underlay"}, "Secrecy"),
        ("OneWayOnTime-v0", {"deadline": None, "late": "drop"}, "OnTime"),
        ("OneWayDistributed-v0", {"relays": 3}, "Distributed"),
        ("MWMaxLinkOverheard-v0", {"pilots": "all"}, "Overheard"),
        ("MWMaxLinkDeadline-v0", {"deadline": None}, "Deadline"),
    ],
)
def test_a_network_is_not_named_after_a_system_that_it_lacks(env_id, fields, system):
    assert network_name(scenario(env_id)) == env_id
    assert system not in network_name(scenario(env_id).replace(**fields))


def test_networks_that_differ_late_in_a_long_field_have_two_names():
    gains = [[[0.0] * 10] * 4 + [[last] * 10] for last in (1.0, 2.0)]
    assert len({network_name(Config(link_gain_db=each)) for each in gains}) == 2


def test_a_swept_field_of_a_mechanism_has_a_column_and_is_in_no_caption(tmp_path):
    text = (SAMPLES / "release-0.4/cap.toml").read_text() + 'config.mechanisms = "Eavesdropper"'
    (tmp_path / "cap.toml").write_text(text)
    (caption,) = {entry.network for entry in sweep_file.read(tmp_path / "cap.toml").entries}
    assert caption == "OneWayUnderlay-v0, mechanisms=Underlay + Eavesdropper"
    report.write(folder := shutil.copytree(SAMPLES / "release-0.4/sweep", tmp_path / "sweep"))
    with open(folder / "results.csv", encoding="utf-8") as file:
        assert [float(row["Underlay.cap_db"]) for row in csv.DictReader(file)] == [-6, 0] * 3


def test_a_legend_names_every_curve_in_full_or_the_plot_is_refused():
    def curves(count):
        return {
            f"{'long ' * 30 * (n == 0)}curve {n}": {0: 1 / (n + 1), 5: 0.1} for n in range(count)
        }

    (legend,) = relay_bench.plot(curves(50)).figure.legends
    assert [" ".join(text.get_text().split()) for text in legend.get_texts()] == [*curves(50)]
    with pytest.raises(ValueError, match="101 curves"):
        relay_bench.plot(curves(101))


@pytest.mark.filterwarnings("ignore:.*actions were masked")
@pytest.mark.parametrize(
    ("fields", "policy", "column"),
    [
        ({"deadline": 3}, None, "drop_rate"),
        ({"target_rate": 2}, None, "outage"),
        ({}, lambda _: 0, "invalid_share"),
        ({"idle": True}, lambda _: 12, "throughput"),
    ],
)
def test_a_table_shows_what_flatters_a_ber(fields, policy, column):
    config = Config(clusters=2, relays=3, **fields)
    header = str(compare({"mine": policy or baselines.MWMaxLink(config)}, config, **RUN)).split(
        "\n"
    )[0]
    assert "ber" in header and column in header


def test_tables_label_tw_max_min_where_it_broadcasts_blind():
    with pytest.warns(UserWarning, match="TWMaxMin-v0"):
        table = compare({"Max-Min": baselines.TWMaxMin(Config())}, Config(), **RUN)
    assert "Max-Min (blind broadcast)" in str(table) and "blind" in str(table["Max-Min"])
    assert not evaluate(baselines.TWMaxMin("TWMaxMin-v0"), "TWMaxMin-v0", **RUN).caveat


@pytest.mark.long
def test_a_sweeps_table_shows_drops_and_a_blind_broadcast(tmp_path):
    text = 'policies = ["TW-Max-Min", "MW-Max-Link"]\ngrid.deadline = [3]\nstop.max_slots = 2000'
    (tmp_path / "s.toml").write_text(text)
    sweeping.run([sweep_file.read(tmp_path / "s.toml")], tmp_path, 1)
    table = (tmp_path / "tables/s.tex").read_text()
    assert "TW-Max-Min (blind broadcast)" in table and r"drop\_rate" in table


@pytest.mark.long
def test_compare_measures_the_published_schemes_where_nothing_can_be_tuned(bench):
    printed = bench("compare", "MWMaxLink-v0", "--set", "deadline=4", "--slots", 2000).stdout
    assert "MW-Max-Link" in printed and "drop_rate" in printed and "Best-Rule" not in printed


@pytest.mark.long
@pytest.mark.parametrize("env_id", SCENARIOS)
def test_every_command_runs_on_every_id(bench, tmp_path, env_id):
    scheme, brief = baseline_for(scenario(env_id)), ("--slots", 2000)
    has_two_hops = scenario(env_id).has_joint_actions
    bench("train", env_id, "--steps", 2048, "--out", "run")
    printed = bench(
        "compare", env_id, "rules", "run", *brief, "--warmup", 100, "--out", "out"
    ).stdout
    assert f"All on {env_id}:" in printed and scheme in printed
    printed = bench("leaderboard", "--id", env_id, *brief, "--warmup", 100, "--out", "out").stdout
    assert ("Optimal-Timers" if "Distributed" in env_id else scheme) in printed
    if not has_two_hops:
        assert env_id in bench("explain", "shipped", "--id", env_id, *brief, "--out", "out").stdout
    snr = scenario(env_id).snr_db
    (tmp_path / "s.toml").write_text(
        f'id = "{env_id}"\npolicies = ["{scheme}", "run"]\ngrid.snr_db = [{snr - 3}, {snr + 3}]\n'
        'stop.max_slots = 2000\nwarmup = 100\nplots = [{ y = "sum_rate" }]'
    )
    bench("sweep", "s.toml", "--out", "out", "--workers", 1)
    bench("report", "out")
    with open(tmp_path / "out/results.csv", encoding="utf-8") as file:
        rates = [float(row["sum_rate"]) for row in csv.DictReader(file) if row["policy"] == scheme]
    assert env_id in bench("gain", "out", "--figure", "sum_rate", "--target", sum(rates) / 2).stdout
