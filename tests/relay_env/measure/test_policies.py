"""Users' policies are scored as they were trained. The right value is a hand-written twin's."""

import itertools
import warnings
from collections import deque

import gymnasium as gym
import numpy as np
import pydantic
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import agents
from baselines import MWMaxLink, Scheduler, TWMaxLink
from relay_env import CompactVectorEnv, Config, compare, evaluate

SMALL = {"clusters": 2, "relays": 3, "observation": "features"}
CONFIG, LENGTH = Config(**SMALL), 60  # slots of a replica
pytestmark = pytest.mark.filterwarnings(
    "error",
    "ignore:unpickling",
    "ignore:the intervals of",
    "ignore:what stood between",
    "ignore:.*were masked",
)


def make(compact=False):
    return gym.make(f"MWMaxLink{'Compact' * compact}-v{compact:d}", **SMALL)


def score(policy, **options):
    result = evaluate(policy, CONFIG, 300, replicas=6, warmup=10, **options)
    return pytest.approx((result.reward.mean, result.backlog.mean), rel=1e-6)


def same(first, second):
    return first.expected == second


def ppo(env, algorithm=PPO):
    dictionary = isinstance(env.observation_space, gym.spaces.Dict)
    policy = "MultiInputPolicy" if dictionary else "MlpPolicy"
    return algorithm(policy, env, n_steps=64, n_epochs=1, seed=0).learn(64)


def through(model, view):
    return lambda observation: model.predict(view(observation), deterministic=True)[0]


def test_vecnormalize_is_applied_frozen_and_a_zip_needs_its_statistics(tmp_path):
    model = ppo(env := VecNormalize(DummyVecEnv([lambda: make(True)])))
    count, right = env.obs_rms.count, score(through(model, env.normalize_obs), compact=True)
    assert same(score(model), right) and env.obs_rms.count == count
    model.save(tmp_path / "m.zip"), env.save(tmp_path / "v.pkl")
    assert same(score(agents.load_zip(tmp_path / "m.zip", tmp_path / "v.pkl")), right)
    with pytest.raises(ValueError, match=r"VecNormalize.*vecnormalize="):
        score(agents.load_zip(tmp_path / "m.zip"))


def test_a_set_up_that_cannot_be_known_is_said_once(tmp_path):
    env = VecNormalize(DummyVecEnv([make]), norm_obs_keys=["buffer"])
    model = DQN("MultiInputPolicy", env, buffer_size=99).learn(50)
    model.save(path := tmp_path / "m.zip")
    for policy in (agents.load_zip(path), DQN.load(path, make()), model.policy):
        with pytest.warns(
            UserWarning, match="assumed to be nothing.*VecNormalize.*Trial"
        ) as caught:
            score(policy)
        assert sum("assumed" in str(warning.message) for warning in caught) == 1
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "what stood between")
        score(model)
    with pytest.raises(ValueError, match="VecNormalize is new"):
        score(DQN.load(path, VecNormalize(DummyVecEnv([make]), norm_obs_keys=["buffer"])))


@pytest.mark.parametrize("key", ["age", "distance", "link_reward"])
def test_a_wrapper_that_keeps_the_shape_is_applied_or_asked_for(key, tmp_path):
    def view(observation):
        return observation | {key: observation[key] / 100 + (key == "age") / 2}

    def wrap(env):
        return wrappers.TransformObservation(env, view, env.observation_space)

    model = ppo(wrap(make()), MaskablePPO)
    model.save(tmp_path / "m.zip")

    def by_hand(o):
        return model.predict(view(o), action_masks=o["action_mask"], deterministic=True)[0]

    for policy in (model, agents.load_zip(tmp_path / "m.zip")):
        assert same(score(policy, wrap=wrap), score(by_hand))
    with pytest.raises(ValueError, match="wrap="):
        score(model)


def test_an_action_wrapper_is_applied_or_refused():
    def wrap(env):
        return wrappers.TransformAction(env, lambda a: 11 - a, env.action_space)

    model = ppo(wrap(make()))
    assert same(score(model, wrap=wrap), score(lambda o: 11 - through(model, dict)(o)))
    with pytest.raises(ValueError, match=r"TransformAction.*wrap="):
        score(model)


def stacked(model, shape, padding, before=np.copy, after=np.copy):
    frames, slots = deque(maxlen=3), itertools.count()

    def policy(observation):
        if next(slots) % LENGTH == 0:
            frames.extend([padding(observation)] * 2)
        frames.append(before(observation))
        return model.predict(after(np.reshape(frames, shape)), deterministic=True)[0]

    return policy


def in_threes(env):
    return VecFrameStack(DummyVecEnv([lambda: env]), 3)


def test_a_normaliser_beside_a_frame_stack_is_applied_in_its_place_or_refused(tmp_path):
    files = tmp_path / "m.zip", tmp_path / "v.pkl"
    model = ppo(outer := VecNormalize(in_threes(make(True))))
    model.save(files[0]), outer.save(files[1])
    right = score(stacked(model, -1, np.zeros_like, after=outer.normalize_obs), compact=True)
    assert same(score(agents.load_zip(*files), wrap=in_threes), right)
    model = ppo(VecFrameStack(inner := VecNormalize(DummyVecEnv([lambda: make(True)])), 3))
    model.save(files[0]), inner.save(files[1])
    right = score(stacked(model, -1, np.zeros_like, before=inner.normalize_obs), compact=True)
    assert same(score(model), right)
    with pytest.raises(ValueError, match="VecNormalize inside VecFrameStack"):
        score(model, wrap=in_threes)
    with pytest.raises(ValueError, match="VecFrameStack"):
        agents.load_zip(*files)


def test_frames_are_stacked_along_the_axis_of_training():
    def as_row(env):
        return wrappers.ReshapeObservation(env, (1, 9))

    model = ppo(VecFrameStack(DummyVecEnv([lambda: as_row(make(True))]), 3, "first"))
    assert same(
        score(model, wrap=as_row), score(stacked(model, (3, 9), np.zeros_like), compact=True)
    )


def test_a_network_in_training_mode_is_refused():
    net = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.Linear(9, 4))
    with pytest.raises(ValueError, match=r"Dropout in training mode.*eval\(\)"):
        score(lambda o: net(torch.as_tensor(o)).argmax().item(), compact=True)
    net.eval()
    score(lambda o: net(torch.as_tensor(o)).argmax().item(), compact=True)


class SisterPolicy(BasePolicy):
    def __init__(self, observation_space, action_space):
        super().__init__(observation_space, action_space)
        self.layer = torch.nn.Linear(9, 4)

    def _predict(self, observation, deterministic=True):
        return self.layer(observation).argmax(1)


class Sister(BaseAlgorithm):
    policy_aliases = {"MlpPolicy": SisterPolicy}  # noqa: RUF012

    def __init__(self, policy, env, device="cpu", _init_setup_model=True):
        super().__init__(policy, env, 0.0, device=device)
        _init_setup_model and self._setup_model()

    def _setup_model(self):
        self.policy = self.policy_class(self.observation_space, self.action_space)

    def learn(self, *_):
        return self


def test_the_zip_of_a_sister_library_loads(tmp_path):
    (model := Sister("MlpPolicy", make(True))).save(tmp_path / "m.zip")
    assert same(
        score(agents.load_zip(tmp_path / "m.zip")), score(through(model, np.copy), compact=True)
    )


def test_frame_stacks_of_either_library(tmp_path):
    def wrap(env):
        return wrappers.FrameStackObservation(env, 3)

    model = ppo(wrap(make(True)))
    assert same(score(model, wrap=wrap), score(stacked(model, (3, -1), np.copy), compact=True))

    def wrap_as_batch(env):
        return VecFrameStack(DummyVecEnv([lambda: env]), 3)

    model = ppo(wrap_as_batch(make(True)))
    right = score(stacked(model, -1, np.zeros_like), compact=True)
    model.save(tmp_path / "m.zip")
    assert same(score(model), right)
    assert same(score(agents.load_zip(tmp_path / "m.zip"), wrap=wrap_as_batch), right)


def test_gymnasiums_running_statistics_are_those_of_training(tmp_path):
    model = ppo(env := wrappers.NormalizeObservation(make(True)))
    env.update_running_mean = False
    right = score(through(model, env.observation), compact=True)
    assert same(score(model, wrap=wrappers.NormalizeObservation), right)

    def frozen(env):
        (env := wrappers.NormalizeObservation(env)).update_running_mean = False
        return env

    assert same(score(model, wrap=frozen), right)
    model.save(tmp_path / "m.zip")
    with pytest.raises(ValueError, match="lacks the statistics"):
        score(agents.load_zip(tmp_path / "m.zip"), wrap=wrappers.NormalizeObservation)


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


def test_a_wrapper_that_skips_frames_is_scored_per_slot():
    result = evaluate(lambda _: 0, CONFIG, 40, replicas=4, warmup=5, wrap=Twice)
    assert (result.slots, result.invalid_share.mean) == (40, 1)


def test_compare_wraps_the_model_and_not_the_rule():
    model = ppo(wrappers.FlattenObservation(make()))
    policies = {"model": model, "rule": MWMaxLink(CONFIG)}
    options = {"replicas": 6, "warmup": 10}
    results = compare(policies, CONFIG, 300, wrap=wrappers.FlattenObservation, **options)
    assert results["rule"].reward.mean == score(MWMaxLink(CONFIG)).expected[0]
    with pytest.raises(ValueError, match="wrap="):
        compare(policies, CONFIG)


def pick(observation, count):
    valid = np.flatnonzero(observation["action_mask"])
    return valid[count % LENGTH % len(valid)]


class InBatch(Scheduler):
    def choose(self, observation, memory):
        memory[:, 0] += 1
        masks = ({"action_mask": mask} for mask in observation["action_mask"])
        return np.array([pick(o, n) for o, n in zip(masks, memory[:, 0], strict=True)])


class OnItself(InBatch):
    count = 0

    def choose(self, observation, memory):
        memory[:, 0] = self.count
        self.count += 1
        return super().choose(observation, memory)


class Counting:
    count = 0

    def __call__(self, observation):
        self.count += 1
        return pick(observation, self.count)


def closure():
    count = 0

    def policy(observation):
        nonlocal count
        count += 1
        return pick(observation, count)

    return policy


COUNT = 0


def with_a_global(observation):
    global COUNT
    COUNT += 1
    return pick(observation, COUNT)


def with_a_default(observation, seen=[]):  # noqa: B006
    seen.append(0)
    return pick(observation, len(seen))


class InTheClass:
    count = 0

    def __call__(self, observation):
        InTheClass.count += 1
        return pick(observation, self.count)


class InPydantic(pydantic.BaseModel):
    count: int = 0

    def __call__(self, observation):
        self.count += 1
        return pick(observation, self.count)


class InPredict(Counting):
    def predict(self, observation, **_):
        return [self({"action_mask": observation["action_mask"][0]})], None


def in_a_table(observation, table=np.zeros(10**6, int)):  # noqa: B008
    table[0] += 1
    return pick(observation, table[0])


def in_a_generator(observation, counts=(n for n in itertools.count(1))):  # noqa: B008
    return pick(observation, next(counts))


@pytest.mark.parametrize(
    "policy",
    [
        *(Counting(), Counting().__call__, closure(), with_a_global, with_a_default),
        *(InTheClass(), InPydantic(), InPredict(), in_a_table, in_a_generator),
    ],
)
def test_memory_serves_one_replica_at_a_time_wherever_it_lies(policy):
    for _ in range(2):
        assert same(score(policy), score(InBatch(CONFIG)))


def test_a_scheduler_with_memory_in_itself_is_not_shared_among_threads():
    assert same(score(OnItself(CONFIG), threads=3), score(InBatch(CONFIG)))


def test_a_rule_inside_a_function_keeps_its_turns():
    rule = TWMaxLink(CONFIG)
    assert same(score(lambda o: rule.predict(o)[0]), score(TWMaxLink(CONFIG)))
    assert same(score(rule.predict), score(TWMaxLink(CONFIG)))
    with pytest.raises(ValueError, match="predict"):
        score(lambda o: rule.predict(o))


class Engine:
    """Like a session of ONNX Runtime, it cannot be copied."""

    def __call__(self, observation):
        return pick(observation, 0)

    def __reduce__(self):
        raise TypeError("cannot pickle")


def test_rare_events_asks_a_policy_directly_or_in_copies_or_refuses():
    def bound(policy):
        return evaluate(policy, CONFIG, 60, replicas=4, warmup=4, rare_events=True).ber_bound.mean

    assert bound(Engine()) == bound(lambda observation: pick(observation, 0)) > 0
    assert bound(Counting()) == bound(closure()) > 0
    for policy, words in ((in_a_generator, "copies share"), (InTheClass(), "copies share")):
        with pytest.raises(ValueError, match=words):
            bound(policy)


def test_a_random_policy_keeps_its_log():
    log, rng = [], np.random.default_rng(0)
    score(lambda o: log.append(1) or pick(o, rng.integers(99)))
    assert len(log) == 300 + 6 * 10


def test_a_recurrent_model_has_one_state_for_each_replica():
    options = {"n_steps": 8, "batch_size": 8, "policy_kwargs": {"lstm_hidden_size": 4}, "seed": 0}
    model, state = RecurrentPPO("MlpLstmPolicy", make(True), **options), None

    slots = itertools.count()

    def by_hand(observation):
        nonlocal state
        state = state if next(slots) % LENGTH else None
        action, state = model.predict(observation, state, deterministic=True)
        return action

    assert same(score(model), score(by_hand, compact=True))


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_a_stochastic_score_is_seeded_and_leaves_the_global_generator(algorithm):
    model = algorithm(
        "MlpPolicy", make(True), seed=0, **{"buffer_size": 9} if algorithm is DQN else {}
    )
    model.exploration_rate, before = 0.5, np.random.get_state()[1].copy()  # noqa: NPY002
    first = score(model, deterministic=False)
    assert same(first, score(model, deterministic=False)) and not same(first, score(model))
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


@pytest.mark.parametrize("algorithm", [A2C, ARS, DQN, MaskablePPO, PPO, QRDQN, RecurrentPPO, TRPO])
def test_the_zip_of_every_algorithm_loads(algorithm, tmp_path):
    policy = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    model = algorithm(policy, make(True), seed=0)
    model.save(tmp_path / "m.zip")
    np.random.seed(5)  # noqa: NPY002
    loaded = agents.load_zip(tmp_path / "m.zip")
    assert np.random.random() == np.random.RandomState(5).random()  # noqa: NPY002
    assert type(loaded) is algorithm and same(score(loaded), score(model))


def test_a_compact_model_earns_the_physical_reward_of_its_own_environment():
    model, env = ppo(make(True)), CompactVectorEnv(200, CONFIG)
    (observation, _), earned = env.reset(seed=0), []
    for _ in range(200):
        observation, *_, info = env.step(model.predict(observation, deterministic=True)[0])
        earned.append(info["physical_reward"])
    means = np.mean(earned[50:], axis=0)
    result = evaluate(model, Config(clusters=2, relays=3), 30_000).reward
    assert abs(result.mean - means.mean()) < 6 * means.std() / len(means) ** 0.5
