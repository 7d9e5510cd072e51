"""What solvers assume of a network's mechanisms, and whether that holds."""

import enum
from collections.abc import Collection
from typing import TYPE_CHECKING, TypeVar

from relay_env.interface.installed import Installed
from relay_env.support import tables
from relay_env.support.validation import choice

if TYPE_CHECKING:
    from relay_env.core_config import CoreConfig

AnyConfig = TypeVar("AnyConfig", bound="CoreConfig")


class Assumption(enum.Enum):
    """A property that the optimum, an upper bound or a baseline may need of every mechanism.

    Each member's value says what is assumed. `Mechanism.keeps` takes the members, or their names.
    """

    LEVELS = "the buffer levels are the whole state"
    STATES = "a mechanism remembers nothing but the states that it declares"
    BUFFERS = "all state lies in the buffers"
    MASKS = "only the buffer levels mask actions"
    HOPS = "a hop moves one group unless its rate falls short"
    CHANCES = "the chance that a hop counts is known"
    CHARGES = "the reward has no other term than the core's"
    PACKETS = "every packet that is delivered counts"
    CSI = "what is known of the links does not depend on the actions"
    BITS = "bit errors cannot affect the state"
    HINDERS = "it only masks actions, lowers the reward or limits the feedback"


class Power(enum.Enum):
    """What a mechanism can do to the core. A solver refuses all that it does not list."""

    GAIN = "scales the links"
    DROPS = "drops groups"
    LATE = "marks groups as late"
    SOURCES = "adds source queues"
    PILOTS = "decides which links are sounded"
    FEEDBACK = "limits the CSI that is fed back"
    STATES = "has states of its own"
    JOINT = "sends two hops in a slot"
    DIRECT = "adds direct links"  # the field `direct_gain_db` does, and no mechanism


_ACTING = "feedback", "gain", "joint_gain", "allows", "observe", "chances", "counts", "reward"
_WATCHING = "after", "figures"
# An assumption holds for certain unless the mechanism defines one of these methods.
_BROKEN_ONLY_BY = {
    Assumption.MASKS: ("allows",),
    Assumption.HOPS: ("counts",),
    Assumption.CHANCES: ("counts",),
    Assumption.CHARGES: ("reward",),
    Assumption.PACKETS: (),
    Assumption.CSI: ("feedback", "observe", "gain", "joint_gain"),
    Assumption.BITS: ("counts", "reward", "after", "figures"),
}
_IMPLIES = {Assumption.LEVELS: Assumption.BUFFERS, Assumption.HINDERS: Assumption.CSI}
_RULES_OUT = {
    Power.GAIN: {Assumption.HINDERS},
    Power.FEEDBACK: set(),
    Power.STATES: {Assumption.LEVELS, Assumption.BUFFERS},
    Power.JOINT: {Assumption.HINDERS},
    Power.DROPS: {Assumption.LEVELS, Assumption.HINDERS},
    Power.LATE: {Assumption.LEVELS, Assumption.PACKETS},
    Power.SOURCES: {Assumption.LEVELS, Assumption.BUFFERS, Assumption.MASKS, Assumption.HINDERS},
    Power.PILOTS: {Assumption.LEVELS, Assumption.BUFFERS, Assumption.CSI},
}


def powers_of(installed: Installed) -> list[Power]:
    said = installed.declaration
    uses = {
        Power.GAIN: installed.mechanism.defines("gain"),
        Power.FEEDBACK: installed.mechanism.defines("feedback"),
        Power.JOINT: len(said.joint) or installed.mechanism.defines("joint_gain"),
        Power.STATES: said.states,
        Power.DROPS: said.drops,
        Power.LATE: said.marks_late,
        Power.SOURCES: said.source_queue_size,
        Power.PILOTS: said.hears_pilots,
    }
    return [power for power, is_used in uses.items() if is_used]


def _changes_the_task(installed: Installed) -> bool:
    said = installed.declaration
    return bool(said.axis or said.energy_price or not said.sends_bits)


def acts(installed: Installed) -> bool:
    """Whether it can affect the network, the reward or what the scheduler sees."""
    by_methods = any(map(installed.mechanism.defines, _ACTING))
    return by_methods or bool(powers_of(installed)) or _changes_the_task(installed)


def has_acting_listed_mechanism(config: "CoreConfig") -> bool:
    """Whether one in the config's `mechanisms` acts. Those that its fields turn on do not count."""
    return any(each.recipe.call and acts(each) for each in config.declared.checked)


def is_called(installed: Installed) -> bool:
    """Whether it acts, or watches the slots to measure something."""
    watches = installed.declaration.info or any(map(installed.mechanism.defines, _WATCHING))
    return acts(installed) or bool(watches)


def kept_by(installed: Installed) -> set[Assumption]:
    """Those that its `keeps` lists, and those that follow from what it defines and declares."""
    mechanism = installed.mechanism
    names = [mechanism.keeps] if isinstance(mechanism.keeps, str) else mechanism.keeps
    kind = f"assumption of mechanism {mechanism.name}"
    kept = {Assumption[choice(kind, getattr(n, "name", n), Assumption.__members__)] for n in names}
    kept |= {_IMPLIES[each] for each in kept if each in _IMPLIES}
    for assumption in Assumption:
        if assumption in _BROKEN_ONLY_BY:
            is_sure = not any(map(mechanism.defines, _BROKEN_ONLY_BY[assumption]))
        else:
            is_sure = not acts(installed)
        if assumption is Assumption.BITS and installed.declaration.info:
            is_sure = False
        if assumption is Assumption.CSI and installed.declaration.states:  # they are shown
            is_sure = False
        if is_sure:
            kept.add(assumption)
    if Assumption.LEVELS in kept or installed.declaration.states:
        kept.add(Assumption.STATES)
    for power in powers_of(installed):
        kept -= _RULES_OUT[power]
    return kept - {Assumption.HINDERS} if _changes_the_task(installed) else kept


def judges_by_links_alone(installed: Installed) -> bool:
    """Whether any `chances` that it has rest on no state and no random draw of its own."""
    defines = installed.mechanism.defines
    meets_the_slot = any(map(defines, ("gain", "joint_gain", "observe", "allows")))
    has_no_state = Assumption.LEVELS in kept_by(installed)
    return not defines("chances") or (has_no_state and not meets_the_slot)


def all_keep(config: "CoreConfig", *assumptions: Assumption) -> bool:
    """Whether every mechanism of the network keeps these."""
    return all(kept_by(each).issuperset(assumptions) for each in config.declared.checked)


def why_unsupported(
    config: "CoreConfig", needs: Collection[Assumption], handles: Collection[Power | str] = ()
) -> str | None:
    """Why a solver does not hold on this network, or None if it does.

    Args:
        config: The network.
        needs: What the solver assumes of every mechanism.
        handles: The powers that the solver has been taught, and the names of the built-in classes
            that it models itself. A subclass of one of those is another mechanism.
    """
    if config.direct_gain_db is not None and Power.DIRECT not in handles:
        return "it does not cover the direct links of direct_gain_db"
    modelled = [tables.MECHANISMS[name] for name in handles if isinstance(name, str)]
    for each in config.declared.checked:
        if each.recipe.kind in modelled:
            continue
        name, kept = each.mechanism.name, kept_by(each)
        is_users = each.recipe.kind not in tables.MECHANISMS.values()
        if each.recipe.shorthand:
            name += f" ({', '.join(each.recipe.shorthand)})"
        for power in powers_of(each):
            if power not in handles:
                return f"it does not cover the mechanism {name}, which {power.value}"
        for assumption in Assumption:
            if assumption in needs and assumption not in kept:
                remedy = "If it holds, list it in the class's `keeps`"
                if assumption is Assumption.STATES:
                    remedy = "Give Declaration(states=...), or keeps = 'levels' if it has none"
                return (
                    f"it needs that {assumption.value}, and the mechanism {name} does not keep "
                    f"that ({assumption.name.lower()})" + (f". {remedy}" if is_users else "")
                )
    return None


def refuse_joint_actions(config: "CoreConfig", what: str) -> None:
    """For something that knows only the actions of one hop, and would silently miss the others."""
    if config.has_joint_actions:
        raise ValueError(f"{what} does not cover joint actions, which send two hops in a slot")


def without_onlookers(config: AnyConfig) -> AnyConfig:
    """The network without the mechanisms that cannot affect it."""
    return config.keeping(acts)


def lists_mechanisms(config: "CoreConfig") -> bool:
    """Whether `mechanisms=` holds one that the simulator calls."""
    return any(each.recipe.call and is_called(each) for each in config.declared.checked)
