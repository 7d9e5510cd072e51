"""A sweep folder's tables, figures and HTML report, drawn from its stored points."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from filelock import FileLock

from relay_bench import records
from relay_bench.figures import plotting
from relay_bench.figures.slopes import SLOPE, slopes
from relay_bench.records import Point
from relay_bench.sweeps.store import Store
from relay_bench.text import as_latex, for_plot, with_interval
from relay_env import Estimate
from relay_env.support.storage import write_atomically

_TEMPLATE = Path(__file__).with_name("report.html")


def write(folder: Path) -> Path:
    """Redraw everything for all the sweeps in `folder`, and return the report's path."""
    store = Store(folder)
    store.sweeps()  # refuse a wrong folder before leaving a lock file in it
    with FileLock(folder / ".report.lock"):
        sections = [_section(store, sweep) for sweep in store.sweeps()]
        points = [point for section in sections for point in section["points"]]
        records.write_table(folder / "results", points)
        used = sorted({f"{name} {v}" for point in points for name, v in point["versions"].items()})
        template = jinja2.Template(_TEMPLATE.read_text(encoding="utf-8"), autoescape=True)
        write_atomically(folder / "report.html", template.render(sections=sections, versions=used))
    return folder / "report.html"


def _section(store: Store, sweep: Mapping[str, Any]) -> dict[str, Any]:
    points, missing = [], []
    for entry in sweep["entries"]:
        if point := store.point(entry["key"]):
            names = {name: entry[name] for name in ("policy", "network", "grid", "key")}
            points.append({"sweep": sweep["name"], **names, **point})
        else:
            place = _settings(entry["grid"] | {"seed": entry["seed"]})
            missing.append(f"{entry['policy']}, {place}: {entry['error'] or 'not run yet'}")
    images = []
    for plot in sweep["plots"] if points else ():
        stem = store.folder / "figures" / f"{sweep['name']}_{plot['y']}_vs_{plot['x'] or 'policy'}"
        _draw(stem, slopes(points) if plot["y"] == SLOPE else points, plot["x"], plot["y"])
        data = base64.b64encode(stem.with_name(f"{stem.name}.png").read_bytes()).decode()
        images.append({"name": stem.name, "data": data})
    figures = dict.fromkeys(plot["y"] for plot in sweep["plots"])
    if SLOPE in figures:
        table = _table(slopes(points), [SLOPE])
    else:
        table = sweep["table"] or _table(points, figures)
    write_atomically(store.folder / "tables" / f"{sweep['name']}.tex", as_latex(table))
    return {
        "title": sweep["title"],
        "points": points,
        "missing": missing,
        "images": images,
        "table": table,
    }


def _value(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _settings(fields: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={_value(value)}" for name, value in fields.items())


def _table(points: Sequence[Point], figures: Iterable[str]) -> list[list[str]]:
    rows = [
        ["policy", "network", *(points[0]["grid"] if points else ()), "seed", "slots", *figures]
    ]
    for point in points:
        place = map(_value, [*point["grid"].values(), point["seed"], f"{point['slots']:,}"])
        values = (with_interval(records.estimate(point, figure)) for figure in figures)
        rows.append([point["policy"], point["network"], *place, *values])
    return rows


def _draw(stem: Path, points: Sequence[Point], x: str | None, y: str) -> None:
    """One curve for each policy and each value of the other grid fields."""
    networks = {point["network"] for point in points}
    curves: dict[str, dict[Any, list[Estimate]]] = {}
    for point in points:
        others = _settings({name: value for name, value in point["grid"].items() if name != x})
        label = ", ".join(filter(None, [point["policy"], others]))
        label += f" ({point['network']})" if len(networks) > 1 else ""
        place = point["grid"][x] if x else len(curves) - (label in curves)
        place = place if type(place) in (int, float) else _value(place)
        curves.setdefault(label, {}).setdefault(place, []).append(records.estimate(point, y))
    places = list(dict.fromkeys(place for curve in curves.values() for place in curve))
    numeric = not any(isinstance(place, str) for place in places)
    with plotting.figure(stem, x or "", y, networks.pop() if len(networks) == 1 else "") as plot:
        for index, (label, curve) in enumerate(curves.items()):
            order = sorted(curve) if numeric else list(curve)
            positions = order if numeric else [places.index(place) for place in order]
            plot.series(
                label, positions, [_over_seeds(curve[p]) for p in order], plotting.style(index)
            )
        if not numeric:
            plot.axes.set_xticks(range(len(places)), [for_plot(_value(place)) for place in places])
        elif not x or (len(places) <= 11 and all(place % 1 == 0 for place in places)):
            plot.axes.set_xticks(places if x else [])


def _over_seeds(estimates: Sequence[Estimate]) -> Estimate:
    """The seeds' mean, with a bar that spans all their intervals."""
    mean, low, high = np.array(estimates).T
    return Estimate(mean.mean(), low.min(), high.max()).marked(any(e.unreliable for e in estimates))
