"""A sweep folder's tables, plots and HTML report, drawn from its stored points."""

import base64
import json
import sys
import uuid
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
from filelock import FileLock

from relay_bench import ceilings, records
from relay_bench.figures import plotting
from relay_bench.figures.curves import Curve, curves_of, draw, settings, shown
from relay_bench.figures.slopes import SLOPE, slopes, with_slopes
from relay_bench.output import Output
from relay_bench.records import Point, Stored
from relay_bench.text import with_interval
from relay_env.measure.comparison import unsent
from relay_env.measure.metrics import with_unit
from relay_env.support.progress import working
from relay_env.support.table import Table

_REPORT = "report.html"
_TEMPLATE = Path(__file__).with_name("report.html")


def write(folder: Path) -> Path:
    """Redraw everything for all the sweeps in `folder`, and return the report's path."""
    store = Stored(folder)
    store.sweeps()  # refuse a wrong folder before leaving a lock file in it
    with working("drawing the report"), FileLock(folder / ".report.lock"):
        files: dict[str, bytes | str] = {}
        sections = [_section(store, sweep, files) for sweep in store.sweeps()]
        points = [point for section in sections for point in section["points"]]
        template = jinja2.Template(_TEMPLATE.read_text(encoding="utf-8"), autoescape=True)
        files[_REPORT] = template.render(sections=sections, versions=_versions(points))
        files["results.mat"] = records.mat_file(points)
        _output_of(folder).write(files | records.table_files("results", points))
    return folder / _REPORT


def check_can_write(folder: Path, new: Sequence[Mapping[str, Any]]) -> None:
    """Refuse, before these sweeps run, a folder where their report would replace a user's file."""
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".report.lock"):
        _output_of(folder).check(_names_of([*_stored_sweeps(folder), *new]))


def _stored_sweeps(folder: Path) -> list[dict[str, Any]]:
    return Stored(folder).sweeps() if any(folder.glob("sweeps/*.json")) else []


def _output_of(folder: Path) -> Output:
    """Up to release 0.4 no record told a report's files from a user's, so those are set aside."""
    output = Output(folder, "report")
    if not output.has_record:
        if stored := _stored_sweeps(folder):
            aside = folder / f"earlier-report-{uuid.uuid4().hex[:6]}"
            for name in output.foreign(_names_of(stored)):
                (aside / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).rename(aside / name)
            if aside.exists():
                print(f"The folder's earlier report is now in {aside}", file=sys.stderr)
        output.write({})
    return output


def _names_of(sweeps: Iterable[Mapping[str, Any]]) -> list[str]:
    """The files of the report on these sweeps."""
    names = [_REPORT, "results.json", "results.csv", "results.mat"]
    for sweep in sweeps:
        names += [f"tables/{stem}.tex" for stem in (sweep["name"], *_stems(sweep))]
        names += [f"inputs/{sweep['name']}.{kind}" for kind in ("toml", "json")]
        names += [name for stem in _stems(sweep) for name in plotting.names_of(f"figures/{stem}")]
    return names


def _stems(sweep: Mapping[str, Any]) -> list[str]:
    stems: list[str] = []
    for plot in sweep["plots"]:
        x = (plot["x"] or "policy").replace(".", "_")  # a dot would pass for a suffix
        stem = f"{sweep['name']}_{plot['y']}_vs_{x}"
        stems.append(f"{stem}_{len(stems) + 1}" if stem in stems else stem)
    return stems


def _section(store: Stored, sweep: Mapping[str, Any], files: dict[str, Any]) -> dict[str, Any]:
    """One sweep's part of the page. Its plots and its table are added to `files`."""
    points = store.points(sweep)
    missing = [
        f"{e['policy']}, {settings(e['grid'] | {'seed': e['seed']})}: {e['error'] or 'not run yet'}"
        for e in sweep["entries"]
        if not store.point(e["key"])
    ]
    networks = {point["network"] for point in points}
    title = {"title": networks.pop() if len(networks) == 1 else ""}
    images: list[dict[str, str]] = []
    for plot, stem in zip(sweep["plots"] if points else (), _stems(sweep), strict=False):
        found = curves_of(slopes(points) if plot["y"] == SLOPE else points, plot["x"], plot["y"])
        files[f"tables/{stem}.tex"] = _across(found, plot["x"], plot["y"], sweep["title"]).latex()
        try:
            axes = draw(found, plot["x"], plot["y"], **title | plot.get("look", {}))
        except ValueError as error:  # the tables are still wanted
            missing.append(f"{stem} is not drawn: {error}")
            print(missing[-1], file=sys.stderr)
            continue
        files |= plotting.files_of(axes, f"figures/{stem}")
        images.append(
            {"name": stem, "data": base64.b64encode(files[f"figures/{stem}.png"]).decode()}
        )
    figures = dict.fromkeys(plot["y"] for plot in sweep["plots"])
    _warn_of_undrawn_bounds(points, figures)
    if SLOPE in figures:
        table = _table(slopes(points), [SLOPE])
    else:
        if figures.keys() & {"ber", "per", "pep", "ber_bound"}:
            measured = [records.figures_of(p) for p in points if not p.get("computed")]
            figures |= dict.fromkeys(unsent(measured))
        table = sweep["table"] or _table(points, figures)
    shown_table = Table(table[0], table[1:])
    files[f"tables/{sweep['name']}.tex"] = shown_table.latex()
    files |= _inputs(sweep, points)
    return {
        "title": sweep["title"],
        "points": with_slopes(points),
        "missing": missing,
        "images": images,
        "table": shown_table,
    }


def _across(curves: Mapping[str, Curve], x: str | None, y: str, title: str) -> Table:
    """A plot as a table, with its x down the side and its curves across."""
    if x is None:
        values = (
            [label, *map(with_interval, each.points.values())] for label, each in curves.items()
        )
        return Table(["policy", with_unit(y)], [*values], f"{title}, with 95% intervals")
    places = list(dict.fromkeys(place for curve in curves.values() for place in curve.points))
    rows = [
        [
            shown(place),
            *(with_interval(c.points[place]) if place in c.points else "" for c in curves.values()),
        ]
        for place in places
    ]
    caption = f"{title}: {with_unit(y)}, with 95% intervals"
    return Table([plotting.AXIS_NAMES.get(x, x), *curves], rows, caption)


def _versions(points: Sequence[Point]) -> list[str]:
    return sorted({f"{name} {v}" for point in points for name, v in point["versions"].items()})


def _inputs(sweep: Mapping[str, Any], points: Sequence[Point]) -> dict[str, str]:
    """What a colleague needs to repeat it. Up to release 0.4 that was not recorded."""
    if not sweep.get("text"):
        return {}
    opened = {(p["policy"], *each) for p in points for each in p.get("opened", {}).items()}
    files = [dict(zip(("policy", "file", "sha256"), each, strict=True)) for each in sorted(opened)]
    about = {
        "format": 1,
        "options": sweep["options"],
        "files": sweep["files"] + files,
        "versions": _versions(points),
    }
    stem = f"inputs/{sweep['name']}"
    return {f"{stem}.toml": sweep["text"], f"{stem}.json": json.dumps(about, indent=1)}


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
        rows.append([records.label_of(point), point["network"], *place, *values])
    return rows


def _place(point: Point) -> str:
    return f"{point['network']} {point['grid']}"
