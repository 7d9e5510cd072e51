"""Writes the pages that the code already knows: `python docs/site/generate.py [pictures]`.

They are docs/environments.md and docs/command.md. They are committed, so that they can be read in
the repository, and a test fails when they are out of date.
"""

import re
import sys
from pathlib import Path

import gymnasium as gym
import typer
from PIL import Image

from baselines.schemes import published_scheme
from relay_bench.cli import app
from relay_env import SCENARIOS, joint_actions, scenario
from relay_env.network.observation import observation_space
from relay_env.scenarios import DISTRIBUTED, compact_id

DOCS = Path(__file__).resolve().parents[1]
PAPER = "Duarte and de Lamare ([citation](../README.md#citation))"
OURS = "Our variant of the paper's network"
# For each environment: what it models and why, and its source.
ABOUT = {
    "MWMaxLink-v0": (
        "Five pairs of users exchange packets through ten decode-and-forward relays. This is the "
        "paper's multi-way network, and the place to start.",
        PAPER,
    ),
    "TWMaxLink-v0": ("One pair of users: the paper's two-way Max-Link network.", PAPER),
    "TWMaxMin-v0": (
        "One pair whose channels are reciprocal and last two slots, so that one relay can serve "
        "both hops. It is the network of the paper's unbuffered scheme, TW-Max-Min.",
        PAPER,
    ),
    "MWMaxLinkDelay-v0": (
        "Each stored group costs a little in every slot, so a scheduler trades BER against delay.",
        OURS,
    ),
    "MWMaxLinkImperfectCSI-v0": (
        "The scheduler and the receivers know the channels only through noisy estimates.",
        PAPER,
    ),
    "MWMaxLinkFading-v0": (
        "The channels change slowly, and the scheduler's CSI is two slots old. It pays to predict "
        "the channels, and to wait for good ones.",
        OURS,
    ),
    "MWMaxLinkUneven-v0": (
        "The pairs have unequal path losses, and the reward charges for unfair service. A scheme "
        "that only seeks strong links starves the far pair.",
        OURS,
    ),
    "MWMaxLinkDeadline-v0": (
        "A group that is not delivered within eight slots is dropped, and the reward counts the "
        "packets that arrive without errors.",
        OURS,
    ),
    "MWMaxLinkPower-v0": (
        "The scheduler also chooses one of six transmit powers, and pays for the energy.",
        OURS,
    ),
    "OneWayMaxLink-v0": (
        "The classic buffer-aided network: one source, three single-antenna relays with a buffer "
        "each, and one destination. A hop below the target rate is an outage.",
        "Max-Link of Krikidis, Charalambous and Thompson (2012)",
    ),
    "MWMaxLinkTraffic-v0": (
        "Packets arrive at random and wait in queues, and a hop with a wrong bit is repeated "
        "(ARQ). The aim is a low latency without losses.",
        OURS,
    ),
    "OneWayOnTime-v0": (
        "Only packets that arrive within six slots count, and late ones must still be sent (a "
        "soft deadline).",
        "[Huang, Chen and Gong](systems.md#throughput-under-a-deadline)",
    ),
    "MWMaxLinkOverheard-v0": (
        "This is `MWMaxLinkTraffic-v0` at a lower load, with slowly fading channels. The scheduler "
        "knows a link only as it was when it last carried a pilot, so each choice also decides "
        "what it will know. Learning gains most here.",
        OURS,
    ),
    "OneWayDirect-v0": (
        "The source can also reach the destination over a weak direct link.",
        "[Switched Max-Link](systems.md#the-direct-link)",
    ),
    "OneWayUnderlay-v0": (
        "Underlay cognitive radio: each sender lowers its power to protect a primary receiver.",
        "[The textbook model](systems.md#underlay-cognitive-radio)",
    ),
    "OneWaySecrecy-v0": (
        "An eavesdropper hears every sender, and a hop counts only if its secrecy rate reaches "
        "the target.",
        "[Max-ratio selection](systems.md#secrecy)",
    ),
    "OneWayAdaptiveRate-v0": (
        "A stronger link carries more packets in a slot, and the relays' two hops are unequal.",
        "[Adaptive link selection](systems.md#adaptive-rates)",
    ),
    "OneWayDistributed-v0": (
        "Eight relays forward a random flow of packets. Under `gym.make` a central scheduler "
        "picks the link, and under `parallel_env` [each relay is an agent](multiagent.md).",
        "[Selection by timers](multiagent.md#baselines)",
    ),
    "OneWaySuccessive-v0": (
        "Successive relaying: the source can send to one relay while another relay sends to the "
        "destination, and interferes with it.",
        "[Nomikos et al.](systems.md#two-hops-in-a-slot)",
    ),
    "OneWayNOMA-v0": (
        "A near and a far source can share a relay in one slot, by non-orthogonal multiple access.",
        "[The textbook model](systems.md#two-hops-in-a-slot)",
    ),
    "OneWayHarvesting-v0": (
        "Each relay sends from a small battery that it charges at random, so a failed hop is dear.",
        "[The textbook model](systems.md#energy-harvesting)",
    ),
}
REWARDS = {
    "ber": "minus the hop's expected bit error rate",
    "goodput": "the error-free packets that are delivered on time",
    "outage": "−1 for an outage, and otherwise 0",
    "backlog": "minus the groups that wait at the users and the relays",
}
CHARGES = {
    "delay_weight": "each stored group",
    "fairness_weight": "each unit by which Jain's index falls short of 1",
    "energy_weight": "each unit of energy",
    "loss_weight": "each lost group",
}
INTRODUCTION = """# Environments

<!-- Written by docs/site/generate.py -->

Each environment is one network with one reward. `gym.make(id)` builds it, and keywords such as
`snr_db=8` change its [fields](environment.md#config). If you want only the paper's system, the
first section is all that you need. [The last section](#the-ids-of-the-compact-views) lists all ids.

In each slot the action picks one link: an uplink from a pair of users to a relay, or a downlink
back. A *group* is the block of packets that one hop carries. [The reference](environment.md)
explains every key of the observations. The scores are mean rewards per slot, and repeat
[the leaderboard](results.md#the-leaderboard), which gives their method. A † marks an
[unreliable](evaluation.md#unreliable-metrics) score.
"""


def scores(env_id):
    text = (DOCS / "results.md").read_text(encoding="utf-8")
    row = re.search(rf"^\| `{env_id}` \|((?:[^|]*\|){{4}})[^|]*\|[^|]*\|", text, re.M)
    published, tuned, agent, best = (cell.strip() for cell in row[1].split("|")[:4])
    best, _, remark = best.partition(", ")
    name, top = published_scheme(scenario(env_id))[0], "upper bound" if remark else "optimum"
    if env_id in DISTRIBUTED:
        name, top = "Optimal timers", "central optimum"
    scored = {name: published, "best tuned baseline": tuned, "pretrained agent": agent, top: best}
    return "; ".join(f"{policy} {score}" for policy, score in scored.items() if score)


def section(env_id):
    config, (about, source) = scenario(env_id), ABOUT[env_id]
    fields = ", ".join(f"`{name}={value!r}`" for name, value in SCENARIOS[env_id].items())
    keys = ", ".join(
        f"`{key}` ({' × '.join(f'{size:,}' for size in box.shape)})"
        for key, box in observation_space(config).items()
    )
    action = f"{2 * config.links} links"
    if config.levels > 1:
        action += f" at each of {config.levels} power levels"
    if config.has_direct_links:
        action += ", and the direct link"
    if config.has_joint_actions:
        action += f", and {len(joint_actions(config))} pairs of links"
    if config.offers_idle:
        action += ", and idling"
    charges = [
        f", less {config.value_of(k):g} for {CHARGES[k]}" for k in CHARGES if config.value_of(k)
    ]
    rows = {
        "Source": source,
        "Fields": fields.replace("relay_env.mechanisms:", "") or "the defaults",
        "Observation": keys,
        "Action": f"`Discrete({config.actions})`: {action}",
        "Reward": REWARDS[config.reward] + "".join(charges),
        "Scores": scores(env_id),
    }
    table = "".join(f"| {name} | {value} |\n" for name, value in rows.items())
    picture = f'<img src="environments/{env_id}.png" width="480" alt="A slot of {env_id}">'
    return f"## {env_id}\n\n{about}\n\n{picture}\n\n| Id | `{env_id}` |\n|---|---|\n{table}"


def environments_page():
    views = ""
    for env_id in SCENARIOS:
        views += f"| [`{env_id}`](#{env_id.lower()}) | `{compact_id(env_id)}` |\n"
    compact = (
        "## The ids of the compact views\n\nA [compact view](environment.md#compact-views) is the "
        "same network with fewer observations and actions, which a plain MLP can learn. "
        "[Training](training.md#a-plain-mlp) has an "
        "example.\n\n"
        f"| Environment | Its compact view |\n|---|---|\n{views}"
    )
    return "\n".join([INTRODUCTION, *map(section, SCENARIOS), compact])


def command_page():
    group = typer.main.get_command(app)
    parts = ["# The command\n\n<!-- Written by docs/site/generate.py -->\n\n"]
    parts[0] += "This is what `relay-bench COMMAND --help` prints for each command.\n"
    for name, command in group.commands.items():
        context = command.make_context(
            f"relay-bench {name}", [], resilient_parsing=True, terminal_width=88
        )
        parts.append(f"## {name}\n\n```text\n{command.get_help(context)}\n```\n")
    return "\n".join(parts)


PAGES = {"environments.md": environments_page, "command.md": command_page}


def draw(env_id):
    """The first slot from the 60th on in which the published scheme moves a group on each hop."""
    env = gym.make(env_id, render_mode="rgb_array", observation="full")
    policy = published_scheme(scenario(env_id))[1](env)
    (observation, info), slot = env.reset(seed=1), 0
    while slot < 60 or info["groups"] < 1 + env.unwrapped.config.has_joint_actions:
        (observation, *_, info), slot = env.step(policy(observation)), slot + 1
    Image.fromarray(env.render()).quantize(128).save(DOCS / f"environments/{env_id}.png")


if __name__ == "__main__":
    for name, page in PAGES.items():
        (DOCS / name).write_text(page(), encoding="utf-8", newline="\n")
    for env_id in SCENARIOS if sys.argv[1:] == ["pictures"] else ():
        draw(env_id)
