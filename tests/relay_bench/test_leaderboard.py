"""The leaderboard's plot is in physical units."""

import math

import pytest

from baselines import Greedy, MaxWeight, MWMaxLink
from relay_bench.commands.leaderboard import Leaderboard, markdown
from relay_bench.figures.leaderboard import PUBLISHED, Panel, picture
from relay_env import Estimate, compare, scenario

pytestmark = pytest.mark.filterwarnings("ignore:the intervals")


def exactly(value):
    return Estimate(value, value, value)


def test_a_bar_is_as_long_as_its_metric_and_says_its_change_from_the_published_scheme():
    values = {PUBLISHED: 20.0, "lower": 15.0, "higher": 70.0, "$idle$": math.nan}
    panel = Panel("Net-v0", "latency", {name: exactly(v) for name, v in values.items()}, 8.0)
    canvas = picture([panel])
    (axes,) = canvas.axes
    assert [bar.get_width() for bar in axes.patches] == [20, 15, 70, 0]
    changes = [text.get_text().partition(" ")[2] for text in axes.texts]
    assert changes == ["", "(−25.0%)", "(× 3.5)", ""]
    assert [*axes.lines[-1].get_xdata()] == [8, 8]
    assert canvas.legends[0].texts[3].get_text() == r"\$idle\$"


@pytest.mark.parametrize(
    ("env_id", "other", "metrics"),
    [
        ("TWMaxLink-v0", Greedy, ["ber"]),
        ("MWMaxLinkDelay-v0", Greedy, ["ber", "delay"]),
        ("MWMaxLinkUneven-v0", Greedy, ["ber", "fairness"]),
        ("MWMaxLinkPower-v0", Greedy, ["ber", "energy"]),
        ("MWMaxLinkTraffic-v0", MaxWeight, ["latency"]),
    ],
)
def test_the_plot_shows_what_the_reward_aims_at_and_what_it_trades(env_id, other, metrics):
    config = scenario(env_id)
    policies = {"MW-Max-Link": MWMaxLink(config), "other": other(config)}
    results = compare(policies, config, 2000, replicas=8, warmup=50)
    panels = [*Leaderboard(env_id, results, "", exactly(-3.0)).panels()]
    assert [panel.metric for panel in panels] == metrics
    assert panels[0].values[PUBLISHED] == getattr(results["MW-Max-Link"], metrics[0])
    if metrics == ["latency"]:  # Little's law
        assert panels[0].bound == pytest.approx(3 / (config.clusters * config.arrival_rate))


@pytest.mark.long
@pytest.mark.filterwarnings(
    "ignore:a run.s backlog", "ignore:.*above its upper", "ignore:this run beats"
)
def test_the_leaderboard_takes_a_wrap_and_writes_the_benchmarks_files(tmp_path):
    (file := tmp_path / "mine.py").write_text(
        "from relay_env.wrappers import PerLinkObservation as wrap\n"
        "def alone(table): return (table[:, 1] * table[:, 2]).argmax()\n"
        "pair = alone, wrap"
    )
    names, out = [f"{file}:alone", f"{file}:pair"], tmp_path / "out"
    text = markdown(512, 0, names, ["TWMaxLink-v0"], out, 2, wrap=f"{file}:wrap")
    alone, pair = (line.split("|")[3:] for line in text.splitlines() if "mine.py" in line)
    assert alone == pair
    assert (out / "leaderboard.tex").exists() and (out / "leaderboard_profile.png").exists()
