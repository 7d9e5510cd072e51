"""Scoring relays that contend by timers."""

import gymnasium as gym
import numpy as np
import pytest

import baselines
from relay_env import Team, Trial, compare, evaluate, parallel_env, scenario
from tests.helpers import expects

ID = "OneWayDistributed-v0"
BRIEF = {"slots": 300, "replicas": 3, "warmup": 20}
pytestmark = pytest.mark.filterwarnings("ignore:the intervals")


def listens(observation):
    """It reads the last slot, so a wrong outcome would change the trajectory."""
    link = observation["distance"] * observation["action_mask"][:2]
    timer = (observation["relay"].argmax() + observation["last_slot"].argmax()) % 4
    return 2 * timer + link.argmax() if link.max() > 4 + observation["last_winner"][0] else 8


@expects("the relays lost")
@pytest.mark.parametrize("env_id", [ID, "OneWayMaxLink-v0"])
def test_evaluate_and_both_kinds_of_trial_agree(env_id):
    team = Team(listens, env_id)
    scored, one_by_one, batched = (
        evaluate(team, env_id, **BRIEF),
        Trial(env_id, **BRIEF),
        Trial(env_id, **BRIEF),
    )
    collisions = []
    for env in one_by_one.parallel():
        observations, seen = env.reset()[0], []
        while env.agents:
            observations, *_, infos = env.step({a: listens(observations[a]) for a in env.agents})
            seen.append(infos["relay_0"]["collision"])
        collisions += seen[20:]
    envs = batched.parallel_vector()
    local, ended = envs.reset()[0], [False]
    while not all(ended):
        local, _, _, ended, _ = envs.step(team.act(local))
    assert str(scored) == str(one_by_one.result())
    assert str(scored) == str(batched.result())
    assert scored.collision_share.mean == pytest.approx(np.mean(collisions))


def test_one_relay_that_always_contends_equals_the_central_scheme():
    config = scenario(ID, relays=1, snr_db=12)
    team = Team(lambda o: (o["distance"] * o["action_mask"][:2]).argmax(), config, 1)
    results = compare({"central": baselines.MaxLink(config), "team": team}, config, **BRIEF)
    assert results["team"].difference(results["central"]).mean == 0
    assert results["team"].collision_share.mean == 0 < results["team"].collision_share.high
    assert "collision_share" in str(results)
    with pytest.raises(ValueError, match="collision_share"):
        results["team"].difference(results["central"], "collision_share")


@expects("the relays lost")
def test_the_share_of_collisions_is_that_of_slotted_aloha():
    config = scenario("OneWayMaxLink-v0", relays=6)
    threshold = -4 * np.log(0.2)  # the distance of BPSK is 4|h|², so one slot in five passes it

    def aloha(local):
        link = local["action_mask"][..., :2].argmax(axis=2)
        return np.where(local["distance"][..., 0] > threshold, link, 2)

    result = evaluate(Team(aloha, config, 1, batched=True), config, 40_000, warmup=0)
    share = 1 - 0.8**6 - 6 * 0.2 * 0.8**5
    assert abs(result.collision_share.mean - share) < 4 * (share * (1 - share) / 40_000) ** 0.5


def test_in_the_central_environment_a_team_plays_the_same_slots():
    team, central, env = Team(listens, ID), gym.make(ID), parallel_env(ID)
    observation, local, state = central.reset(seed=2)[0], env.reset(seed=2)[0], None
    for _ in range(60):
        action, state = team.predict(observation, state)
        observation, reward, *_ = central.step(action)
        local, rewards, *_ = env.step(team.act(local))
        assert reward == rewards["relay_0"]


def test_each_relay_keeps_its_own_state():
    class EveryOther:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            state = int(observation["relay"].argmax()) if state is None else state + 1
            return np.array([observation["action_mask"].argmax() if state % 2 else 8]), state

    config = scenario("OneWayMaxLink-v0", relays=2)
    result = evaluate(Team(EveryOther(), config), config, **BRIEF)
    assert result.collision_share.mean == result.invalid_share.mean == 0


def test_misfits_are_refused_by_name():
    with pytest.raises(ValueError, match="relay_1 has none"):
        Team({"relay_0": listens}, ID)
    with pytest.raises(ValueError, match="relay_7: action 99"):
        evaluate(Team([listens] * 7 + [lambda _: 99], ID), ID, **BRIEF)
    with pytest.raises(ValueError, match="built for relays=8, not 3"):
        evaluate(Team(listens, ID), scenario(ID, relays=3), **BRIEF)
    wider = parallel_env(ID, minislots=8)
    with pytest.raises(ValueError, match="minislots=4, not 8"):
        evaluate(Team(listens, ID), wider)
    with pytest.raises(ValueError, match=r"relay_env\.Team"):
        evaluate(listens, wider)
    assert next(Trial(wider).parallel()).minislots == 8
    with pytest.raises(ValueError, match="rare_events"):
        evaluate(Team(listens, ID), ID, rare_events=True)
    with pytest.raises(ValueError, match="no idle or masked"):
        Team(lambda _: 0, "MWMaxLink-v0")(gym.make("MWMaxLink-v0").reset(seed=0)[0])
