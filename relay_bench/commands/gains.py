"""`relay-bench gain`: the gains in dB in a sweep over `snr_db`."""

from collections.abc import Mapping
from pathlib import Path

from relay_bench.figures.curves import Curve, curves_of, labels_of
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
    curves = curves_of(points, "snr_db", figure)
    over = over or next(iter(curves.values())).first["policy"]
    references = labels_of(over, curves) or [choice("curve for --over", over, curves)]
    rows, reached = [], {}
    for label, curve in curves.items():
        try:
            reached[label] = snr_at(curve.points, figure, target)
        except ValueError:
            if references == [label]:
                raise
    for label, curve in curves.items():
        reference, gain = _reference(curve, {name: curves[name] for name in references}), ""
        if reference is None:
            gain = "no reference on this network"
        elif reference not in reached:
            gain = "outside the grid"
        elif label in reached and label != reference:
            gain = with_interval(gain_db(curve.points, curves[reference].points, figure, target))
        snr = with_interval(reached[label], 4) if label in reached else "outside the grid"
        rows.append([label, snr, gain])
    over = references[0] if len(references) == 1 else over
    networks = "; ".join(dict.fromkeys(point["network"] for point in points))
    caption = (
        f"On {networks}. At {with_unit(figure)} = {target:g}, interpolated between the SNRs. "
        "The 95% intervals are for the simulation alone, so keep the grid fine"
    )
    return Table(["curve", "SNR (dB)", f"gain over {over} (dB)"], rows, caption).text()


def _reference(curve: Curve, references: Mapping[str, Curve]) -> str | None:
    """The one on the curve's network.

    A scheme with a network of its own, such as TW-Max-Link, takes the one that agrees with it in
    every field in which the references differ.
    """
    configs = {name: each.first["config"] | {"snr_db": 0} for name, each in references.items()}
    own, first = curve.first["config"] | {"snr_db": 0}, next(iter(configs.values()))
    varied = [key for key in first if any(each.get(key) != first[key] for each in configs.values())]
    fitting = (
        name for name, each in configs.items() if all(each.get(k) == own.get(k) for k in varied)
    )
    return next(fitting, None)
