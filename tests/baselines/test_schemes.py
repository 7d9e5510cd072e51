import pytest

import relay_bench
from baselines import MWMaxLink, Optimal, TWMaxMin, compare_schemes
from relay_env import evaluate, scenario
from tests.helpers import assert_near


@pytest.mark.filterwarnings("error")
def test_each_scheme_runs_on_its_own_network():
    table = compare_schemes({"mine": Optimal}, slots=30_000)
    # The independent simulation's BER at 5 dB, from samples/reference.csv.
    for name, ber in (("MW-Max-Link", 2.19e-3), ("TW-Max-Link", 6.5e-3), ("TW-Max-Min", 1.15e-2)):
        assert_near(table[name].ber, ber, 0.03)
    assert table["mine"].difference(table["MW-Max-Link"], "ber").high < 0
    assert table["TW-Max-Min"].difference(table["TW-Max-Link"], "ber").low > 0
    assert [line.split()[-1] for line in str(table).splitlines()[1:5]] == [
        *("MWMaxLink-v0", "TWMaxLink-v0", "TWMaxMin-v0", "MWMaxLink-v0")
    ]


@pytest.mark.filterwarnings("ignore:the intervals")
def test_a_range_of_snrs_is_drawn_with_one_colour_for_each_scheme():
    curves = {}
    for variant, beta in (("", 0), (", imperfect CSI", 0.5)):
        tables = compare_schemes(slots=500, snr_db=[0, 4], csi_beta=beta, replicas=4)
        assert [(r.config.snr_db, r.config.csi_beta) for t in tables for r in t.values()] == [
            *[(0, beta)] * 3,
            *[(4, beta)] * 3,
        ]
        curves |= {name + variant: [table[name] for table in tables] for name in tables[0]}
    lines = relay_bench.plot(curves).figure.legends[0].get_lines()[:6]
    colours = [line.get_color() for line in lines]
    assert colours[:3] == colours[3:] and len(set(colours)) == 3
    assert [line.get_linestyle() for line in lines] == ["-"] * 3 + ["--"] * 3


def test_tw_max_min_warns_where_its_broadcast_is_blind():
    with pytest.warns(UserWarning, match="blind.*TWMaxMin-v0"):
        TWMaxMin("MWMaxLink-v0")
    at_home = TWMaxMin("TWMaxMin-v0")
    with pytest.warns(UserWarning, match="blind"):
        evaluate(at_home, "TWMaxLink-v0", 100, replicas=2)


def test_bad_arguments_are_named():
    config = scenario("MWMaxLink-v0")
    with pytest.raises(ValueError, match="always compared"):
        compare_schemes({"MW-Max-Link": MWMaxLink(config)})
    with pytest.raises(ValueError, match="must be a dict"):
        compare_schemes(MWMaxLink(config))
    with pytest.raises(ValueError, match="snr_db"):
        compare_schemes(snr_db=[0, 500])
    with pytest.raises(ValueError, match="did you mean 'csi_beta'"):
        compare_schemes(csi_bet=0.5)


@pytest.mark.filterwarnings("error", "ignore:the intervals")
def test_a_scheme_warns_on_a_network_that_needs_another_constant():
    rule = MWMaxLink("MWMaxLink-v0")
    evaluate(rule, scenario("MWMaxLink-v0", snr_db=8), 100, replicas=2)
    with pytest.warns(UserWarning, match="built for bc_gain_db=0"):
        evaluate(rule, scenario("MWMaxLink-v0", bc_gain_db=6), 100, replicas=2)
