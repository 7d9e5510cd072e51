"""`relay-bench leaderboard`: every id's shipped agent beside the best rule and the optimum."""

from relay_bench import comparison
from relay_bench.policies import BASELINE, OPTIMUM
from relay_bench.text import as_markdown, as_percent, number, with_interval
from relay_env import SCENARIOS, compare, scenario

_HEADER = (
    "Id",
    BASELINE,
    "Best rule",
    "Its reward",
    "Shipped agent",
    "Agent − best rule",
    "Optimum",
    "Gap closed",
)


def markdown(slots: int, seed: int) -> str:
    """Rewards per slot. Each rule's knob is tuned for the id."""
    return as_markdown([_HEADER, *(_row(env_id, slots, seed) for env_id in SCENARIOS)])


def _row(env_id: str, slots: int, seed: int) -> list[str]:
    config, shipped = scenario(env_id), env_id.startswith("MWMaxLink")
    entrants, _ = comparison.gather(env_id, config, ["rules", *["shipped"] * shipped])
    results = compare(entrants, config, slots, seed, progress=True)
    rule = max(
        results.keys() - {"shipped", OPTIMUM},
        key=lambda name: (results[name].reward.mean, -len(name)),
    )
    rewards = {name: number(result.reward.mean, 4) for name, result in results.items()}
    agent, lead, gap = "", "", ""
    if shipped:
        agent = with_interval(results["shipped"].reward, 4)
        lead = with_interval(results["shipped"].difference(results[rule]))
        closed = comparison.paired(results, "shipped").get("gap_closed")
        gap = as_percent(closed) if closed else ""
    return [
        f"`{env_id}`",
        rewards[BASELINE],
        rule,
        rewards[rule],
        agent,
        lead,
        rewards.get(OPTIMUM, ""),
        gap,
    ]
