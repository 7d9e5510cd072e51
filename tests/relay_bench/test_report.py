import csv
import io
import json
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relay_bench import records, text
from relay_bench.figures import plotting, report
from relay_bench.figures.slopes import slopes
from relay_env import Config, Estimate
from relay_env.support.table import Table
from tests.helpers import SAMPLES

LABEL = "=A1 <b> 50% $x_1$"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Redrawn from results stored in format 1."""
    copy = shutil.copytree(SAMPLES / "results-v1", tmp_path_factory.mktemp("old") / "results")
    report.write(copy)
    return copy


def test_results_stored_in_format_1_open_whole(folder):
    points = json.loads((folder / "results.json").read_text())["points"]
    assert len(points) == 4
    for point in points:
        assert (
            json.loads((folder / "points" / f"{point['key']}.json").read_text()).items()
            <= point.items()
        )
        assert Config(**point["config"]).relays == 2
    assert {path.suffix for path in (folder / "figures").iterdir()} == {".png", ".pdf"}


def test_labels_stay_text(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "=A1 &lt;b&gt; 50% $x_1$" in page and "<b>" not in page and "<i>" not in page
    assert "://" not in page and 'src="data:image/png' in page
    row = next(csv.DictReader((folder / "results.csv").read_text(encoding="utf-8").splitlines()))
    assert row["policy"] == "'" + LABEL and float(row["reward"]) < 0 and row["reward_kind"] == "ber"
    assert (
        r"=A1 \textless{}b\textgreater{} 50\% \$x\_1\$ &"
        in (folder / "tables/sweep-v1.tex").read_text()
    )


def test_a_plot_takes_labels_literally_and_draws_no_errors_as_an_upper_limit():
    with plotting.drawn("snr_db", "ber", title=r"$\broken{$") as plot:
        plot.series(
            r"_$\broken{$",
            [0, 1],
            [Estimate(0.1, 0.09, 0.2), Estimate(0, 0, 1e-5)],
            plotting.style(0),
        )
    (limit,) = (
        line for line in plot.axes.lines if line.get_marker() == "v" and len(line.get_xdata())
    )
    assert plotting.files_of(plot.axes, "plot")["plot.png"].startswith(b"\x89PNG")
    assert limit.get_xydata().tolist() == [[1, 1e-5]]
    assert 0 not in plot.axes.lines[0].get_ydata()
    assert len(plot.axes.figure.legends[0].texts) == 2
    assert text.with_interval(Estimate(0, 0, 1e-5)) == "< 1.0e-5"


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0")))
def test_any_label_is_one_csv_cell_and_no_formula(label):
    _, (cell, _) = csv.reader(
        io.StringIO(Table.of([{"label": label, "next": 1}]).csv(), newline="")
    )
    assert cell in (label, "'" + label) and not cell.lstrip().startswith(("=", "+", "-", "@"))


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "sweeps").mkdir()
    (tmp_path / "sweeps/a.json").write_text('{"format": 99}')
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        report.write(tmp_path)


@pytest.mark.long
def test_a_sweep_marks_thin_points_everywhere_and_rare_events_mend_them(bench, tmp_path):
    text = (
        'policies = ["MW-Max-Link"]\nconfig = {clusters = 1, relays = 3}\ngrid.snr_db = [5, 20]\n'
    )
    (tmp_path / "s.toml").write_text(text + 'stop.max_slots = 40_000\nplots = [{y = "ber_bound"}]')
    for folder, options in (("plain", []), ("rare", ["--rare-events"])):
        done, thin = (
            bench("sweep", "s.toml", "--out", folder, "--workers", 1, *options),
            not options,
        )
        low, high = csv.DictReader((tmp_path / folder / "results.csv").read_text().splitlines())
        assert not low["unreliable"] and ("ber_bound" in high["unreliable"]) == thin
        assert ("unreliable" in done.stderr) == thin
        assert ("†</td>" in (tmp_path / folder / "report.html").read_text(encoding="utf-8")) == thin
        assert ("dagger" in (tmp_path / folder / "tables/s.tex").read_text()) == thin
    assert float(high["ber_bound"]) == pytest.approx(5.71e-9, rel=0.2)


def test_a_plot_crosses_an_unreliable_point():
    with plotting.drawn("snr_db", "pep") as plot:
        plot.series(
            "a", [0, 1], [Estimate(1, 1, 1), Estimate(0.1, 0.1, 0.1).marked()], plotting.style(0)
        )
    crosses = [line.get_xydata().tolist() for line in plot.axes.lines if line.get_marker() == "x"]
    assert crosses == [[[1, 0.1]], []]


def test_the_slope_is_between_the_two_highest_snrs():
    points = [
        {"policy": "a", "seed": 0, "grid": {"snr_db": snr}, "config": {"snr_db": snr}}
        | {"figures": records.stored_figures({"ber_bound": Estimate(value, value, value)})}
        for snr, value in ((30, 1e-9), (0, 1), (25, 1e-7))
    ]
    (point,) = slopes(points)
    assert records.estimate(point, "diversity").mean == pytest.approx(4)


def test_results_stored_in_format_2_open_with_their_marks(tmp_path):
    report.write(copy := shutil.copytree(SAMPLES / "results-v2", tmp_path / "results"))
    points = json.loads((copy / "results.json").read_text())["points"]
    assert [records.estimate(point, "pep").unreliable for point in points] == [False, True]


def test_results_stored_in_format_4_open_with_their_open_ends_and_caveats(tmp_path):
    report.write(copy := shutil.copytree(SAMPLES / "results-v4", tmp_path / "results"))
    points = json.loads((copy / "results.json").read_text())["points"]
    assert [records.estimate(point, "reward").low for point in points][1] == -float("inf")
    assert records.label_of(points[2]) == "TW-Max-Min (blind broadcast)"
