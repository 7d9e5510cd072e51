import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relay_env import Config, RelayEnv, RelayVectorEnv, scenario
from relay_env.channels.fading import CHANNEL_MODELS, Fading


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"relays": 0}, "relays=0.*allowed: 1 to 1000"),
        ({"relays": 2.5}, "relays=2.5"),
        ({"relays": True}, "relays: must be a number"),
        ({"buffer_size": 1}, "buffer_size=1.*at least antennas=2"),
        ({"snr": 5}, "unknown field 'snr': did you mean 'snr_db'"),
        ({"snr_db": float("nan")}, "snr_db=nan.*finite"),
        ({"delay_weight": float("inf")}, "delay_weight=inf"),
        ({"antennas": 5}, "antennas=5.*1 to 4"),
        ({"modulation": "8psk"}, "modulation.*bpsk, qpsk, 16qam"),
        ({"modulation": "16qam", "antennas": 4}, "32 bits.*limit.*24"),
        ({"reward": "bre"}, "reward.*Allowed: ber"),
        ({"reward": lambda outcome: 0}, "reward.*top level"),
        ({"deadline": 0}, "deadline=0"),
        ({"clusters": 1000, "relays": 1000}, "limit is 100,000"),
        ({"clusters": 1000, "buffer_size": 1000, "packet_symbols": 10_000}, "limit is 4 GiB"),
        ({"cluster_gain_db": [0, 1]}, "cluster_gain_db has 2 entries and needs clusters=5"),
        ({"cluster_gain_db": [np.nan] * 5}, "cluster_gain_db.0=nan"),
        ({"link_gain_db": [[0]] * 5}, "row of link_gain_db"),
        ({"cluster_positions": [(0, 0)] * 5}, "given together"),
        (
            {"cluster_positions": [(0, 0)] * 5, "relay_positions": [(0, 0)] * 10},
            "cluster 0, relay 0",
        ),
        ({"trace": "a.npz", "doppler": 0.1}, "doppler must be unset"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else value,
)
def test_a_bad_field_is_named_in_one_line(fields, message):
    with pytest.raises(ValueError, match=message) as raised:
        Config(**fields)
    assert "\n" not in str(raised.value)


@given(
    st.sampled_from(sorted(Config.model_fields)),
    st.none()
    | st.floats()
    | st.integers()
    | st.text(max_size=5)
    | st.lists(st.floats(), max_size=5),
)
def test_any_value_is_refused_by_name_or_survives_json(name, value):
    try:
        config = Config(**{name: value})
    except ValueError as error:
        assert name in str(error) or "gain_db" in str(error)
    else:
        assert Config(**config.model_dump(mode="json")) == config


def test_numpy_values_and_any_case_are_accepted():
    given = Config(
        relays=np.int64(3), snr_db=np.float32(2), modulation=" QPSK", cluster_gain_db=np.zeros(5)
    )
    assert given == Config(relays=3, snr_db=2, modulation="qpsk", cluster_gain_db=[0] * 5)


def test_a_config_is_frozen_and_its_copies_are_validated():
    with pytest.raises(ValueError, match="frozen"):
        Config().relays = 0
    with pytest.raises(ValueError, match="relays=0"):
        Config().model_copy(update={"relays": 0})


def test_positions_give_the_path_loss_and_all_gains_add():
    config = Config(
        clusters=1,
        relays=2,
        cluster_positions=[(0, 0)],
        relay_positions=[(0, 1), (6, 8)],
        path_loss_exponent=2,
        bc_gain_db=1,
        cluster_gain_db=[2],
        relay_gain_db=[0, 4],
        link_gain_db=[[8, 0]],
    )
    np.testing.assert_allclose(config.gains_db, [[[10, -14]], [[11, -13]]])


def test_an_unknown_id_is_named():
    with pytest.raises(ValueError, match="did you mean 'MWMaxLinkDelay-v0'"):
        scenario("MWMaxLinkDelay")


@pytest.mark.parametrize(
    "fields", [{"num_envs": 1000}, {"clusters": 100, "relays": 100, "buffer_sharing": "relay"}]
)
def test_the_sizes_that_people_study_run(fields):
    env = RelayVectorEnv(**fields)
    env.reset(seed=0)
    assert env.step(np.zeros(env.num_envs, int))[0] in env.observation_space


def test_too_many_environments_are_refused():
    with pytest.raises(ValueError, match="limit is 4 GiB: lower num_envs"):
        RelayVectorEnv(10_000, clusters=100, relays=100)


def test_the_full_observation_counts_in_the_memory_limit():
    Config(clusters=100, relays=100).check_memory(300)
    with pytest.raises(ValueError, match="GiB"):
        Config(clusters=100, relays=100, observation="full").check_memory(300)


def test_doppler_is_refused_with_a_channel_model_that_does_not_read_it(monkeypatch):
    monkeypatch.setitem(CHANNEL_MODELS, "plain", type("Plain", (Fading,), {}))
    with pytest.raises(ValueError, match="doppler has no effect"):
        RelayEnv(channel_model="plain", doppler=0.1)
