import numpy as np
import pytest

import relay_bench
from baselines import MaxMin, MWMaxLink, Optimal, TWMaxMin, compare_schemes
from baselines.schemes import SCHEMES, published_scheme
from relay_env import Mechanism, RelayVectorEnv, evaluate, scenario
from tests.helpers import assert_near, expects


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


@expects("the intervals of")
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


def test_the_two_way_schemes_serve_pairs_at_their_positions_in_turn():
    places = {"cluster_positions": [(-1, 0), (-1, 0.5)], "relay_positions": [(0, 0), (0, 0.5)]}
    table = compare_schemes(slots=4000, replicas=8, clusters=2, relays=2, **places)
    assert [result.config.clusters for result in table.values()] == [2, 2, 2]
    assert table["TW-Max-Min"].delay.mean == 1 == table["TW-Max-Min"].fairness.mean


def test_a_field_that_the_user_set_holds_on_every_schemes_network():
    table = compare_schemes(slots=4000, replicas=8, relays=2, coherence_slots=4, reciprocal=False)
    assert {(r.config.coherence_slots, r.config.reciprocal) for r in table.values()} == {(4, False)}


class OneRelayOff(Mechanism):
    def allows(self, network):
        return (np.arange(network.config.relays) > 0).reshape(1, 1, 1, -1)


@pytest.mark.parametrize("scheme", [TWMaxMin, MaxMin])
def test_a_scheme_without_buffering_refuses_masks(scheme):
    with pytest.raises(ValueError, match="masks links"):
        scheme(scenario("TWMaxMin-v0", mechanisms=OneRelayOff))


def test_tw_max_min_holds_one_group_at_most_where_hops_fail():
    env = RelayVectorEnv(16, scenario("TWMaxMin-v0", relays=2, target_rate=1.2))
    scheme, (observation, _), outages = TWMaxMin(env), env.reset(seed=0), 0
    for _ in range(200):
        observation, *_, info = env.step(scheme(observation))
        outages += info["outage"].sum()
        assert info["stored"].max() <= 1
    assert outages > 100


def test_each_of_the_papers_networks_has_its_own_published_scheme():
    for name, (scheme, env_id) in SCHEMES.items():
        assert published_scheme(scenario(env_id)) == (name, scheme)
