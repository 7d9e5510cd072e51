"""The action table, against the numbering that the manual gives."""

import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from relay_env import Config, decode_action, encode_action
from relay_env.network.actions import actions_of

SIZES = st.integers(1, 3)


@given(SIZES, SIZES, SIZES, st.booleans(), st.booleans(), st.sampled_from(["cluster", "relay"]))
def test_each_row_is_the_hop_that_the_manual_gives_its_number(z, n, levels, direct, idle, sharing):
    fields = {"clusters": z, "relays": n, "idle": idle, "buffer_sharing": sharing}
    fields |= {"power_levels_db": range(levels), "energy_weight": 0.5}
    config = Config(exchange="one-way", direct_gain_db=0 if direct else None, **fields)
    hops = [*itertools.product(range(levels), range(2), range(z), range(n))]
    hops += itertools.product(range(levels * direct), [2], range(z), [0])
    table = actions_of(config)
    assert (table.count, table.idle) == (len(hops) + idle, len(hops) if idle else None)
    for action, (level, mode, cluster, relay) in enumerate(hops):
        assert decode_action(config, action) == (mode, cluster, relay)
        assert encode_action(config, mode, cluster, relay, level) == action
        assert table.cost[action] == 0.5 * table.energy[action] == 0.5 * 10 ** (level / 10)
        assert hops[table.by_default[table.link[action]]] == (0, mode, cluster, relay)
        assert (action in table.from_users[cluster]) == (mode != 1)
        buffer = cluster * n + relay if sharing == "relay" else cluster
        assert mode == 2 or action in table.ways[mode, buffer]
    values = np.random.default_rng(0).random((2, levels, config.modes, z, n))
    assert (table.spread(values) == values[:, *np.transpose(hops)]).all()
