"""The suite: its budgets, its scores, and whole runs."""

import dataclasses
import json
import multiprocessing
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import agents
import baselines
import relay_bench
from relay_bench import SUITE, Run, Scores
from relay_bench.suite.learner import Learner
from relay_bench.suite.meter import Meter
from relay_env import Estimate, evaluate
from relay_env.wrappers import PerLinkObservation
from tests.helpers import SAMPLES, expects, first_valid, long

SMALL = SUITE[-1].quick()


def metered(folder, task=SMALL, **changes):
    task = dataclasses.replace(task, **changes)
    return dataclasses.replace(task, meter=Meter(folder, task.steps))


def play(env, steps):
    observation = env.reset(seed=0)[0]
    for _ in range(steps):
        is_dict = isinstance(observation, dict)
        observation = env.step(first_valid(observation) if is_dict else env.action_space.sample())[
            0
        ]


def test_every_way_to_get_an_environment_counts_its_steps_and_evaluate_does_not(tmp_path):
    task = metered(tmp_path)
    play(task.make(), 3)
    play(task.make_vec(10), 2)
    envs = agents.make_vec_env(task, 100)
    envs.step(first_valid(envs.reset()))
    evaluate(baselines.published(task), task, 2000)
    assert (task.meter.steps, task.meter.observations) == (123, ["csi"])
    play(task.make(compact=True), 1)
    play(task.make_vec(2, observation="features"), 1)
    assert (task.steps_left, task.meter.observations) == (
        task.steps - 126,
        ["compact", "csi", "features"],
    )


@pytest.mark.long
def test_steps_in_other_processes_count(tmp_path):
    env = (task := metered(tmp_path)).make()
    child = multiprocessing.get_context("spawn").Process(target=play_on, args=(task,))
    child.start(), play(env, 2), child.join()
    assert task.meter.steps == 7


def play_on(task):
    play(task.make(), 5)


def test_one_per_cent_over_the_budget_passes_and_more_is_refused(tmp_path):
    play(env := metered(tmp_path, steps=100).make(), 101)
    with pytest.raises(ValueError, match=r"102 steps.*budget of 100"):
        play(env, 1)


def test_a_task_fixes_its_network():
    with pytest.raises(ValueError, match="snr_db would change the network"):
        SMALL.make(snr_db=20)
    with pytest.raises(ValueError, match="snr_db would change the network"):
        agents.make_vec_env(SMALL, snr_db=20)
    with pytest.raises(ValueError, match="result of this task"):
        SUITE[0].quick().score(SMALL.evaluate(first_valid))


@given(
    st.sampled_from(["csi", "team", "ppo"]),
    st.integers(2048, 3_000_000),
    st.none() | st.integers(1, 10**7),
)
def test_our_trainer_plans_within_the_budget(kind, budget, steps):
    settings = agents.TrainSettings(agent=kind, **{"steps": steps} if steps else {})
    planned = settings.within(budget)
    taken = planned.stages * planned.stage_steps
    assert min(steps or budget, 0.85 * budget - 2048) <= taken <= budget


@pytest.mark.long
@expects("the intervals")
def test_our_trainer_counts_its_steps(tmp_path):
    task = metered(tmp_path, steps=2500)
    agent = agents.train(task, settings=agents.TrainSettings(agent="csi"), progress=False)
    assert task.meter.steps == agent.record.curve[-1][0] == 2000


def scores_of(by_task, failures=None):
    runs = [
        Run(task.id, seed, Estimate(score, score, score), 0.0, 1000, False, 1.0)
        for task, own in zip(SUITE, by_task, strict=True)
        for seed, score in enumerate(own)
    ]
    return Scores("<b>50% | $x$", runs, failures or {})


def test_the_score_is_the_interquartile_mean_and_the_gap_the_mean_shortfall():
    scores = scores_of([[each] for each in (-1, 0, 0.2, 0.4, 0.6, 1.0, 1.1, 3)])
    assert scores.score == pytest.approx([(0.2 + 0.4 + 0.6 + 1.0) / 4] * 3)  # no task has a spread
    assert scores.gap.mean == pytest.approx((2 + 1 + 0.8 + 0.6 + 0.4) / 8)


def test_the_bootstrap_draws_each_tasks_runs_apart():
    by_task = np.random.default_rng(0).normal(np.linspace(-0.5, 0.5, 8)[:, None], 0.05, (8, 10))
    gap = scores_of(by_task.tolist()).gap
    error = np.sqrt(by_task.var(axis=1).sum() / 10) / 8
    assert (gap.high - gap.low) / 2 == pytest.approx(1.96 * error, rel=0.05)


def test_a_failure_leaves_no_overall_score_and_a_name_stays_text():
    scores = scores_of([[1]] * 7 + [[]], {f"{SUITE[-1].id}, seed 0": "it broke"})
    assert scores.score is scores.gap is None
    assert re.search(r"Harvesting-v0 +failed", str(scores)) and "it broke" in str(scores)
    assert "<b>" not in scores._repr_html_() + scores.table().markdown()
    assert r"50\%" in scores.table().latex()


def test_stored_scores_of_format_1_open_whole(tmp_path):
    stored = json.loads((sample := SAMPLES / "benchmark-v1.json").read_text())
    scores = Scores.load(sample)
    assert scores.score == pytest.approx(stored["score"]) and len(scores.runs) == 24
    (newer := tmp_path / "newer.json").write_text(json.dumps(stored | {"suite": 2}))
    with pytest.raises(ValueError, match="suite version 2"):
        Scores.load(newer)


def test_the_references_are_whole_results():
    references = scores_of([[1]] * 8).with_references()[1:]
    assert [each.assisted for each in references] == [False, False, True]
    for each in references:
        assert [len(each.by_task[task.id]) for task in SUITE] == [3] * 8 and not each.quick
        assert all(990_000 <= run.steps <= 1_010_000 for run in each.runs)


@pytest.mark.parametrize("task", [SUITE[0], *map(long, SUITE[1:])], ids=lambda t: t.id)
def test_on_other_channels_the_published_scheme_scores_0_and_the_best_1(task):
    task = dataclasses.replace(task, slots=task.slots // 8, replicas=task.replicas // 8)
    best = baselines.best_rule if re.search("Traffic|Overheard", task.id) else baselines.Optimal
    for wanted, policy in enumerate([baselines.published(task), best(task)]):
        mean, _, high = task.score(task.evaluate(policy, seed=5))
        assert abs(mean - wanted) < 2 * (high - mean)


def by_link_reward(task, seed):
    play(task.make(observation="features"), 1)
    return lambda seen: np.where(seen["action_mask"], seen["link_reward"], -np.inf).argmax()


def with_a_wrap(task, seed):
    mask = PerLinkObservation(task.make()).feature_names.index("action_mask")
    return (lambda table: table[:, mask].argmax()), PerLinkObservation


@pytest.mark.parametrize(
    ("train", "assisted"),
    [
        (by_link_reward, True),
        (with_a_wrap, False),
        (lambda task, seed: baselines.Greedy(task), True),
        (lambda task, seed: baselines.published(task), False),
    ],
)
def test_a_run_on_another_observation_is_assisted(train, assisted, tmp_path):
    (learner,) = Learner.on_each(train, [SMALL])
    assert learner.run(0, tmp_path)["assisted"] is assisted


def test_a_score_is_cut_off():
    idle = SMALL.evaluate(lambda observation: len(observation["action_mask"]) - 1)
    assert SMALL.score(idle) == (-1, -1, -1)


SCRIPT = """
import pathlib, sys
import baselines, relay_bench
import helper

def train(task, seed):
    with open("calls", "a") as calls:
        print(task.id, seed, file=calls)
    if task.id in {"OneWaySecrecy-v0", "none"} and not pathlib.Path("mended").exists():
        raise RuntimeError("it broke")
    return helper.policy(task)

scores = relay_bench.benchmark(train, 2, out="out", quick=True)
print(scores, scores.score, len(scores.runs))
"""


@pytest.mark.long
def test_a_script_loses_no_other_run_to_a_failure_and_resumes(python, tmp_path):
    def calls():
        found = (tmp_path / "calls").read_text().splitlines()
        (tmp_path / "calls").write_text("")
        return found

    (tmp_path / "helper.py").write_text("from baselines import published as policy")
    printed = python(SCRIPT).stdout
    assert printed.endswith("None 14\n") and "no result" in printed and "it broke" in printed
    assert {line.split()[1] for line in calls()} == {"0", "1000000"}
    (tmp_path / "mended").touch()
    python("# The code has moved.\n" + SCRIPT)
    assert len(calls()) == 2
    scores = Scores.load(tmp_path / "out/quick.json")
    assert scores.quick and not scores.runs[0].assisted and abs(scores.score.mean) < 0.02
    assert {file.suffix for file in tmp_path.glob("out/quick*")} == {
        ".json",
        ".csv",
        ".md",
        ".tex",
        ".png",
        ".pdf",
    }
    (tmp_path / "helper.py").write_text("from baselines import RandomValid as policy")
    python(SCRIPT)
    assert len(calls()) == 16 and Scores.load(tmp_path / "out/quick.json").score.mean < -0.5


def test_bad_input_is_refused_at_once(bench):
    assert "TRAIN must be module:function" in bench("benchmark", "Greedy", status=2).stderr
    with pytest.raises(ValueError, match="seeds"):
        relay_bench.benchmark(by_link_reward, 0)
    lock = multiprocessing.Lock()
    with pytest.raises(ValueError, match="train cannot be sent"):
        relay_bench.benchmark(lambda task, seed: lock)
