"""A metric against a field, from results or from a sweep's stored points."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from relay_bench import records
from relay_bench.figures import plotting
from relay_bench.records import Point, Stored
from relay_bench.text import for_plot
from relay_env import Comparison, Config, Estimate, Result
from relay_env.measure.gains import warn_if_mixed
from relay_env.measure.metrics import declared_axis_label, range_of
from relay_env.measure.result import UNDEFINED
from relay_env.measure.seeds import interquartile_mean, pooled
from relay_env.support.validation import choice, unknown

MAX_CURVES = 100  # that a legend can name


class Curve(NamedTuple):
    points: dict[Any, Estimate]  # by the value of x
    over_seeds: bool = False
    computed: bool = False
    first: Point = {}  # noqa: RUF012 (one of its stored points, if it is from a sweep)


def shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def settings(fields: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={shown(value)}" for name, value in fields.items())


def _merged(points: Sequence[Point], y: str) -> Estimate:
    """A sweep's seeds are new channels, and for a policy that it trains they are new runs too."""
    runs: dict[int, list[Estimate]] = {}
    # Two sweeps of one folder may both hold a seed. It met the same channels, and counts once.
    by_length = sorted(points, key=lambda point: point["slots"])
    for point in {(point.get("run", 0), point["seed"]): point for point in by_length}.values():
        runs.setdefault(point.get("run", 0), []).append(records.estimate(point, y))
    if points[0].get("computed"):
        return runs[0][0]
    if "agent" in points[0]:
        merged = interquartile_mean(runs[0], same_channels=False)
    else:
        merged = interquartile_mean([pooled(repeats) for repeats in runs.values()])
    return merged.within(*range_of(y, Config.model_construct(**points[0]["config"])))


def curves_of(points: Sequence[Point], x: str | None, y: str) -> dict[str, Curve]:
    """One for each policy and each value of the other grid fields."""
    networks = {point["network"] for point in points}
    namesakes: dict[tuple[str, str], set[str | None]] = {}
    for point in points:
        namesakes.setdefault((point["policy"], point["network"]), set()).add(
            point.get("policy_key")
        )
    found: dict[str, dict[Any, list[Point]]] = {}
    for point in points:
        if point.get("computed") and y not in point["figures"]:
            continue
        others = settings({name: value for name, value in point["grid"].items() if name != x})
        label = ", ".join(filter(None, [records.label_of(point), others]))
        label += f" ({point['network']})" if len(networks) > 1 else ""
        if len(namesakes[point["policy"], point["network"]] - {None}) > 1:
            label += f" (of {point['sweep']})"  # two sweeps give different policies one label
        place = point["grid"][x] if x else len(found) - (label in found)
        place = place if type(place) in (int, float) else shown(place)
        found.setdefault(label, {}).setdefault(place, []).append(point)
    curves = {}
    for label, places in found.items():
        first = next(iter(places.values()))
        merged = {place: _merged(own, y) for place, own in places.items()}
        curves[label] = Curve(
            merged,
            len(first) > 1 and bool("agent" in first[0] or first[-1].get("run")),
            bool(first[0].get("computed")),
            first[0],
        )
    return curves


def _styles(labels: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A label such as "MW-Max-Link, imperfect CSI" is a scheme and a variant of it.

    Where several schemes come in a few variants, each scheme keeps its colour and its marker, and
    each variant its dashes. Otherwise every curve has a style of its own.
    """
    parts = {label: label.partition(" (")[0].partition(", ")[::2] for label in labels}
    schemes = list(dict.fromkeys(scheme for scheme, _ in parts.values()))
    variants = list(dict.fromkeys(variant for _, variant in parts.values()))
    all_differ = len(set(parts.values())) == len(labels)
    if not (
        all_differ and 1 < len(schemes) < len(labels) and len(variants) <= plotting.DASH_STYLES
    ):
        return {label: plotting.style(index) for index, label in enumerate(labels)}
    return {
        label: plotting.style(schemes.index(scheme), variants.index(variant))
        for label, (scheme, variant) in parts.items()
    }


def labels_of(name: str, labels: Iterable[str]) -> list[str]:
    """The labels of a policy's curves, which may add grid fields and a network to its name."""
    return [
        label for label in labels if label == name or label.startswith((f"{name}, ", f"{name} ("))
    ]


def draw(curves: Mapping[str, Curve], x: str | None, y: str, **look: Any) -> Axes:
    if order := look.get("order"):
        curves = {label: curves[label] for name in order for label in labels_of(name, curves)}
    if len(curves) > MAX_CURVES:
        raise ValueError(
            f"it has {len(curves):,} curves and the limit is {MAX_CURVES}: choose some by `order`"
        )
    places = list(dict.fromkeys(place for curve in curves.values() for place in curve.points))
    numeric, lines = not any(isinstance(place, str) for place in places), 0
    styles = _styles([label for label, curve in curves.items() if not curve.computed])
    with plotting.drawn(x or "", y, **look) as plot:
        for label, (points, band, computed, _) in curves.items():
            own = sorted(points) if numeric else list(points)
            positions, values = (
                own if numeric else [*map(places.index, own)],
                [points[p] for p in own],
            )
            if computed and len(own) > 1:
                style: Any = {
                    "color": "0.45",
                    "lw": 1.4,
                    "ls": (":", "--", "-.")[lines % 3],
                    "zorder": 1.9,
                }
                plot.line(label, positions, [value.mean for value in values], **style)
            else:
                plot.series(
                    label, positions, values, styles.get(label) or plotting.style(len(styles)), band
                )
            lines += computed
        if not numeric:
            plot.axes.set_xticks(range(len(places)), [for_plot(shown(place)) for place in places])
        elif not x or (
            look.get("xscale") != "log"
            and len(places) <= 11
            and all(place % 1 == 0 for place in places)
        ):
            plot.axes.set_xticks(places if x else [], map(shown, places if x else []))
    return plot.axes


def plot(
    results: Mapping[str, Iterable[Result] | Mapping[Any, Estimate | float]]
    | Iterable[Mapping[str, Result]]
    | str
    | os.PathLike[str],
    x: str = "snr_db",
    y: str = "ber",
    **look: Any,
) -> Axes:
    """Plot a metric against a field of the config, such as the BER against the SNR.

    Args:
        results: A sweep's folder, a list of comparisons, or a dict with a list of results for each
            label. An upper bound or a closed form is given as {x: value} in place of such a list.
        x: The field of `Config`, or of a mechanism, such as "Battery.capacity".
        y: The metric of `Result`, such as "ber", "delay" or "reward".
        look: The Matplotlib `axes` to draw on, and the fields of a sweep's plot: `title`, `xlabel`,
            `ylabel`, `xlim`, `ylim`, `xscale`, `yscale`, `legend` and `order`.

    Returns:
        The Matplotlib axes, whose `figure.savefig` saves the plot.

    Examples:
        >>> over_snr = baselines.compare_schemes(snr_db=[0, 4, 8], slots=20_000)
        >>> relay_bench.plot(over_snr, x="snr_db", y="ber").figure.savefig("ber.pdf")
    """
    if not (isinstance(x, str) and "." in x):  # else it is a mechanism's field
        x = choice("x axis", x, Config.model_fields)
    if isinstance(results, str | os.PathLike):
        store = Stored(Path(results))
        points = [p for sweep in store.sweeps() for p in store.points(sweep) if x in p["grid"]]
        y = choice("figure", y, {name for point in points for name in point["figures"]})
        curves = curves_of(points, x, y)
        if len(networks := {point["network"] for point in points}) == 1:
            look = {"title": networks.pop()} | look
    else:
        results = [results] if isinstance(results, Comparison) else results
        by_label: Any = results
        if not isinstance(results, Mapping):
            each = list(results)
            by_label = {
                name: [one[name] for one in each if name in one] for own in each for name in own
            }
        curves = {}
        for label, given in by_label.items():
            runs: Any = given if isinstance(given, Mapping) else list(given)
            curves[label] = _curve(runs, x, y)
            if runs and isinstance(runs, list):
                look = declared_axis_label(y, runs[0].config) | look
    for name in look.get("order") or ():
        if not labels_of(name, curves):
            raise ValueError(unknown("curve in order", name, curves))
    return draw(curves, x, y, **look)


def _curve(given: Any, x: str, y: str) -> Curve:
    if isinstance(given, Mapping):
        return Curve({k: Estimate(*np.broadcast_to(v, 3)) for k, v in given.items()}, computed=True)
    results = list(given)
    places = [result.config.value_of(x) for result in results]
    places = [place if type(place) in (int, float) else shown(place) for place in places]
    if len(set(places)) < len(places):
        raise ValueError(
            f"a curve has two results at one {x}: join seeds with relay_env.over_seeds"
        )
    warn_if_mixed(results, x)
    values = (
        UNDEFINED  # a central scheduler has no collisions to draw
        if y == "collision_share" and y not in result.figures()
        else getattr(result, choice("figure", y, result.figures()))
        for result in results
    )
    return Curve(dict(zip(places, values, strict=True)), any(result.runs for result in results))
