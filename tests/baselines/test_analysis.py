import itertools

import numpy as np
import pytest
from scipy.special import exp1

from baselines import MWMaxLink, analysis
from relay_env import Config, evaluate, scenario
from tests import literal
from tests.helpers import long


def test_the_pep_formulas_match_the_normal_table():
    assert analysis.pairwise_error(4.0, 2.0) == pytest.approx(0.02275013)
    assert analysis.worst_case_pep(4.0, 2.0) == pytest.approx(1 - (1 - 0.02275013) ** 2)


def test_mutual_information_of_one_rayleigh_link_has_its_closed_form():
    channels = literal.rayleigh(np.random.default_rng(0), 100_000, 1, 1)
    samples, expected = (
        analysis.mutual_information(channels, 2),
        np.exp(0.5) * exp1(0.5) / np.log(2),
    )
    assert abs(samples.mean() - expected) < 4 * samples.std() / np.sqrt(len(samples))


def test_df_capacity_is_half_the_weaker_hop():
    assert analysis.df_capacity(np.eye(4), np.eye(2), 3) == pytest.approx(2)


@pytest.mark.parametrize("streams", [1, 2, 4])
@pytest.mark.parametrize(("modulation", "w"), [("bpsk", 1), ("qpsk", 4)])
def test_the_count_x_is_the_number_of_differences_up_to_sign(modulation, w, streams):
    x = literal.candidates(streams, modulation)[1]
    differences = {tuple((a - b).round(9)) for a, b in itertools.permutations(x, 2)}
    assert analysis.metric_count(streams, w) == len(differences) / 2


def test_the_complexity_table():
    assert analysis.operations("MW-Max-Link", Config()) == (5 * 10 * 2 * 45, 5 * 10 * 2 * 48)
    assert analysis.operations("TW-Max-Min", Config()) == (10 * 45, 10 * 48)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"clusters": 1},
        long({"clusters": 10}),
        {"buffer_size": 12, "clusters": 3},
        {"clusters": 2, "relays": 3, "buffer_sharing": "relay"},
    ],
    ids=str,
)
@pytest.mark.long
def test_the_chains_delay_is_within_two_percent_of_simulation(fields):
    config = Config(packet_symbols=1, **fields)
    chain = analysis.buffer_chain(config)
    assert chain.delay == pytest.approx(
        evaluate(MWMaxLink(config), config, 600_000).delay.mean, rel=0.02
    )
    assert chain.occupancy @ np.arange(config.depth + 1) * config.buffers == pytest.approx(
        chain.backlog
    )


def test_a_buffer_of_one_group_alternates():
    chain = analysis.buffer_chain(Config(clusters=1, buffer_size=2), samples=100)
    assert [*chain.occupancy, chain.delay] == pytest.approx([0.5, 0.5, 1])


@pytest.mark.parametrize("fields", [{"retransmit": True}, {"arrival_rate": 0.1}])
def test_closed_forms_name_the_mechanism_in_their_way(fields):
    for formula, env_id in (
        (analysis.buffer_chain, "TWMaxLink-v0"),
        (analysis.max_link_chain, "OneWayMaxLink-v0"),
    ):
        with pytest.raises(ValueError, match=next(iter(fields))):
            formula(scenario(env_id, **fields))
