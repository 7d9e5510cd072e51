"""From several training seeds to figures, gains and explanations."""

import contextlib
import csv
import shutil

import numpy as np
import pytest
from PIL import Image
from stable_baselines3 import PPO

import agents
import relay_bench
from baselines import MaxWeight, MWMaxLink, Optimal, analysis
from relay_bench import ceilings
from relay_bench.commands import comparison, explanation, gains, leaderboard, training
from relay_bench.figures import behaviour, report
from relay_bench.sweeps import sweep_file, sweeping
from relay_bench.sweeps.store import Store
from relay_env import CompactEnv, Comparison, Estimate, compare, scenario
from tests.helpers import ROOT, SAMPLES, expects

pytestmark = pytest.mark.filterwarnings("ignore:the intervals of")
SWEEP = """
id = "OneWayMaxLink-v0"
seeds = [0, 1, 2]
warmup = 1000
stop.max_slots = 20_000
grid.snr_db = [0, 4, 8]
policies = [
    "Max-Link",
    "Ceiling",
    { label = "$chain$", formula = "baselines.analysis:max_link_chain", figure = "outage" },
    { label = "PPO", train = { agent = "ppo", steps = 64, rollout = 64, epochs = 1 } },
]
[[plots]]
y = "outage"
ylabel = "$P$"
order = ["PPO", "max-link", "$chain$"]
"""


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    (file := (folder := tmp_path_factory.mktemp("swept")) / "s.toml").write_text(SWEEP)
    assert sweeping.run([sweep_file.read(file)], folder, 1) == 0
    return folder


@expects("hardly depends on the link")
@pytest.mark.long
def test_a_sweep_draws_seeds_as_a_band_and_ceilings_and_formulas_as_curves(swept):
    axes = relay_bench.plot(swept, y="outage", ylim=(1e-3, 1), xlabel="$x$", legend="lower left")
    labels = [text.get_text() for text in axes.get_legend().get_texts()]
    assert labels[:4] == ["Max-Link", "Ceiling", r"\$chain\$", "PPO"]
    assert (axes.get_ylim(), axes.get_yscale(), axes.get_xlabel()) == ((1e-3, 1), "log", r"\$x\$")
    rule, best, chain, _ = (
        line.get_ydata() for line in axes.lines if line.get_linestyle() != "None"
    )
    exact = [
        analysis.max_link_chain(scenario("OneWayMaxLink-v0", snr_db=s)).outage for s in (0, 4, 8)
    ]
    np.testing.assert_allclose(chain, exact)
    np.testing.assert_allclose(rule, exact, 0.15)
    assert (np.array(best) < rule).all()
    assert sum("Poly" in type(drawn).__name__ for drawn in axes.collections) == 1
    (sweep,) = (store := Store(swept)).sweeps()
    assert {point["warmup"] for point in store.points(sweep)} == {0, 1000}
    assert sweep["plots"][0]["look"] == {"ylabel": "$P$", "order": ["PPO", "Max-Link", "$chain$"]}


@pytest.mark.long
def test_the_gain_of_a_rule_over_its_own_closed_form_is_nil(swept):
    row = gains.table(swept, "outage", 0.2, "$chain$").splitlines()[1].split()
    assert row[0] == "Max-Link" and abs(float(row[4])) < 2 * float(row[6]) < 0.2
    with pytest.raises(ValueError, match="outside the curve"):
        gains.table(swept, "outage", 1e-9)


def test_results_stored_in_format_3_open_whole(tmp_path):
    report.write(copy := shutil.copytree(SAMPLES / "results-v3", tmp_path / "results"))
    rows = {
        row["policy"]: row
        for row in csv.DictReader((copy / "results.csv").read_text().splitlines())
    }
    assert float(rows["Ceiling"]["latency"]) < float(rows["MaxWeight"]["latency_high"])
    assert 0 < float(rows["battery"]["empty_share"]) < 1


@pytest.mark.long
def test_a_sweep_and_training_take_a_mechanism_by_its_name(bench, tmp_path):
    shutil.copy(ROOT / "examples/battery.py", tmp_path)
    (tmp_path / "s.toml").write_text(
        'id = "OneWayOnTime-v0"\nconfig.relays = 2\nstop.max_slots = 2000\nwarmup = 400\n'
        'config.mechanisms = "battery:Battery"\ngrid.Battery.harvest = [0.001, 1]\n'
        'policies = ["Max-Link", { train = { steps = 20_000, envs = 16 } }]\n'
        'plots = [{ y = "empty_share" }]'
    )
    bench("sweep", "s.toml", "--out", "out", "--workers", 1)
    poor, rich, _, learned = csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines())
    assert float(poor["empty_share_low"]) > 0.5 and learned["policy"] == "value agent"
    assert float(rich["empty_share"]) == 0  # a unit comes in every slot
    assert len([*(tmp_path / "out/figures").glob("s_empty_share_vs_Battery*harvest.png")]) == 1


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:this run beats", "ignore:.*above its upper")  # a tie, by chance
def test_seeds_are_trained_side_by_side_and_ranked_as_one_method(bench, tmp_path, capsys):
    bench("train", "TWMaxLink-v0", "--out", "runs", "--seeds", "3,5", "--steps", 4096)
    assert [agents.load(tmp_path / f"runs/seed-{seed}").record.seed for seed in (3, 5)] == [3, 5]
    assert (tmp_path / "runs/learning_curve.png").exists()
    (picture := tmp_path / "runs/seed-3/learning_curve.png").unlink()
    training.run("TWMaxLink-v0", {"steps": 4096}, picture.parent, 3, True, False, "")
    assert picture.exists()
    for name in (f"{tmp_path}/runs", f"{tmp_path}/runs/seed-*"):
        comparison.run("TWMaxLink-v0", {}, [name], 2000, 0, None, warmup=40)
        assert "(2 runs)" in (printed := capsys.readouterr().out) and "of beating" in printed
    assert "wins with probability" in leaderboard.markdown(2000, 0, [name], ["TWMaxLink-v0"])


@pytest.mark.long
def test_a_callback_scores_a_users_model_on_validation_channels():
    config = scenario("TWMaxLink-v0")
    curves = [agents.LearningCurve(config, every=64, slots=640) for _ in range(2)]
    for seed, curve in enumerate(curves):
        model = PPO("MlpPolicy", CompactEnv(config), n_steps=64, n_epochs=1, seed=seed).learn(
            128, curve
        )
    assert [point[0] for point in curve.curve] == [64, 128]
    assert curve.curve[-1][1:] == agents.training.validate(model, config, slots=640)
    axes = relay_bench.plot_learning({"PPO": curves}, config, legend="best")
    labels = [text.get_text() for text in axes.get_legend().get_texts()]
    assert labels == ["PPO", "TW-Max-Link", "Best-Rule", "optimum"] and len(axes.collections) == 1


@expects("beats the optimum")
def test_a_board_with_a_bound_gives_shares_of_it_and_marks_a_score_above_it():
    config = scenario("TWMaxLink-v0")
    rules = {"MW-Max-Link": MWMaxLink(config), "Best tuned baseline": Optimal(config)}
    results = Comparison(compare(rules, config, 50_000))
    low, high = (result.reward.mean for result in results.values())
    for share in (0.5, 2):
        top = low + (high - low) / share
        board = leaderboard.Leaderboard(
            "TWMaxLink-v0", results, "Optimal", Estimate(top, top - 1e-6, top + 1e-6)
        )
        assert board.gap_closed("Best tuned baseline").mean == pytest.approx(share)
        with (
            pytest.warns(UserWarning, match="above its upper bound")
            if share > 1
            else contextlib.nullcontext()
        ):
            _, rule, bound = board.rows()
        assert (ceilings.ABOVE in rule[2]) == (share > 1) and bound[1] == "An upper bound"


@pytest.mark.long
def test_explain_finds_no_disagreement_between_the_best_rule_and_itself(tmp_path, monkeypatch):
    config = scenario("MWMaxLinkOverheard-v0", clusters=2, relays=2)
    monkeypatch.setattr(explanation.baselines, "best_rule", MaxWeight)
    monkeypatch.setattr(explanation, "_FRAMES", 3)
    seen = explanation.observe(MaxWeight(config), config, 2000)
    assert (seen.actions[..., 0] == seen.actions[..., 1]).all()
    assert "link in 100%" in behaviour.summary(seen, "it")
    explanation.run(lambda o: o["action_mask"].argmax(), "$first$", config, 500, 0, tmp_path)
    stems = {"choices", "disagreement", "buffers", "soundings"}
    assert {path.stem for path in tmp_path.glob("*.pdf")} == stems
    with Image.open(tmp_path / "episode.gif") as film:
        assert film.n_frames == 3


def test_with_joint_actions_a_reward_bounds_the_throughput_but_not_the_outage():
    config, reward = scenario("OneWaySuccessive-v0"), Estimate(0.5, 0.4, 0.6)
    assert ceilings.physical(config, reward) == {"reward": reward, "throughput": reward}
    assert [*ceilings.physical(config.replace(reward="outage"), reward)] == ["reward"]
