"""A sweep's curves answer to the labels that the user gave, and none is left out in silence."""

import pytest

import relay_bench
from relay_bench.commands import gains
from relay_bench.figures import report

SWEEP = """
policies = [
    { name = "MW-Max-Link", label = "Multi-way [3]" },
    { name = "TW-Max-Link", label = "Two-way", config = { clusters = 1 } },
    { name = "Ceiling", label = "Bound" },
]
config = { clusters = 2, relays = 2 }
grid.snr_db = [0, 4, 8]
stop.max_slots = 4000
"""


@pytest.mark.long
def test_labels_name_curves_on_several_networks_and_an_undrawn_bound_warns(bench, tmp_path):
    (tmp_path / "sweep.toml").write_text(SWEEP)
    done = bench("sweep", "sweep.toml", "--out", "out", "--workers", 1)
    assert "Bound is in no plot, since it gives only ber_bound and reward" in done.stderr
    assert "gain over Two-way (" in gains.table(tmp_path / "out", "ber", 0.05, "Two-way")
    axes = relay_bench.plot(tmp_path / "out", y="ber_bound", order=["Bound", "Two-way"])
    drawn = [text.get_text().partition(" (")[0] for text in axes.figure.legends[0].texts]
    assert drawn[:2] == ["Bound", "Two-way"] and "Multi-way [3]" not in drawn
    with pytest.raises(ValueError, match="curve in order"):
        relay_bench.plot(tmp_path / "out", order=["Three-way"])
    with pytest.warns(UserWarning, match="Bound is in no plot"):
        report.write(tmp_path / "out")
