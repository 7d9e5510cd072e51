"""`relay-bench gain`: the gains in dB in a sweep over `snr_db`."""

from pathlib import Path

from relay_bench.figures.curves import curves_of, labels_of
from relay_bench.records import Stored
from relay_bench.text import with_interval
from relay_env.measure.gains import gain_db, snr_at
from relay_env.measure.metrics import with_unit
from relay_env.support.table import Table
from relay_env.support.validation import choice


def table(folder: Path, figure: str, target: float, over: str | None = None) -> str:
    store = Stored(folder)
    points = [p for sweep in store.sweeps() for p in store.points(sweep) if "snr_db" in p["grid"]]
    if not points:
        raise ValueError(f"{folder} holds no sweep with snr_db in its grid")
    figure = choice("figure", figure, dict.fromkeys(name for p in points for name in p["figures"]))
    curves = {label: own.points for label, own in curves_of(points, "snr_db", figure).items()}
    if over and len(meant := labels_of(over, curves)) == 1:
        over = meant[0]
    over = choice("curve for --over", over or next(iter(curves)), curves)
    snr_at(curves[over], figure, target)
    rows = []
    for label, curve in curves.items():
        try:
            gain = (
                "" if label == over else with_interval(gain_db(curve, curves[over], figure, target))
            )
            rows.append([label, with_interval(snr_at(curve, figure, target), 4), gain])
        except ValueError:
            rows.append([label, "outside the grid", ""])
    networks = "; ".join(dict.fromkeys(point["network"] for point in points))
    caption = f"On {networks}. At {with_unit(figure)} = {target:g}, with 95% intervals"
    return Table(["curve", "SNR (dB)", f"gain over {over} (dB)"], rows, caption).text()
