"""The unit of each metric, as tables print it."""

UNITS = {
    "ber": "per bit",
    "per": "per packet",
    "pep": "probability",
    "sum_rate": "bit/s/Hz",
    "ber_bound": "per bit",
    "delay": "slots",
    "delay_p99": "slots",
    "backlog": "groups",
    "parked": "groups",
    "drop_rate": "share of groups",
    "throughput": "packets per slot",
    "fairness": "Jain's index",
    "ma_share": "share of slots",
    "invalid_share": "share of slots",
    "reward": "per slot",
    "outage": "share of slots",
    "energy": "relative to snr_db",
    "latency": "slots",
    "latency_p99": "slots",
    "loss_rate": "share of arrivals",
    "diversity": "decades per 10 dB",
}


def with_unit(metric: str) -> str:
    """A column's heading: "delay (slots)". A mechanism's own metric has no known unit."""
    return f"{metric} ({UNITS[metric]})" if metric in UNITS else metric
