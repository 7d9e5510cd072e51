"""Trial runs that hold a user's mechanisms to what they promise.

A promise to be independent of something is tested by changing that thing: the run must then play
as before. A promise about a method's answers is tested on those that it gave. A trial can refute a
promise, and never proves one.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from relay_env.channels import layout
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.config_cache import memoised
from relay_env.core_config import CoreConfig
from relay_env.features.predicted_reward import LinkMetrics
from relay_env.interface.assumptions import Assumption, acts, is_called, kept_by
from relay_env.interface.installed import Installed
from relay_env.interface.mechanism import Mechanism
from relay_env.network.observation import has_imperfect_csi
from relay_env.sampling.interception import Changed, intercept
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, IntArray, Observation
from relay_env.support.randomness import borrowed_generators

Run = dict[str, Array]  # each [slot, row, ...]
Choose = Callable[[Simulator, Observation], IntArray]
_SLOTS, _ROWS, _MOST_LINKS = 192, 16, 2**13
_LATER = 1_000_003  # slots. It is a prime, so that no period hides in it
_OF_THE_NETWORK = "reward", "action_mask", "distance", "buffer"


def mixed_choice(simulator: Simulator, batch: Observation, seed: int = 0) -> IntArray:
    """The strongest valid link in the last row and every other one, and elsewhere any action."""
    mask, rng = batch["action_mask"], np.random.default_rng([seed, simulator.slot])
    actions = np.asarray(((1 + rng.random(mask.shape)) * mask).argmax(axis=1))
    actions[::-2] = simulator.actions.strongest(batch)[::-2]
    return actions


def trial_run(
    config: CoreConfig,
    choose: Choose = mixed_choice,
    prepare: Callable[[Simulator], None] = lambda _: None,
    alone: bool = False,
    slots: int = _SLOTS,
) -> Run:
    """The observations without the CSI, the rewards, the outcomes and the mechanisms' metrics.

    With `alone`, only the last environment of the batch is played.
    """
    rows = max(min(_ROWS, _MOST_LINKS // config.links, 2**28 // config.bytes_per_row), 1)
    keys = replica_keys(0, rows)[-1 if alone else 0 :]
    slots, found = max(min(slots, 2**19 // config.links), 4), defaultdict(list)
    with warnings.catch_warnings(), borrowed_generators():
        warnings.filterwarnings("ignore", "trace ")  # the real run says it
        simulator = Simulator(config.replace(observation="csi"), len(keys), reads=())
        prepare(simulator)
        batch = simulator.reset(Episode(keys, Domain.CALIBRATION, slots=slots))
        while simulator.slot < slots and not simulator.exhausted:
            batch, reward, outcome = simulator.step(choose(simulator, batch))
            metrics = {f"metric {name}": pair[0] for name, pair in simulator.figures.items()}
            for key, value in (batch | metrics | {"reward": reward, "outcome": outcome}).items():
                found[key].append(value)
    return {key: np.array(values) for key, values in found.items()}


@memoised(32)
def check_promises(config: CoreConfig) -> None:
    """Raise `ValueError` if a listed mechanism is caught breaking its `keeps` or `Declaration`."""
    listed = {
        index: each
        for index, each in enumerate(config.declared.checked)
        if each.recipe.call and not each.recipe.call.startswith("relay_env.") and is_called(each)
    }
    if not listed:
        return
    answers: dict[int, dict[str, list[Any]]] = {index: defaultdict(list) for index in listed}
    usual = trial_run(config, partial(_noting_chances, answers), partial(_note_answers, answers))
    if len(usual["reward"][0]) > 1 and (key := _difference(usual, trial_run(config, alone=True))):
        names = " or ".join(each.mechanism.name for each in listed.values())
        raise ValueError(
            f"mechanism {names}: one environment's {key} depends on more than its own seed and "
            "actions. Keep the batch axis, as in sum(axis=1), make all state in reset(), and draw "
            "only from network.uniform and network.rayleigh"
        )
    for index, each in listed.items():
        found = _broken_by_answers(config, each, answers[index], usual)
        for promise, finding in (*found, *_broken_by_changes(config, each, index, usual)):
            raise ValueError(
                f"mechanism {each.mechanism.name} does not keep {promise}: in a trial run {finding}"
            )


@memoised(32)
def why_state_is_hidden(config: CoreConfig) -> str | None:
    """What a trial run finds that a user's mechanism rests on, beside the levels and its states."""
    keys = *_OF_THE_NETWORK, *(state.key for state in config.declared.states)
    for index, each in enumerate(config.declared.checked):
        if not each.recipe.call or each.recipe.call.startswith("relay_env.") or not acts(each):
            continue
        usual = trial_run(config)
        for with_ages, cause in (
            (False, "remembers more than it declares in `states`, or reads the slot's number"),
            (True, "reads the groups' ages, delay or latency"),
        ):
            forget = partial(_on_mechanism, index, partial(_forget, with_ages))
            if key := _difference(usual, trial_run(config, prepare=forget), keys):
                return (
                    f"the mechanism {each.mechanism.name} {cause}: it changed the {key} in a trial"
                )
    return None


def _on_mechanism(
    index: int, change: Callable[[Simulator, Mechanism], None], simulator: Simulator
) -> None:
    change(simulator, simulator.hooks.mechanisms[index])


def _difference(first: Run, second: Run, keys: tuple[str, ...] | None = None) -> str | None:
    """The first key in which the rows that both runs have differ."""
    for key in keys or sorted(first.keys() - {"outcome"}):
        rows = second[key].shape[1]
        if not np.allclose(first[key][:, -rows:], second[key], rtol=1e-4, atol=1e-30):
            return key
    return None


def _note_answers(answers: dict[int, dict[str, list[Any]]], simulator: Simulator) -> None:
    def call(noted: dict[str, list[Any]], name: str, method: Any, network: Any, *slot: Any) -> Any:
        answer = method(network, *slot)
        if name in ("allows", "counts", "reward"):
            noted[name].append(np.array(answer))
        if name == "counts":
            noted["hops"].append(slot[0].copy())
        return answer

    for index, noted in answers.items():
        intercept(simulator.hooks.mechanisms[index], partial(call, noted))


def _noting_chances(
    answers: dict[int, dict[str, list[Any]]], simulator: Simulator, batch: Observation
) -> IntArray:
    actions, config = mixed_choice(simulator, batch), simulator.config
    links = LinkMetrics(config, simulator.links, simulator.buffers, simulator.seen)
    table, rows = simulator.actions, np.arange(simulator.rows)
    for index, noted in answers.items():
        if simulator.hooks.mechanisms[index].defines("counts"):
            chances = simulator.predictor.chances_of(simulator.hooks.mechanisms[index], links)
            chances = np.broadcast_to(chances, (len(rows), table.hops)).astype(float)
            for hop in range(simulator.hooks.hops):
                noted["chances"].append(table.of_hop(chances, hop, np.nan)[rows, actions])
    return actions


def _broken_by_answers(
    config: CoreConfig, installed: Installed, answers: dict[str, list[Any]], run: Run
) -> Iterator[tuple[str, str]]:
    """Each promise that an answer breaks, with the finding."""
    kept, said = kept_by(installed), installed.declaration
    if Assumption.MASKS in kept and not all(each.all() for each in answers["allows"]):
        yield "'masks'", "its allows() masked a link"
    if Assumption.CHARGES in kept and any(each.any() for each in answers["reward"]):
        yield "'charges'", "its reward() was not 0"
    if any((each > 0).any() for each in answers["reward"]):
        if Assumption.HINDERS in kept:
            yield "'hinders'", "its reward() was above 0"
        if said.only_charges:
            yield "only_charges", "its reward() was above 0"
    if said.drops and said.age_limit and not said.marks_late and run["age"].max() > said.age_limit:
        yield f"age_limit={said.age_limit}", f"a group grew {run['age'].max():g} slots old"
    if not answers["counts"]:
        return
    hops = np.array(answers["hops"])
    sent = ~(hops["idle"] | hops["invalid_action"])
    counts = np.array([np.broadcast_to(each, hops.shape[1]) for each in answers["counts"]], float)
    hops, counts, chances = hops[sent], counts[sent], np.array(answers["chances"], float)[sent]
    rates = hops["weakest_rate"]
    if (rates[counts > 0] < (said.least_rate or 0) * (1 - 1e-6)).any():
        yield f"least_rate={said.least_rate}", "a hop below that rate counted"
    if said.detects_errors and hops["hop_errors"][counts > 0].any():
        yield "detects_errors", "a hop with a wrong bit counted"
    for assumption in {Assumption.HOPS, Assumption.HINDERS} & kept if (counts > 1).any() else ():
        yield repr(assumption.name.lower()), "its counts() moved several groups"
    link = np.stack([hops[part] for part in ("level", "mode", "cluster", "relay")], axis=1)
    for failed in np.flatnonzero(counts == 0) if Assumption.HOPS in kept else ():
        if (counts[(link == link[failed]).all(axis=1) & (rates < rates[failed])] > 0).any():
            yield "'hops'", "a hop failed where a weaker one on the same link counted"
            break
    # The chance of no wrong bit comes from a union bound, and other chances from the CSI.
    if Assumption.CHANCES in kept and not (said.detects_errors or has_imperfect_csi(config)):
        known = ~np.isnan(chances)
        if _predicts_badly(chances[known], np.minimum(counts[known], config.depth)):
            yield "'chances'", "its chances() did not predict its counts()"


def _predicts_badly(chances: Array, counts: Array) -> bool:
    """Whether the errors are biased, over all hops or over those with the higher chances."""
    errors = counts - chances
    is_high = chances > np.mean(chances) if len(chances) else chances > 0
    for part in (errors, errors[is_high], errors[~is_high]):
        if abs(part.sum()) > 5 * np.sqrt((part**2).sum()) + 0.02 * len(part):
            return True
    return False


def _broken_by_changes(
    config: CoreConfig, installed: Installed, index: int, usual: Run
) -> Iterator[tuple[str, str]]:
    """Each promise of independence that a changed run refutes, with the finding."""
    mechanism, kept = installed.mechanism, kept_by(installed)
    names = [mechanism.keeps] if isinstance(mechanism.keeps, str) else mechanism.keeps
    promised = {str(getattr(name, "name", name)).lower() for name in names}

    def changes(change: Callable[[Simulator, Mechanism], None], keys: Any = None) -> str | None:
        prepare = partial(_on_mechanism, index, change)
        return _difference(usual, trial_run(config, prepare=prepare), keys)

    for name in {"levels", "buffers"} & promised if Assumption.BUFFERS in kept else ():
        if key := changes(partial(_forget, name == "levels"), _OF_THE_NETWORK):
            causes = "its state, the slot's number" + " or the groups' ages" * (name == "levels")
            yield repr(name), f"the {key} depended on {causes}"
    if "bits" in promised and (key := changes(_hide_errors)):
        yield "'bits'", f"the {key} depended on the bit errors"
    for name in {"csi", "hinders"} & promised if mechanism.defines("observe") else ():
        shown = tuple(each.key for each in config.declared.shown_by(installed))
        if has_imperfect_csi(config) and (key := changes(_hide_channels, shown)):
            yield repr(name), f"its {key} revealed channels that the scheduler does not know"
    if (
        "hinders" in promised
        and mechanism.defines("feedback")
        and config.csi_beta
        and changes(_hide_channels, ("distance",))
    ):
        yield "'hinders'", "its feedback() told the true channels, which no receiver knows"
    scales = any(map(mechanism.defines, ("gain", "joint_gain", "feedback")))
    if "csi" in promised and scales and not config.declared.hears_pilots:
        other_actions = trial_run(config, partial(mixed_choice, seed=1))
        if _difference(usual, other_actions, ("distance",)):
            yield "'csi'", "its gain or its feedback depended on the actions"


def _forget(with_ages: bool, simulator: Simulator, mechanism: Mechanism) -> None:
    """The mechanism starts anew in each slot, much later, and with older groups if `with_ages`.

    It keeps only the states that it declares.
    """
    last_slot, states = 0, mechanism.declare(simulator.hooks.batch.config).states

    def call(name: str, method: Any, network: Any, *slot: Array) -> Any:
        nonlocal last_slot
        if network.slot != last_slot:
            last_slot = network.slot
            kept = {name: np.array(getattr(mechanism, name)) for name in states}
            mechanism.reset(network)
            vars(mechanism).update(kept)
        later = Changed(network, slot=network.slot + _LATER)
        if with_ages:
            ages = network.buffers.ages
            older = Changed(network.buffers, ages=ages + _LATER * (ages >= 0))
            later = Changed(later, buffers=older, queues=[older, *network.queues[1:]])
            (hops := network.hops.copy())["latency"] *= _LATER // 1000
            later, slot = Changed(later, hops=hops), tuple(each.copy() for each in slot)
            for each in slot:
                each["delay"] *= _LATER // 1000
                each["latency"] *= _LATER // 1000
        return method(later, *slot)

    intercept(mechanism, call)


def _hide_errors(simulator: Simulator, mechanism: Mechanism) -> None:
    def call(name: str, method: Any, network: Any, *slot: Array) -> Any:
        slot = tuple(each.copy() for each in slot)
        for each in slot:
            each["hop_errors"] = each["bit_errors"] = each["packet_errors"] = 0
        return method(network, *slot)

    intercept(mechanism, call)


def _hide_channels(simulator: Simulator, mechanism: Mechanism) -> None:
    """`observe` and `feedback` get the CSI that is theirs, whichever channels they ask for."""

    def call(name: str, method: Any, network: Any, *slot: Array) -> Any:
        if name in ("observe", "feedback"):
            known = simulator.hooks.turn.reported or layout.unpack(
                simulator.config, simulator.known
            )
            network = Changed(network, channels=lambda true=True: known)
        return method(network, *slot)

    intercept(mechanism, call)
