"""`relay-bench explain`: what a policy does, beside what the best baseline would do."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import baselines
from baselines.rules.features import FeatureExtractor
from relay_bench.figures import behaviour, plotting
from relay_bench.figures.behaviour import Behaviour
from relay_bench.output import Output
from relay_env import Config
from relay_env.channels.seeding import Domain
from relay_env.envs.picture import as_image
from relay_env.envs.scene import Scene
from relay_env.interface.assumptions import refuse_joint_actions
from relay_env.measure.plan import Plan
from relay_env.measure.policy import PolicyAdapter, PolicyLike, takes_batches
from relay_env.measure.replicas import Replicas
from relay_env.measure.setup import setup_for
from relay_env.network.observation import buffer_levels
from relay_env.scenarios import network_name
from relay_env.simulator import Simulator
from relay_env.support.arrays import IntArray, Observation
from relay_env.support.progress import working

_ROWS, _FRAMES, _MOST_VALUES = 32, 40, 2**25


class _Watched(Replicas):
    def _choose(self, batch: Observation, ask: Callable[..., Any]) -> IntArray:
        self.actions = super()._choose(batch, ask)
        return self.actions


@working("watching the policy")
def observe(policy: PolicyLike, config: Config, slots: int = 50_000, seed: int = 0) -> Behaviour:
    """A second simulator on the same channels follows the policy, and shows everything."""
    refuse_joint_actions(config, "the explanation of a policy by its buffers")
    setup, full = setup_for(policy, config), config.replace(observation="full")
    rows = _ROWS if takes_batches(policy) else 1
    slots = min(slots, _MOST_VALUES // config.buffers)
    plan = Plan.of(
        setup.config, slots * 2 // min(rows, 2), seed, max(rows, 2), None, Domain.EVALUATION
    )
    episode, rule, features = (
        plan.episode.rows(0, rows),
        baselines.best_rule(full),
        FeatureExtractor(full),
    )
    player, ask = _Watched(PolicyAdapter(policy), setup, episode, plan.warmup), PolicyAdapter(rule)
    twin = Simulator(full, rows, reads={*rule.reads, *features.reads, "intact"})
    batch, kept, scenes = twin.reset(episode), [], list[Scene]()
    declared = config.declared
    is_certain = not (declared.sends_bits or declared.hears_pilots)
    chances = (declared.detects_errors or twin.reward.counts_packets) and not is_certain
    for slot in range(episode.slots):
        player.run(1)
        both = np.column_stack(
            [player.actions, ask(batch, np.full(rows, not slot), batch["action_mask"].copy)]
        )
        if measured := slot >= plan.warmup:
            quality = features.success(batch).reshape(rows, -1) if chances else batch["distance"]
            valid, by_buffer = batch["action_mask"], twin.actions.by_buffer
            best = np.where(by_buffer(valid), by_buffer(quality), -np.inf).max(axis=3)
            ages = batch.get("csi_age", np.full((rows, config.all_links), np.nan))
            sounded = np.take_along_axis(ages, twin.actions.rows["link"][both], 1)
            waiting = features.waiting(batch)[..., 0]
            kept.append(
                (
                    both,
                    np.where(best > -np.inf, best, np.nan),
                    buffer_levels(config, batch),
                    waiting,
                    sounded,
                )
            )
        batch, _, outcome = twin.step(player.actions)
        if measured and len(scenes) < _FRAMES:
            scene = Scene.of(twin, outcome, 0)
            scenes.append(scene._replace(levels=scene.levels.copy()))
    label = "Success probability" if chances else "Distance"
    actions, quality, levels, waiting, sounded = map(np.array, zip(*kept, strict=True))
    return Behaviour(config, actions, quality, levels, waiting, sounded, label, scenes)


@working("drawing the animation")
def animation(scenes: list[Scene]) -> bytes:
    """A GIF."""
    from PIL import Image

    first, *others = (Image.fromarray(as_image(scene)).quantize(64) for scene in scenes)
    first.save(
        content := io.BytesIO(), "GIF", save_all=True, append_images=others, duration=500, loop=0
    )
    return content.getvalue()


def run(policy: PolicyLike, name: str, config: Config, slots: int, seed: int, out: Path) -> None:
    output = Output(out, "explain")
    plots = (name for stem in behaviour.PICTURES for name in plotting.names_of(stem))
    output.check(["episode.gif", *plots])
    seen = observe(policy, config, slots, seed)
    pictures = behaviour.pictures(seen, name)
    files: dict[str, bytes | str] = {"episode.gif": animation(seen.scenes)}
    for stem, picture in pictures.items():
        files |= plotting.files_of(picture, stem)
    output.write(files)
    print(f"On {network_name(config)}. {behaviour.summary(seen, name)}")
    print(f"Wrote {', '.join(pictures)} (.png and .pdf) and episode.gif to {out}")
