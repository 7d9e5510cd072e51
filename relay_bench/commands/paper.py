"""The paper's experiments, each scheme on its own network, and those that the paper leaves out."""

from collections.abc import Sequence
from typing import Any

from baselines import analysis
from baselines.schemes import SCHEMES
from relay_bench.figures.slopes import SLOPE
from relay_bench.sweeps.jobs import Stop
from relay_bench.sweeps.plan import Entry, Plan, Sweep, expand
from relay_env import Config
from relay_env.support.validation import choice

_OWN_NETWORKS = {name: env_id for name, (_, env_id) in SCHEMES.items()}
_SNR = {"snr_db": list(range(11))}


def _scheme(name: str, label: str = "", **config: Any) -> dict[str, Any]:
    return {"name": name, "label": label or name, "id": _OWN_NETWORKS[name], "config": config}


def plans(slots: int, seed: int, parts: Sequence[str] = ()) -> list[Plan]:
    """All of them, or those named in `parts`."""
    found = {plan.name: plan for plan in _plans(slots, seed)}
    return [found[choice("part", name, found)] for name in dict.fromkeys(parts or found)]


def _plans(slots: int, seed: int) -> list[Plan]:
    def plan(name: str, title: str, schemes: Any, grid: dict[str, Any], *figures: str) -> Plan:
        settings: Any = {
            "stop": {"max_slots": slots},
            "plots": [{"y": y} for y in figures],
            "seeds": [seed],
        }
        return expand(name, Sweep(title=title, policies=schemes, grid=grid, **settings))

    perfect = [_scheme(name) for name in _OWN_NETWORKS]
    imperfect = [_scheme(name, f"{name}, imperfect CSI", csi_beta=0.5) for name in _OWN_NETWORKS]
    ten = _scheme("MW-Max-Link", "MW-Max-Link, Z=10", clusters=10)
    per_relay = _scheme("MW-Max-Link", "MW-Max-Link, a buffer per relay", buffer_sharing="relay")
    sizes, gains = {"buffer_size": [2, 4, 6, 8, 12]}, {"bc_gain_db": [-10, -5, 0, 5, 10]}
    return [
        plan(
            "ber",
            "BER, with perfect and imperfect CSI",
            perfect + imperfect,
            _SNR,
            "ber",
            "ber_bound",
        ),
        plan("rate", "PEP, sum rate and delay", [*perfect, ten], _SNR, "pep", "sum_rate", "delay"),
        plan(
            "buffers",
            "Buffer size and kind, at 5 dB",
            [*perfect[:2], per_relay],
            sizes,
            "ber",
            "delay",
        ),
        plan("asymmetry", "Unequal MA and BC channels, at 5 dB", perfect[:2], gains, "backlog"),
        _diversity(slots, seed),
        Plan("complexity", "Operations for one selection (N=10, M=2, BPSK)", [], [], _complexity()),
    ]


def _diversity(slots: int, seed: int) -> Plan:
    """At SNRs where the slopes have settled. No bits are counted there, so packets are short."""
    fields: Any = {
        "title": "Diversity against buffer size, M=1 and N=2: the paper claims 4 × clusters",
        "policies": ["MW-Max-Link", "Buffer-State", "Optimal"],
        "config": {"antennas": 1, "relays": 2, "packet_symbols": 1},
        "grid": {"buffer_size": [1, 2, 3, 4], "clusters": [1, 2], "snr_db": [50, 60]},
        "stop": {"max_slots": slots},
        "plots": [{"y": SLOPE}],
    }
    plan = expand("diversity", Sweep(rare_events=True, seeds=(seed,), **fields))
    entries = [_briefly(each) if each.label == "Optimal" else each for each in plan.entries]
    return plan._replace(entries=entries)


def _briefly(entry: Entry) -> Entry:
    """The optimum's slope comes from its solution, so its simulation is only a rough check."""
    stop = Stop(max_slots=max(entry.job.stop.max_slots // 10, 1))
    job = entry.job._replace(stop=stop, warmup=200)
    return entry._replace(job=job, key=job.key())


def _complexity() -> list[list[str]]:
    rows = [["scheme", "Z", "additions", "multiplications"]]
    for scheme, clusters in (
        ("MW-Max-Link", 10),
        ("MW-Max-Link", 5),
        ("TW-Max-Link", 1),
        ("TW-Max-Min", 1),
    ):
        counts = analysis.operations(scheme, Config(clusters=clusters))
        rows.append([scheme, str(clusters), *(f"{count:,.0f}" for count in counts)])
    return rows
