"""The long searches behind baselines/numbers.json: `python benchmarks/tune_rules.py [ID RULE]`.

Each starts from the numbers that are there. All of them take about an hour of one core.
"""

import json
import sys

import baselines
from baselines import population
from relay_env import scenario
from relay_env.support.storage import write_atomically

SEARCHES = {  # the generations of 32 candidates, and the runs of each
    **{(f"TWMax{name}-v0", "Backpressure"): (24, 16) for name in ("Link", "Min")},
    **{(f"MWMaxLink{name}-v0", "Backpressure"): (24, 8) for name in ("", "Delay", "Power")},
    **{(f"MWMaxLink{name}-v0", "Predictive"): (24, 8) for name in ("ImperfectCSI", "Fading")},
    ("MWMaxLinkUneven-v0", "Backpressure"): (80, 8),
    ("MWMaxLinkUneven-v0", "BufferState"): (20, 8),
    ("MWMaxLinkDeadline-v0", "Backpressure"): (80, 8),
    ("MWMaxLinkTraffic-v0", "Backpressure"): (80, 8),
    ("OneWayOnTime-v0", "Backpressure"): (40, 8),
    ("MWMaxLinkOverheard-v0", "LinkBackpressure"): (40, 6),
    ("MWMaxLinkOverheard-v0", "SoundingBonus"): (40, 6),
    ("MWMaxLinkOverheard-v0", "Lookahead"): (120, 8),
    **{
        (f"OneWay{name}-v0", "Backpressure"): (40, 32)
        for name in ("MaxLink", "Direct", "Underlay", "Secrecy", "AdaptiveRate", "Distributed")
    },
    **{
        (f"OneWay{name}-v0", "Backpressure"): (24, 16)
        for name in ("Successive", "NOMA", "Harvesting")
    },
    ("OneWayDistributed-v0", "RankedTimers"): (24, 32),
}

if __name__ == "__main__":
    for env_id, name in [tuple(sys.argv[1:])] if sys.argv[1:] else SEARCHES:
        config = scenario(env_id)
        entry = {"rule": name, "config": config.changes()}
        if name == "RankedTimers":
            rule, entry["minislots"] = baselines.RankedTimers(config, 4, {}), 4
        else:
            rule = getattr(baselines, name)(config)
        numbers = population.search(rule, *SEARCHES[env_id, name])
        others = json.loads(population.SHIPPED.read_bytes())
        entries = [other for other in others if not entry.items() <= other.items()]
        write_atomically(
            population.SHIPPED,
            json.dumps([*entries, entry | {"numbers": numbers}], indent=1) + "\n",
        )
        print(env_id, name, numbers, flush=True)
