"""The gallery's sweep files, and the command that draws them."""

import csv

import pytest

from relay_bench.commands import reproduction
from tests.helpers import ROOT


@pytest.mark.parametrize("name", reproduction.names())
def test_each_plot_has_a_valid_file_and_a_place_in_the_gallery(name, tmp_path):
    labels = {entry.label for entry in reproduction.plan_of(name, tmp_path, False).entries}
    assert "Best tuned baseline" in labels and "Pretrained agent" not in labels
    assert (tmp_path / f"{name}.toml").exists()
    assert f"relay-bench reproduce {name}`" in (ROOT / "docs/systems.md").read_text(
        encoding="utf-8"
    )


def test_a_users_copy_is_kept_and_a_wrong_name_lists_the_right_ones(tmp_path):
    (tmp_path / "direct.toml").write_text("# mine")
    reproduction.plan_of("direct", tmp_path, False)
    assert (tmp_path / "direct.toml").read_text() == "# mine"
    with pytest.raises(ValueError, match="secrecy"):
        reproduction.plan_of("../secret", tmp_path, False)


@pytest.mark.long
def test_a_copy_runs_as_a_sweep_and_its_optimum_lies_on_its_line(bench, tmp_path):
    text = (reproduction.GALLERY / "underlay.toml").read_text(encoding="utf-8")
    lines = [line for line in text.splitlines() if "Best-Rule" not in line]
    (tmp_path / "s.toml").write_text("\n".join(lines).replace("[-15, -12, -9, -6, -3, 0]", "[-12]"))
    bench("sweep", "s.toml", "--out", "out", "--workers", 1)
    rows = csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines())
    outage = {row["policy"]: float(row["outage"]) for row in rows}
    assert outage["Optimum"] == pytest.approx(outage["Optimum, computed"], rel=0.03)
    assert outage["Pretrained agent"] < outage["Max-Link"]
