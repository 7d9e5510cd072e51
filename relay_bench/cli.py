"""The command line. Each command imports what it needs itself, so that `--help` is instant."""

import codecs
import contextlib
import importlib.util
import io
import json
import os
import re
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

app = typer.Typer(
    help="Train, compare and sweep schedulers on the relay network.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

EnvId = Annotated[str, typer.Argument(metavar="ID", help="A registered id, such as MWMaxLink-v0.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]
Seed = Annotated[int, typer.Option(help="The seed.")]
Slots = Annotated[int, typer.Option(help="Slots to measure for each policy.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="FIELD=VALUE", help="Change a field; repeatable."),
]
RareEvents = Annotated[
    bool, typer.Option("--rare-events", help="Estimate tiny error rates by importance sampling.")
]
Warmup = Annotated[
    int | None,
    typer.Option(help="Slots that each replica drops first. [default: until it settles]"),
]
Trust = Annotated[
    bool, typer.Option("--trust", help="Import the modules that an agent's file names.")
]
Workers = Annotated[int | None, typer.Option(help="Local processes. [default: one per core]")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
]


_MOST_SEEDS = 100
_PLAIN_TEXT = str.maketrans(
    {"−": "-", "µ": "u", "±": "+-", "×": "x", "†": "(!)", "‡": "(!!)", "─": "-"}
)


def _fields(changes: list[str] | None) -> dict[str, Any]:
    """`field=value` pairs. A value is JSON where it can be, and text otherwise."""
    fields = {}
    for change in changes or ():
        name, equals, text = (part.strip() for part in change.partition("="))
        if not equals:
            raise ValueError(f"--set needs FIELD=VALUE, not {change!r}")
        if name in fields:
            raise ValueError(f"--set gives {name} twice")
        try:
            fields[name] = None if text.lower() == "none" else json.loads(text)
        except ValueError:
            fields[name] = text
    return fields


@contextlib.contextmanager
def _no_exit() -> Iterator[None]:
    """A user's code must not end the command as if all had gone well."""
    try:
        yield
    except SystemExit as error:
        raise ValueError(f"a policy or its module called sys.exit({error.code!r})") from None


def _show_version(asked: bool) -> None:
    if asked:
        from relay_env import __version__

        print(f"relay-env {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """The options that come before a command."""


@app.command()
def compare(
    env_id: EnvId = "MWMaxLink-v0",
    policies: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[POLICY]...",
            help="A baseline's name, 'rules' for all of them, 'shipped' for the pretrained agent, "
            "a run folder, 'runs/*' for several seeds, "
            "module:function, file.py:function, or a Stable-Baselines3 .zip (which is unpickled). "
            "The published scheme, the best tuned baseline and the optimum are always included, "
            "and beside a team the best timers. [default: rules]",
        ),
    ] = None,
    changes: Changes = None,
    slots: Slots = 200_000,
    seed: Seed = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also save the table and plot.")
    ] = None,
    rare_events: RareEvents = False,
    warmup: Warmup = None,
    trust: Trust = False,
) -> None:
    """Rank policies on the same channels.

    Every policy meets the same channels, so their differences have paired intervals.

    \b
    Example:
      relay-bench compare MWMaxLink-v0 shipped runs/mine --set snr_db=8
    """
    from relay_bench.commands import comparison

    with _no_exit():
        comparison.run(
            env_id,
            _fields(changes),
            policies or ["rules"],
            slots,
            seed,
            out,
            rare_events,
            warmup,
            trust,
        )


@app.command()
def train(
    env_id: EnvId,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder to write to. [default: runs/ID-AGENT-SEED]"),
    ] = None,
    seed: Seed = 0,
    changes: Changes = None,
    agent: Annotated[
        str | None,
        typer.Option(help="One of the kinds above. [default: value, or team for timers]"),
    ] = None,
    steps: Annotated[int | None, typer.Option(help="Environment steps to train for.")] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from DIR's checkpoint, if any.")
    ] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the run in DIR.")] = False,
    seeds: Annotated[
        str | None, typer.Option(metavar="N|A,B,...", help="Train N seeds, or these, side by side.")
    ] = None,
) -> None:
    """Train an agent.

    --set takes the network's fields and the training settings. The kinds of agent are:

    \b
    value  is handed what each link will pay, and learns what each state is worth
    csi    is the same agent, but learns what a link will pay from raw CSI
    team   is one policy for relays that contend by timers
    ppo    is Stable-Baselines3's PPO, unchanged, on the compact view

    \b
    Example:
      relay-bench train MWMaxLink-v0 --agent csi --out runs/mine
    """
    from relay_bench.commands import training

    given = {
        name: value for name, value in (("agent", agent), ("steps", steps)) if value is not None
    }
    fields = _fields(changes)
    for name in (name for name in given if fields.get(name, given[name]) != given[name]):
        raise ValueError(f"--{name} and --set {name} differ: give one")
    fields |= given
    out = out or Path("runs", f"{env_id}-{fields.get('agent', 'default')}-{seeds or seed}")
    settings = [word for name in fields for word in ("--set", f"{name}={json.dumps(fields[name])}")]

    def command(seed: int) -> str:
        return shlex.join(
            ["relay-bench", "train", env_id, "--out", "DIR", "--seed", str(seed), *settings]
        )

    if seeds is None:
        training.run(env_id, fields, out, seed, resume, overwrite, command(seed))
    else:
        commands = {own: command(own) for own in _seeds(seeds, seed)}
        training.run_seeds(env_id, fields, out, commands, resume, overwrite)


def _seeds(text: str, first: int) -> Sequence[int]:
    if not re.fullmatch(r"\s*(\d+\s*,\s*)*\d+\s*", text) or text.strip() == "0":
        raise ValueError(f"--seeds needs a count such as 3, or a list such as 1,2,5, not {text!r}")
    seeds = [*map(int, text.split(","))] if "," in text else range(first, first + int(text))
    if first and "," in text:
        raise ValueError("--seed is the first of --seeds N: leave it out with a list of seeds")
    if len(seeds) > _MOST_SEEDS:
        raise ValueError(f"--seeds asks for {len(seeds):,} runs and the limit is {_MOST_SEEDS}")
    return seeds


@app.command()
def explain(
    policy: Annotated[str, typer.Argument(metavar="POLICY", help="Named as for compare.")],
    env_id: Annotated[
        str | None,
        typer.Option("--id", metavar="ID", help="The network. [default: an agent's own]"),
    ] = None,
    changes: Changes = None,
    slots: Annotated[int, typer.Option(help="Slots to watch.")] = 50_000,
    seed: Seed = 0,
    out: Out = Path("explanation"),
    trust: Trust = False,
) -> None:
    """Draw what a policy chooses.

    The plots show its choices, where the best tuned baseline differs, and its buffers over time.

    \b
    Example:
      relay-bench explain runs/mine --out explanation
    """
    from relay_bench import policies
    from relay_bench.commands import explanation

    with _no_exit():
        source, config = policies.with_network(policy, env_id, _fields(changes), trust)
        name = "the agent" if source.kind == "shipped" else policy
        explanation.run(policies.build(source, config), name, config, slots, seed, out)


@app.command()
def cost(
    env_id: EnvId,
    policies: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[POLICY]...",
            help="Named as for compare. The published scheme is always included.",
        ),
    ] = None,
    changes: Changes = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also save the table and any plots.")
    ] = None,
    trust: Trust = False,
) -> None:
    """Time one decision, from raw CSI.

    The table also has the paper's operation counts, and a torch policy's parameters and FLOPs. A
    list for relays or clusters shows the growth.

    \b
    Example:
      relay-bench cost MWMaxLink-v0 Greedy mine.py:Policy --set relays=5,10,20 --out runs/cost
    """
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    from relay_bench.commands import cost

    with _no_exit():
        cost.run(env_id, _fields(changes), policies or (), out, trust)


@app.command()
def gain(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A sweep over snr_db.")],
    target: Annotated[float, typer.Option(help="The value to reach, such as 1e-3.")],
    figure: Annotated[str, typer.Option(help="ber, outage, throughput or any other.")] = "ber",
    over: Annotated[
        str | None, typer.Option(help="The reference policy. [default: the first]")
    ] = None,
) -> None:
    """Give each curve's gain in dB.

    This is how much less SNR a curve of a sweep needs to reach a target than the reference does
    on the same network.

    \b
    Example:
      relay-bench gain runs/receivers --figure ber --target 1e-3
    """
    from relay_bench.commands import gains

    print(gains.table(folder, figure, target, over))


@app.command()
def sweep(
    file: Annotated[Path, typer.Argument(metavar="FILE.toml", help="The sweep's description.")],
    out: Out,
    workers: Workers = None,
    scheduler: Scheduler = None,
    rare_events: RareEvents = False,
    warmup: Warmup = None,
    trust: Trust = False,
) -> None:
    """Run a grid of networks and policies.

    Finished points are kept, so the same command goes on after an interruption.

    \b
    Example:
      relay-bench sweep examples/receivers.toml --out runs/receivers
    """
    from relay_bench.sweeps import sweep_file, sweeping

    with _no_exit():
        plan = sweep_file.read(file, rare_events, warmup, trust=trust)
    raise typer.Exit(sweeping.run([plan], out, workers, scheduler))


@app.command()
def paper(
    out: Out,
    slots: Slots = 200_000,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    parts: Annotated[
        list[str] | None,
        typer.Option(
            "--part",
            metavar="NAME",
            help="Only ber, rate, buffers, asymmetry, diversity or complexity; repeatable.",
        ),
    ] = None,
) -> None:
    """Run the paper's experiments.

    Some that the paper leaves out are run too, such as buffer sizes and diversity.

    \b
    Example:
      relay-bench paper --part ber --out runs/paper
    """
    from relay_bench.commands import paper
    from relay_bench.sweeps import sweeping

    raise typer.Exit(sweeping.run(paper.plans(slots, seed, parts or ()), out, workers, scheduler))


@app.command()
def reproduce(
    name: Annotated[
        str,
        typer.Argument(
            metavar="NAME",
            help="paper, max-link, direct, underlay, secrecy, adaptive-rate, deadline, successive, "
            "noma or harvesting.",
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder, by default runs/NAME.")
    ] = None,
    learner: Annotated[bool, typer.Option(help="Include the pretrained agent.")] = True,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Draw a system's classic plot.

    It shows the published scheme, our baselines and the optimum.

    \b
    Example:
      relay-bench reproduce secrecy
    """
    from relay_bench.commands import reproduction
    from relay_bench.sweeps import sweeping

    out = out or Path("runs", name)
    plan = reproduction.plan_of(name, out, learner)
    raise typer.Exit(sweeping.run([plan], out, workers, scheduler))


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A sweep's folder.")],
) -> None:
    """Redraw a sweep's report.

    The tables and plots are made anew from the stored points, without simulating.

    \b
    Example:
      relay-bench report runs/receivers
    """
    from relay_bench.figures import report

    print(report.write(folder))


@app.command()
def benchmark(
    train: Annotated[
        str,
        typer.Argument(
            metavar="TRAIN",
            help="Your function of a task and a seed, as file.py:function or module:function.",
        ),
    ],
    out: Out = Path("runs/benchmark"),
    seeds: Annotated[
        int | None, typer.Option(help="Runs on each task. [default: 5, or 1 with --quick]")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Only check the code, which gives no result.")
    ] = False,
    name: Annotated[str | None, typer.Option(help="The learner's name in the tables.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Train and score your learner on the suite.

    Finished runs are kept, so the same command goes on after an interruption.

    \b
    Example:
      relay-bench benchmark examples/link_attention.py:train --quick
    """
    from relay_bench import policies
    from relay_bench.commands.benchmarking import benchmark

    with _no_exit():
        function = policies.function_named("TRAIN", train)
    options: Any = {"name": name, "workers": workers, "scheduler": scheduler}
    print(scores := benchmark(function, seeds, out=out, quick=quick, **options))
    print(f"The tables and plots are in {out}")
    raise typer.Exit(1 if scores.failures else 0)


@app.command()
def leaderboard(
    slots: Slots = 1_000_000,
    seed: Seed = 0,
    policies: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[POLICY]...",
            help="Your policies, named as for compare. {id} in a name stands for the id of each "
            "environment.",
        ),
    ] = None,
    ids: Annotated[
        list[str] | None,
        typer.Option("--id", metavar="ID", help="Only this environment; repeatable."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also save the table and its picture.")
    ] = None,
    warmup: Warmup = None,
    trust: Trust = False,
    wrap: Annotated[
        str | None,
        typer.Option(
            metavar="FUNCTION",
            help="What wrapped your policies' training environment, as file.py:function.",
        ),
    ] = None,
) -> None:
    """Score policies on every environment.

    Each has its published scheme, the best tuned baseline, the pretrained agent, and the optimum or
    an upper bound.

    \b
    Example:
      relay-bench leaderboard --id MWMaxLinkFading-v0 --slots 100000
    """
    from relay_bench.commands import leaderboard

    with _no_exit():
        print(
            leaderboard.markdown(slots, seed, policies or (), ids or (), out, warmup, trust, wrap)
        )


@app.command()
def trace(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A .npz, HDF5 or .mat file.")],
    changes: Changes = None,
) -> None:
    """Describe a file of channels.

    This shows how the trace is read, what is odd about it, and the fields that fit it.

    \b
    Example:
      relay-bench trace channels.mat
    """
    from relay_bench.commands import trace_report

    print(*trace_report.describe(file, _fields(changes)), sep="\n")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """What the output's encoding lacks becomes plain text, or else an escape."""
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].translate(_PLAIN_TEXT)
    return text.encode("ascii", "backslashreplace").decode(), error.end


def _arrange_imports() -> None:
    """Find users' modules in the current folder, but keep our `agents` and `baselines`."""
    root = Path(__file__).parent.parent
    specs = [importlib.util.find_spec(name) for name in ("agents", "baselines")]
    if any(spec and Path(spec.origin or "").parent.parent != root for spec in specs):
        sys.path.insert(0, str(root))
    sys.path.append(str(Path.cwd()))


def main() -> None:
    """Bad input ends in one line and status 2."""
    _arrange_imports()
    codecs.register_error("spell-out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell-out")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        app(windows_expand_args=False)  # a pattern such as runs/* names one method
    except (ValueError, OSError, ImportError) as error:
        print("error:", *str(error).split(), file=sys.stderr)
        sys.exit(2)
