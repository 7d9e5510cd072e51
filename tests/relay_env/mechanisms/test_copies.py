"""A copy of a built-in mechanism, outside the package and under other names, is treated alike."""

import ast
import importlib.util
import inspect
import re
import sys

import numpy as np
import pytest

import baselines
import relay_env
from agents.central.offer import HandedOffer
from baselines import analysis
from relay_env import Config, evaluate, mechanisms
from relay_env.channels.seeding import Episode, replica_keys
from relay_env.config import SHORTHANDS
from relay_env.sampling.warmup import default_warmup
from relay_env.simulator import Simulator
from tests.helpers import expects, long

SMALL = {"clusters": 2, "relays": 3, "buffer_size": 4, "packet_symbols": 20}
ONE_WAY = {"clusters": 1, "relays": 2, "antennas": 1, "exchange": "one-way", "buffer_size": 2}
ONE_WAY |= {"buffer_sharing": "relay", "target_rate": 1}
IDEAL = ONE_WAY | {"packets": "ideal", "reward": "goodput", "snr_db": 8}
TRAFFIC = {"arrival_rate": 0.15, "queue_size": 3, "loss_weight": 9, "reward": "backlog"}
OVERHEARD = {"pilots": "overheard", "doppler": 0.02, "fading": "jakes"}
POWER = {"power_levels_db": (-3, 0, 3), "energy_weight": 0.002}
EVERYTHING = SMALL | TRAFFIC | OVERHEARD | POWER | {"retransmit": True, "target_rate": 2}
EVERYTHING |= {"deadline": 6, "fairness_weight": 0.5, "fairness_window": 20}
ALONE = [
    ("Outage", ONE_WAY | {"reward": "outage"}),
    ("IdealPackets", ONE_WAY | {"packets": "ideal", "reward": "goodput"}),
    ("Retransmission", SMALL | TRAFFIC | {"retransmit": True}),
    ("OverheardPilots", SMALL | OVERHEARD),
    ("Traffic", SMALL | TRAFFIC),
    ("Deadline", SMALL | {"deadline": 4}),
    ("Deadline", ONE_WAY | {"deadline": 3, "late": "keep", "reward": "goodput"}),
    ("Fairness", SMALL | {"fairness_weight": 0.01, "fairness_window": 20}),
    ("PowerLevels", SMALL | POWER),
    ("Underlay", ONE_WAY | {"packets": "ideal", "reward": "outage"}),
    ("Eavesdropper", ONE_WAY | {"snr_db": 10, "reward": "outage"}),
    ("AdaptiveRate", ONE_WAY | {"packets": "ideal", "reward": "goodput", "target_rate": 0.5}),
    ("Battery", IDEAL | {"idle": True}),
    ("Nakagami", IDEAL),
    ("QuantisedCSI", SMALL),
    ("ShortPackets", IDEAL),
    ("SuccessiveRelaying", IDEAL),
    ("NOMA", IDEAL | {"clusters": 2}),
]
ARGUMENTS = {
    "Battery": {"capacity": 2, "harvest": 0.3},
    "Nakagami": {"m": 2},
    "QuantisedCSI": {"bits": 2},
    "ShortPackets": {"symbols": 100, "bits": 200},
    "SuccessiveRelaying": {"iri_db": 5},
}
TOGETHER = [long(name, EVERYTHING) for name in SHORTHANDS if name != "IdealPackets"]
DECLARED = (
    "service",
    "power_db",
    "power_share",
    "eavesdropper_rate",
)  # the keys and axes that built-in mechanisms declare


def source_of(name):
    return inspect.getsource(sys.modules[getattr(mechanisms, name).__module__])


def renamed(name):
    source = source_of(name)
    if ".uniform(" not in source:  # a class's name seeds its random numbers
        source = re.sub(rf"class {name}\b", f"class My{name}", source)
    for field in inspect.get_annotations(getattr(mechanisms, name)):
        source = re.sub(rf"(self\.|^    ){field}\b", rf"\1my_{field}", source, flags=re.M)
    for declared in DECLARED:
        source = source.replace(f'"{declared}"', f'"my_{declared}"')
    return source


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    """Gives the network with the built-in mechanism, and the one with its copy in that place."""
    folder = tmp_path_factory.mktemp("copies")

    def build(name, fields):
        module_name = f"copy_of_{name.lower()}"
        if module_name not in sys.modules:
            (file := folder / f"{module_name}.py").write_text(renamed(name), encoding="utf-8")
            spec = importlib.util.spec_from_file_location(module_name, file)
            sys.modules[module_name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[module_name])
        copied, shorthand = vars(sys.modules[module_name]), SHORTHANDS.get(name)
        kind = copied.get(f"My{name}") or copied[name]
        if shorthand is None:
            given = ARGUMENTS.get(name, {})
            copy = kind(**{f"my_{key}": value for key, value in given.items()})
            built_in = getattr(mechanisms, name)(**given)
            return Config(**fields, mechanisms=[built_in]), Config(**fields, mechanisms=[copy])
        moved = {f"my_{key}": fields[key] for key in shorthand.fields if key in fields}
        others = {key: fields[key] for key in fields if key not in shorthand.fields}
        copy = kind(**moved) if shorthand.value is None else kind()
        return Config(**fields), Config(**others, mechanisms=[copy])

    return build


def plain(named):
    return {key.removeprefix("my_"): value for key, value in named.items()}


def assert_same(first, second):
    """Terms of the reward may be added in another order."""
    first, second = plain(first), plain(second)
    assert first.keys() == second.keys()
    for key, value in first.items():
        np.testing.assert_allclose(value, second[key], rtol=1e-12, atol=1e-12, err_msg=key)


def test_every_built_in_mechanism_is_copied():
    assert {name for name, _ in ALONE} == set(mechanisms.__all__)


@pytest.mark.parametrize("name", mechanisms.__all__)
def test_it_imports_and_touches_public_names_only(name):
    for node in ast.walk(ast.parse(source_of(name))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("relay_env"):
            assert node.module == "relay_env"
            assert {alias.name for alias in node.names} <= set(relay_env.__all__)
        if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
            assert ast.unparse(node.value) == "self"


@pytest.mark.parametrize(("name", "fields"), ALONE + TOGETHER)
def test_trajectories_predictions_and_the_inputs_of_learners_are_the_same(both, name, fields):
    configs = [config.replace(observation="full") for config in both(name, fields)]
    simulators, rng = [Simulator(config, 4) for config in configs], np.random.default_rng(0)
    offers = [*map(HandedOffer, configs)]
    rules = [*map(baselines.LinkBackpressure, configs)]
    numbers = {key: rng.normal() for key in rules[0].numbers}  # `service` is weighed by its name
    for rule in rules:
        rule.numbers = {key: numbers.get(key.removeprefix("my_"), 0) for key in rule.numbers}
    batches = [simulator.reset(Episode(replica_keys(0, 4))) for simulator in simulators]
    for slot in range(40):
        assert_same(*batches)
        if not configs[0].has_joint_actions:
            np.testing.assert_equal(*(o(b) for o, b in zip(offers, batches, strict=True)))
        np.testing.assert_array_equal(*(r(b) for r, b in zip(rules, batches, strict=True)))
        mask = batches[0]["action_mask"]
        actions = (rng.random(mask.shape) + mask * (slot % 7 > 0)).argmax(axis=1)  # some are masked
        batches, rewards, outcomes = zip(*(each.step(actions) for each in simulators), strict=True)
        np.testing.assert_allclose(*rewards, rtol=1e-12)
        assert_same(*({key: each[key] for key in each.dtype.names} for each in outcomes))


@expects("the intervals of")
@pytest.mark.parametrize(("name", "fields"), ALONE + TOGETHER)
def test_the_warm_up_and_the_metrics_are_the_same(both, name, fields):
    configs = both(name, fields)
    assert default_warmup(configs[0]) == default_warmup(configs[1])
    first, second = (
        evaluate(baselines.MaxWeight(c), c, 1600, replicas=8, warmup=40) for c in configs
    )
    assert_same(first.figures(), second.figures())
    assert first.unreliable == second.unreliable
    assert str(first).splitlines()[:-1] == str(second).splitlines()[:-1]  # the last names them


SOLVERS = {
    "Optimal": lambda config: baselines.Optimal(config).predicted_reward,
    "ceiling": baselines.ceiling,
    "buffer_chain": lambda config: analysis.buffer_chain(config).delay,
    "max_link_chain": lambda config: analysis.max_link_chain(config).outage,
    "rare events": lambda config: (
        evaluate(baselines.MaxWeight(config), config, 3200, rare_events=True).reward
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("name", "fields"), ALONE)
def test_a_solver_gives_the_same_number_or_refuses(both, solver, name, fields):
    def answer(config):
        try:
            return SOLVERS[solver](config)
        except ValueError as refusal:
            return str(refusal)

    of_built_in, of_copy = map(answer, both(name, fields))
    if not isinstance(of_copy, str):
        np.testing.assert_allclose(of_copy, of_built_in, rtol=1e-9)
    elif not isinstance(of_built_in, str):
        assert name in of_copy
