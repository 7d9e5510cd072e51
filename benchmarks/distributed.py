"""Relays that contend by timers: `python benchmarks/distributed.py PART [DIR]`.

train   trains the teams that are missing from DIR: seeds 1 to 3, and one for each of `MINISLOTS`
scores  their costs beside the baselines', and the plots of docs/multiagent.md
speed   a batched slot against the central one, and against the number of relays
"""

import sys
import time
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

import agents
import baselines
import relay_env

ID, MINISLOTS, SLOTS, SEED = "OneWayDistributed-v0", (1, 2, 4, 8, 16), 4_000_000, 2026
RUNS = [(4, 1), (4, 2), (4, 3), *((k, 1) for k in MINISLOTS if k != 4)]


def train(folder):
    for minislots, seed in RUNS:
        settings = agents.TrainSettings(agent="team", minislots=minislots)
        try:
            team = agents.train(ID, folder / f"{minislots}-{seed}", seed, settings, resume=True)
        except ValueError as error:  # a second process has taken this run
            print(error)
            continue
        print(f"{minislots} mini-slots, seed {seed}: {team.record.seconds:.0f} s", flush=True)


def schemes(minislots):
    return {
        "Inverse timers": baselines.InverseTimers(ID, minislots),
        "Optimal timers for one slot": baselines.OptimalTimers(ID, minislots),
        "Ranked timers (tuned)": baselines.RankedTimers(ID, minislots),
        "Planned timers": baselines.PlannedTimers(ID, minislots),
    }


def scores(folder):
    teams = {f"Team, seed {seed}": agents.load(folder / f"4-{seed}") for seed in (1, 2, 3)}
    teams["Pretrained team"] = agents.load(ID)
    central = {"Central Max-Link": baselines.MaxLink(ID), "Central optimum": baselines.Optimal(ID)}
    results = relay_env.compare(schemes(4) | teams | central, ID, SLOTS, SEED, warmup=1000)
    print(results)
    for name in teams:
        for rival in ("Ranked timers (tuned)", "Planned timers"):
            lead, cost = results[name].difference(results[rival]), -results[rival].reward.mean
            share, half = lead.mean / cost, (lead.high - lead.mean) / cost
            print(f"{name}: {share:.1%} ± {half:.1%} below {rival}")
    plot_costs(folder, -results["Central optimum"].reward.mean)
    plot_timers(
        folder, {"Ranked timers (tuned)": baselines.RankedTimers(ID), "Team": agents.load(ID)}
    )


def plot_costs(folder, optimum):
    curves = {}
    for minislots in MINISLOTS:
        policies = schemes(minislots) | {"Team": agents.load(folder / f"{minislots}-1")}
        results = relay_env.compare(policies, ID, SLOTS // 10, SEED, warmup=1000, replicas=128)
        for name, result in results.items():
            curves.setdefault(name, []).append(result.reward)
        print(minislots, {name: f"{result.reward:.2f}" for name, result in results.items()})
    figure = Figure((5.6, 3.9), dpi=130, layout="constrained")
    axes = figure.add_subplot(
        xscale="log", yscale="log", xlabel="Mini-slots", ylabel="Cost per slot"
    )
    for (name, rewards), marker in zip(curves.items(), "v^sDo", strict=True):
        mean, low, high = -np.array(rewards).T
        axes.errorbar(MINISLOTS, mean, [mean - high, low - mean], marker=marker, ms=4, label=name)
    axes.axhline(optimum, color="black", linestyle=":", label="Central optimum")
    axes.minorticks_off()
    axes.set_xticks(MINISLOTS, map(str, MINISLOTS))
    axes.set_yticks(ticks := [3, 4, 6, 10, 20, 40], map(str, ticks))
    axes.legend(fontsize=8)
    figure.savefig(folder / "minislots.png")


def plot_timers(folder, teams):
    """What each relay does with a good link, by its rank, while two groups wait at the source."""
    figure = Figure((7, 3.2), dpi=130, layout="constrained")
    env = relay_env.parallel_vector_env(ID, 5, observation="features")
    local = {key: np.array(value) for key, value in env.reset(seed=0)[0].items()}
    holds = np.arange(8) < np.arange(5)[:, None]  # in network k, the first k relays hold a group
    local["buffer"][:], local["queue"][:] = holds[:, None] / 4, 2 / 8
    local["action_mask"][..., 0:8:2], local["action_mask"][..., 1:8:2] = 1, holds[..., None]
    local["link_success"][..., 0], local["link_success"][..., 1] = ~holds, holds
    local["distance"][:] = 2 + 8 * local["link_success"]
    for axes, (name, team) in zip(figure.subplots(1, 2, sharey=True), teams.items(), strict=True):
        timers = team.act(local) // 2
        axes.imshow(np.where(timers < 4, timers, np.nan), cmap="Blues_r", vmin=-3, vmax=4)
        for (held, relay), timer in np.ndenumerate(timers):
            text = f"{timer}{'↓' if holds[held, relay] else '↑'}" if timer < 4 else "–"
            axes.text(relay, held, text, ha="center", va="center")
        axes.set(title=name, xlabel="Relay", xticks=range(8))
    figure.axes[0].set_ylabel("Relays that hold a group")
    figure.supxlabel("The timer for a good uplink (↑) or downlink (↓); – is silence", size=9)
    figure.savefig(folder / "timers.png")


def microseconds(envs, policies):
    """Of one network's slot, for each environment, over rounds in which they take turns."""
    rounds = np.zeros((15, len(envs)))
    observations = [env.reset(seed=0)[0] for env in envs]
    for times in rounds:
        for index, (env, policy) in enumerate(zip(envs, policies, strict=True)):
            for _ in range(30):
                actions, start = policy(observations[index]), time.process_time()
                observations[index] = env.step(actions)[0]
                times[index] += (time.process_time() - start) / 30 / env.num_envs * 1e6
    return rounds


def first_relay_wins(local):
    """The same links as `first_relay` sends, while all others contend at the last timer."""
    own_links = (local["action_mask"].shape[2] - 1) // 4
    actions = np.full(local["action_mask"].shape[:2], 3 * own_links)
    actions[:, 0] = local["action_mask"][:, 0].argmax(axis=1)
    return actions


def first_relay(relays):
    return lambda observation: observation["action_mask"][:, ::relays].argmax(axis=1) * relays


def speed(_):
    def contending(env_id, **fields):
        return relay_env.parallel_vector_env(env_id, 256, threads=1, **fields), first_relay_wins

    def report(name, first, second):
        rounds = microseconds(*zip(first, second, strict=True))
        times = np.median(rounds, axis=0).round(2)
        low, median, high = np.quantile(rounds[:, 0] / rounds[:, 1], [0.1, 0.5, 0.9])
        print(f"{name}: {times} us, ratio {median:.2f} ({low:.2f} to {high:.2f})")

    for env_id in (ID, "MWMaxLinkTraffic-v0"):
        central = (
            gym.make_vec(env_id, 256, threads=1),
            first_relay(relay_env.scenario(env_id).relays),
        )
        report(f"{env_id} against central", contending(env_id), central)
    for relays in (8, 40):
        report(
            f"{10 * relays} relays against {relays}",
            *(contending(ID, relays=n) for n in (10 * relays, relays)),
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the intervals")
    folder = Path(sys.argv[2] if sys.argv[2:] else "runs/distributed")
    {"train": train, "scores": scores, "speed": speed}[sys.argv[1]](folder)
