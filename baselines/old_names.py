"""Where the modules of earlier releases went."""

from relay_env.support.aliases import alias

MOVED = {
    "ages": "baselines.optimum.ages",
    "balance": "baselines.rules.balance",
    "bounds": "baselines.bounds.reward",
    "fairness_bound": "baselines.bounds.fairness",
    "levels": "baselines.optimum.levels",
    "max_link": "baselines.rules.max_link",
    "one_way": "baselines.rules.one_way",
    "optimal": "baselines.optimum.optimal",
    "posterior": "relay_env.network.draws.posterior",
    "power": "baselines.rules.power",
    "priced": "baselines.rules.backpressure",
    "rare_optimum": "baselines.optimum.rare",
    "relaxation": "baselines.bounds.relaxation",
    "rivals": "baselines.rules.heuristics",
    "sampling": "relay_env.network.draws.sampling",
    "rules.outlook": "baselines.rules.features",
    "values": "baselines.optimum.values",
}


def install() -> None:
    for old, home in MOVED.items():
        alias(f"baselines.{old}", *home.split())
