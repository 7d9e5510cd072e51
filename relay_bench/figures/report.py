"""A sweep folder's tables, plots and HTML report, drawn from its stored points."""

import base64
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
from filelock import FileLock

from relay_bench import ceilings, records
from relay_bench.figures import plotting
from relay_bench.figures.curves import curves_of, draw, settings, shown
from relay_bench.figures.slopes import SLOPE, slopes
from relay_bench.records import Point, Stored
from relay_bench.text import as_latex, with_interval
from relay_env.measure.metrics import with_unit
from relay_env.support.progress import working
from relay_env.support.storage import write_atomically

_TEMPLATE = Path(__file__).with_name("report.html")


def write(folder: Path) -> Path:
    """Redraw everything for all the sweeps in `folder`, and return the report's path."""
    store = Stored(folder)
    store.sweeps()  # refuse a wrong folder before leaving a lock file in it
    with working("drawing the report"), FileLock(folder / ".report.lock"):
        sections = [_section(store, sweep) for sweep in store.sweeps()]
        points = [point for section in sections for point in section["points"]]
        records.write_table(folder / "results", points)
        used = sorted({f"{name} {v}" for point in points for name, v in point["versions"].items()})
        template = jinja2.Template(_TEMPLATE.read_text(encoding="utf-8"), autoescape=True)
        write_atomically(folder / "report.html", template.render(sections=sections, versions=used))
    return folder / "report.html"


def _section(store: Stored, sweep: Mapping[str, Any]) -> dict[str, Any]:
    points = store.points(sweep)
    missing = [
        f"{e['policy']}, {settings(e['grid'] | {'seed': e['seed']})}: {e['error'] or 'not run yet'}"
        for e in sweep["entries"]
        if not store.point(e["key"])
    ]
    networks = {point["network"] for point in points}
    title = {"title": networks.pop() if len(networks) == 1 else ""}
    images: list[dict[str, str]] = []
    for plot in sweep["plots"] if points else ():
        x = (plot["x"] or "policy").replace(".", "_")  # a dot would pass for a suffix
        stem = store.folder / "figures" / f"{sweep['name']}_{plot['y']}_vs_{x}"
        if any(image["name"] == stem.name for image in images):
            stem = stem.with_name(f"{stem.name}_{len(images) + 1}")
        found = curves_of(slopes(points) if plot["y"] == SLOPE else points, plot["x"], plot["y"])
        plotting.save(draw(found, plot["x"], plot["y"], **title | plot.get("look", {})), stem)
        data = base64.b64encode(stem.with_name(f"{stem.name}.png").read_bytes()).decode()
        images.append({"name": stem.name, "data": data})
    figures = dict.fromkeys(plot["y"] for plot in sweep["plots"])
    _warn_of_undrawn_bounds(points, figures)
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


def _warn_of_undrawn_bounds(points: Sequence[Point], plotted: Collection[str]) -> None:
    """An upper bound or a formula gives only some metrics, so it may be in none of the plots."""
    if not plotted or SLOPE in plotted:
        return
    given: dict[str, set[str]] = {}
    for point in points:
        if point.get("computed"):
            given.setdefault(point["policy"], set()).update(point["figures"])
    for policy, metrics in given.items():
        if metrics.isdisjoint(plotted):
            warnings.warn(
                f"{policy} is in no plot, since it gives only {' and '.join(sorted(metrics))}. "
                "Set a plot's y to one of them",
                stacklevel=2,
            )


def _table(points: Sequence[Point], figures: Iterable[str]) -> list[list[str]]:
    rows = [["policy", "network", *(points[0]["grid"] if points else ()), "seed", "slots"]]
    rows[0] += map(with_unit, figures)
    tops = {_place(p): records.estimate(p, "reward") for p in points if p.get("ceiling")}
    for point in points:
        place = map(shown, [*point["grid"].values(), point["seed"], f"{point['slots']:,}"])
        values = [with_interval(records.estimate(point, figure)) for figure in figures]
        if (top := tops.get(_place(point))) and not point.get("computed") and values:
            lead = ceilings.lead_over(records.estimate(point, "reward"), top)
            values[0] += ceilings.mark(f"{point['policy']} at {settings(point['grid'])}", lead)
        rows.append([point["policy"], point["network"], *place, *values])
    return rows


def _place(point: Point) -> str:
    return f"{point['network']} {point['grid']}"
