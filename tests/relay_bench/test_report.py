import csv
import io
import json
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relay_bench import plotting, report, text
from relay_env import Config, Estimate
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


def test_a_plot_takes_labels_literally_and_draws_no_errors_as_an_upper_limit(tmp_path):
    with plotting.figure(tmp_path / "plot", "snr_db", "ber", r"$\broken{$") as plot:
        plot.series(
            r"_$\broken{$",
            [0, 1],
            [Estimate(0.1, 0.09, 0.2), Estimate(0, 0, 1e-5)],
            plotting.style(0),
        )
    (limit,) = (
        line for line in plot.axes.lines if line.get_marker() == "v" and len(line.get_xdata())
    )
    assert limit.get_xydata().tolist() == [[1, 1e-5]]
    assert 0 not in plot.axes.lines[0].get_ydata()
    assert len(plot.axes.figure.legends[0].texts) == 2
    assert text.with_interval(Estimate(0, 0, 1e-5)) == "< 1.0e-5"


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0")))
def test_any_label_is_one_csv_cell_and_no_formula(label):
    _, (cell, _) = csv.reader(io.StringIO(text.as_csv([{"label": label, "next": 1}]), newline=""))
    assert cell in (label, "'" + label) and not cell.lstrip().startswith(("=", "+", "-", "@"))


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "sweeps").mkdir()
    (tmp_path / "sweeps/a.json").write_text('{"format": 2}')
    with pytest.raises(ValueError, match=r"format 2.*upgrade"):
        report.write(tmp_path)
