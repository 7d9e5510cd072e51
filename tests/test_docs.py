"""The code in the README, the docs and the examples runs as written."""

import doctest
import importlib
import re
import runpy
import sys
import types
from pathlib import Path

import gymnasium as gym
import nbclient
import nbformat
import pytest
import torch

import agents
import baselines
import relay_bench
import relay_env
from relay_bench.sweeps import sweep_file
from relay_env import SCENARIOS, Config
from tests.helpers import expects, long

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

BRIEF_STEPS = 20_000  # after which PPO is within a decibel of MW-Max-Link
PRINTS = {  # what each page's text says of its code
    "README": r"TW-Max-Min .* 0\.011.*PPO .*Optimum +\S+ ± \S+ +1\.[67]\de-3",
    "ceilings": r"^-0\.0027\d+ \[",
    "environment": r"\(5, 10, 4, 4\) \(5, 10, 2, 2, 2\)\n\(100, 55\)",
    "evaluation": r"Greedy .*ImperfectCSI.*'the channels'.* True\n1\.\d+e-12 \[",
    "extending": r"^\d+\.\d+ \[.*\n2\.\d+ \[",
    "multiagent": r"mine .*optimal timers .*pretrained .*central Max-Link",
    "paper": r"\] 17\.\d",
    "schedulers": r"^Backpressure .*\n-0\.00139\d? \[",
    "systems": r"max-ratio +-0\.08.*optimum +-0\.04",
    "training": r"^(-?0\.00\d+ \[\S+ \S+\n){3}relay-bench train MWMaxLinkDelay-v0",
    "tutorial": r"PPO \(3 runs\).*Gain in dB at a BER of 1%: -?0\.\d*[1-9]",
}


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@expects("the intervals of")
@pytest.mark.parametrize(
    "page",
    [
        long(p)
        if p.stem in ("README", "tutorial", "training", "evaluation", "extending", "multiagent")
        else p
        for p in PAGES
        if blocks(p) and p.stem not in ("libraries", "letter")
    ],
    ids=lambda page: page.name,
)
def test_a_pages_code_runs(page, capsys):
    code = re.sub(r"\.learn\([\d_]+", f".learn({BRIEF_STEPS}", "\n".join(blocks(page)))
    module = sys.modules[page.stem] = types.ModuleType(page.stem)
    exec(code, vars(module))
    printed = capsys.readouterr().out
    assert re.search(PRINTS[page.stem], printed, re.S) and not re.search(r"\bnan\b", printed)


PACKAGES = {package.__name__: package for package in (relay_env, baselines, agents, relay_bench)}
WITH_EXAMPLES = [
    path.relative_to(ROOT)
    for package in PACKAGES
    for path in sorted((ROOT / package).rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the intervals")
@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=str)
def test_the_examples_in_docstrings_run(path):
    """They may assume only the packages' own names, and `gym`."""
    module = importlib.import_module(".".join(path.with_suffix("").parts))
    found = [test for test in doctest.DocTestFinder().find(module) if test.examples]
    for test in found:
        for example in test.examples:
            example.source = re.sub(r"(learn\(|steps=)[\d_]+", r"\g<1>2048", example.source)
        names = sys.modules["example"] = types.ModuleType("example")
        test.globs = vars(names)
        test.globs |= PACKAGES | {"gym": gym}
        assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test).failed
    assert found


@pytest.mark.long
def test_an_edited_receiver_runs_its_new_code(python):
    source = (ROOT / "examples/own_receiver.py").read_text(encoding="utf-8")
    counted, bound = map(float, python(source).stdout.split())
    assert 0.7 < bound / counted < 1.4
    assert (
        float(python(source.replace("value += simd", "value -= simd")).stdout.split()[0]) != counted
    )


@pytest.mark.long
@pytest.mark.parametrize("name", ["own_scheduler", "own_world", "stock_ppo"])
def test_an_example_prints_intervals(name, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [name, "1"])  # the steps to train for
    runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
    assert re.search(r"\d \[-?\d.*\]", capsys.readouterr().out)


@pytest.mark.long
def test_the_attention_example_runs_the_whole_suite(bench, tmp_path):
    bench("benchmark", f"{ROOT}/examples/link_attention.py:train", "--quick", "--out", "out")
    scores = relay_bench.Scores.load(tmp_path / "out/quick.json")
    assert [run.steps for run in scores.runs] == [32_768] * 8 and not scores.assisted


@pytest.mark.long
def test_the_attention_example_beats_max_ratio_where_the_strongest_link_is_not_the_best():
    (task,) = (task for task in relay_bench.SUITE if "Secrecy" in task.id)
    model = runpy.run_path(str(ROOT / "examples/link_attention.py"))["train"](task, 0)
    assert task.score(task.evaluate(model)).low > 0


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the intervals")
def test_the_demo_prints_the_table_and_draws_the_plot(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr("sys.argv", ["paper_comparison", "1", "400"])
    runpy.run_path(str(ROOT / "examples/paper_comparison.py"), run_name="__main__")
    assert re.search(r"TW-Max-Min .* TWMaxMin-v0", capsys.readouterr().out)
    assert (tmp_path / "runs/demo/ber.png").stat().st_size > 10_000


@pytest.mark.long
def test_sionnas_correlated_channels_raise_the_error_rate(capsys):
    runpy.run_path(str(ROOT / "examples/sionna_channels.py"))
    weak, strong = map(float, re.findall(r"BER (\S+)", capsys.readouterr().out))
    assert strong > 1.5 * weak > 0


def shown_by(notebook):
    """Its tables as one text, the number of its pictures, and all that it printed."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output.get("data", {}) for output in outputs]
    tables = "".join(data.get("text/html", "") for data in shown)
    printed = "".join(output.get("text", "") for output in outputs)
    return tables, sum("image/png" in data for data in shown), printed


def test_the_notebook_is_stored_with_its_outputs():
    notebook = nbformat.read(ROOT / "examples/tour.ipynb", 4)
    assert all(cell.outputs for cell in notebook.cells if cell.cell_type == "code")
    tables, pictures, printed = shown_by(notebook)
    assert "<td>PPO</td>" in tables and pictures == 2 and "gain in dB" in printed


@pytest.mark.long
def test_the_notebook_shows_tables_and_plots_under_a_real_kernel():
    notebook = nbformat.read(ROOT / "examples/tour.ipynb", 4)
    for cell in notebook.cells:
        cell.source = cell.source.replace("300_000", str(BRIEF_STEPS))
        cell.source = cell.source.replace("25_000", "2000, replicas=16")
        cell.source = cell.source.replace("Optimal})", "Optimal}, slots=2000, replicas=16)")
    slow = "import time; relay_env.evaluate(lambda o: time.sleep(0.01) or 0, env, 2, replicas=2)"
    notebook.cells += map(nbformat.v4.new_code_cell, (slow, "relay_env.Config(snr_db=3)"))
    tables, pictures, printed = shown_by(nbclient.execute(notebook))
    assert all(f"<td>{cell}</td>" in tables for cell in ("snr_db", "Optimum", "ber_bound"))
    assert pictures == 2 and "evaluate: " in printed
    assert 0 < abs(float(re.search(r"gain in dB at a BER of 1%: (\S+)", printed)[1])) < 1


def test_the_sweep_files_are_valid(tmp_path):
    (tmp_path / "mine.py").write_text("def policy(observation): return 0")
    on_page = blocks(ROOT / "docs/sweeps.md", "toml")
    for text, points in zip(on_page, (4 * 4, 3 * 2 * (3 * 2 + 1)), strict=True):
        (tmp_path / "page.toml").write_text(text)
        assert len(sweep_file.read(tmp_path / "page.toml").entries) == points
    assert len(sweep_file.read(ROOT / "examples/receivers.toml").entries) == 4 * 4
    for name, points in (("latency_load", 5 * 5), ("ppo_snr", 10 * 4)):
        assert len(sweep_file.read(ROOT / f"examples/{name}.toml").entries) == points


@pytest.mark.long
def test_the_letters_guide_runs(bench, tmp_path):
    page = ROOT / "docs/letter.md"
    (tmp_path / "mine.py").write_text(blocks(page)[0], encoding="utf-8")
    layers = torch.nn.Linear(3, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1)
    torch.save(torch.nn.Sequential(*layers).state_dict(), tmp_path / "weights.pt")
    for text, points in zip(blocks(page, "toml"), (9, 9, 16), strict=True):
        brief = text.replace("100_000", "1000\nwarmup = 0").replace("Best-Rule", "Greedy")
        (tmp_path / "page.toml").write_text(brief)
        assert f"{points} done, 0 failed" in bench("sweep", "page.toml", "--out", "out").stdout
    printed = bench("cost", "MWMaxLink-v0", "mine.py:Policy").stdout
    assert re.search(r"mine.py:Policy .* 81 +12,800 +distance", printed)  # 100 × 2 × (48 + 16)


def test_every_field_is_documented():
    page = (ROOT / "docs/environment.md").read_text(encoding="utf-8")
    assert not [name for name in Config.model_fields if f"`{name}`" not in page]


def test_the_generated_pages_are_up_to_date():
    for name, page in runpy.run_path(str(ROOT / "docs/site/generate.py"))["PAGES"].items():
        stored = (ROOT / "docs" / name).read_text(encoding="utf-8")
        assert stored == page(), "run python docs/site/generate.py"
    assert all((ROOT / f"docs/environments/{env_id}.png").exists() for env_id in SCENARIOS)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        if path.startswith("https://"):
            continue
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            heading = rf"^#+ {anchor.replace('-', '.')}$"
            text = target.read_text(encoding="utf-8").replace("'", "")
            assert re.search(heading, text, re.I | re.M), anchor
