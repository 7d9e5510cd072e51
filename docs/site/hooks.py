"""What MkDocs needs beside docs/: the README as the home page, linked files, and the API pages.

The Markdown links as it must in the repository. These hooks move the links that leave docs/.
"""

import importlib
import inspect
import json
import logging
import re
from pathlib import Path

from mkdocs.structure.files import File

from relay_env import Assumption, Config, Mechanism
from relay_env.interface.mechanism import fields_model

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = {
    "relay_env": "Environments, evaluation and the interface for mechanisms",
    "relay_env.wrappers": "Wrappers",
    "relay_env.mechanisms": "Built-in mechanisms",
    "relay_env.link.phy": "The physical layer, as `relay_env.phy`",
    "baselines": "Baselines, the optimum and upper bounds",
    "baselines.analysis": "Closed forms",
    "agents": "Learned agents",
    "relay_bench": "Plots",
}
MAIN = (  # these come first in their package, and the others follow by name
    *("RelayEnv", "Config", "scenario", "evaluate", "compare", "Result", "Estimate", "Trial"),
    *("compare_schemes", "MWMaxLink", "best_rule", "Optimal", "ceiling", "Scheduler"),
    *("LinkPolicy", "make_vec_env", "LearningCurve", "load", "train"),
)
CONFIG_METHODS = ["replace", "changes", "value_of", "takes"]
_LINK = re.compile(r"\]\(([^)#:]+)(#[^)]*)?\)")
log = logging.getLogger("mkdocs.hooks")  # under `strict`, a warning fails the build


def _outside(path, folder):
    """The repository's file or folder that a link leaves docs/ for, if it does."""
    target = (folder / path).resolve()
    is_page = ROOT / "docs" in target.parents or target == ROOT / "README.md"
    return None if is_page else target.relative_to(ROOT)


def _as_page(path):
    """A file as a listing, or a folder as its Python files in turn."""
    if path.name == "CHANGELOG.md":
        return (ROOT / path).read_text(encoding="utf-8").replace("](docs/", "](")
    files = sorted((ROOT / path).glob("[!_]*.py")) if (ROOT / path).is_dir() else [ROOT / path]
    listings = (
        f"## {file.name}\n\n````{file.suffix[1:]}\n{file.read_text(encoding='utf-8')}\n````\n"
        for file in files
    )
    return f"---\nsearch: {{exclude: true}}\n---\n# {path.as_posix()}\n\n" + "\n".join(listings)


def _address(path):
    name = f"file-{path.as_posix().replace('/', '-')}"
    return name if path.suffix == ".ipynb" else f"{name}.md"


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme))
    files.append(File.generated(config, "style.css", abs_src_path=ROOT / "docs/site/style.css"))
    linked = {
        _outside(path, page.parent)
        for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
        for path, _ in _LINK.findall(page.read_text(encoding="utf-8"))
    }
    for path in sorted(each for each in linked if each and (ROOT / each).exists()):
        content = (ROOT / path).read_bytes() if path.suffix == ".ipynb" else _as_page(path)
        files.append(file := File.generated(config, _address(path), content=content))
        file.inclusion = type(file.inclusion).NOT_IN_NAV
    return files


def public_names(module):
    names = getattr(module, "__all__", None) or [
        name
        for name, value in vars(module).items()
        if getattr(value, "__module__", "") == module.__name__ and not name.startswith("_")
    ]
    return {name: getattr(module, name) for name in names}


def _check_documented(name, value):
    if not (value.__doc__ or "").strip():
        log.warning(f"{name} is public and has no docstring")
    for member, own in vars(value).items() if inspect.isclass(value) else ():
        is_code = inspect.isfunction(own) or isinstance(own, property | classmethod)
        if is_code and not member.startswith("_") and not inspect.getdoc(getattr(value, member)):
            log.warning(f"{name}.{member} is public and has no docstring")


def _fields(name, value):
    """The table of a class's fields, or of an enumeration's members."""
    if value is Assumption:
        yield from ("| Name | Means that |", "|---|---|")
        yield from (f"| `{member.name.lower()}` | {member.value} |" for member in value)
    elif value is Config or (inspect.isclass(value) and issubclass(value, Mechanism)):
        fields = (value if value is Config else fields_model(value)).model_fields
        if fields:
            yield from (f"| Field of `{value.__name__}` | Default | Meaning |", "|---|---|---|")
        for key, field in fields.items():
            if not field.description:
                log.warning(f"{name}.{key} is a public field and has no description")
            default = "required" if field.is_required() else f"`{field.default!r}`"
            yield f"| `{key}` | {default} | {' '.join(str(field.description).split())} |"
    yield ""


def _reference():
    for package, title in PACKAGES.items():
        yield f"## {title}\n"
        names = public_names(importlib.import_module(package))
        for name in [*(name for name in MAIN if name in names), *sorted(names.keys() - MAIN)]:
            if inspect.isclass(value := names[name]) or inspect.isfunction(inspect.unwrap(value)):
                shown = f"{package.replace('link.phy', 'phy')}.{name}"
                _check_documented(shown, value)
                options = {"heading": shown, "toc_label": name, "show_root_full_path": False}
                if value is Config:
                    options |= dict.fromkeys(("members", "inherited_members"), CONFIG_METHODS)
                yield f"::: {value.__module__}.{name}\n    options: {json.dumps(options)}\n"
                yield from _fields(shown, value)


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri.startswith("file-"):
        return markdown
    folder = ROOT if page.file.src_uri == "index.md" else ROOT / "docs"

    def moved(link):
        path, anchor = link[1], link[2] or ""
        if outside := _outside(path, folder):
            return f"]({_address(outside)})"
        return f"]({Path(path).name.replace('README.md', 'index.md')}{anchor})"

    markdown = _LINK.sub(moved, markdown).replace('src="docs/', 'src="')
    for picture in re.findall(r'src="([^"]+)"', markdown):
        if not (ROOT / "docs" / picture).is_file():
            log.warning(f"{page.file.src_uri} shows {picture}, which does not exist")
    return "\n".join([markdown, *_reference()]) if page.file.src_uri == "api.md" else markdown
