"""`Team`: the relays' own policies as one scheduler, which `evaluate` can score."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from relay_env.distributed.contention import MINISLOTS, NO_LINK, Contest
from relay_env.distributed.local_view import LocalView
from relay_env.envs.from_csi import check_full_view, with_link_features
from relay_env.measure.policy import PolicyAdapter, checked_policy, is_thread_safe, takes_batches
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import Array, IntArray, Observation
from relay_env.support.validation import unknown


class TeamState(NamedTuple):
    """What a team carries from one slot to the next."""

    last: Contest
    members: list[PolicyAdapter]  # one for each relay, with that policy's own state


class Team:
    """Relays that contend by timers, each on its own observation, as one scheduler.

    `evaluate`, `compare` and sweeps take it as they take a central policy, on the same channels.
    Its result has one more metric, `collision_share`.

    Args:
        policies: One policy that every relay runs, or one for each, as a list or as a dict by agent
            name. A policy is a function from an observation of `parallel_env` to an action, or an
            object with `predict`.
        config: The network: a `Config`, an id or an environment. Its `observation` field chooses
            the keys that the policies get.
        minislots: The number of timer values. By default it is the environment's, or else 4.
        batched: True if `policies` is one function without memory that takes the observation of
            `parallel_vector_env` and returns actions [network, relay]. That is far quicker, and it
            is then up to that function to keep each relay to its own entries.

    Examples:
        >>> def first_valid(observation):
        ...     return observation["action_mask"].argmax()
        >>> team = relay_env.Team(first_valid, "OneWayDistributed-v0")
        >>> result = relay_env.evaluate(team, "OneWayDistributed-v0", slots=2000, warmup=500)
        >>> collisions = result.collision_share
    """

    def __init__(
        self,
        policies: Any,
        config: ConfigLike,
        minislots: int | None = None,
        *,
        batched: bool = False,
    ) -> None:
        minislots = minislots_of(config, minislots)
        self.config = core_config(config)
        self.view = LocalView(self.config, minislots)
        self.minislots, self.observation = minislots, self.config.observation
        self.reads: tuple[str, ...] = tuple(self.view.space())
        if batched and not callable(policies):
            raise ValueError(f"with batched=True, policies must be one function, not {policies!r}")
        self._for_all = policies if batched else None
        self._policies = [] if batched else _one_for_each(policies, self.view.contention.agents)
        self.takes_batches = all(map(takes_batches, self._policies))
        self.thread_safe = not batched and all(map(is_thread_safe, self._policies))

    def act(self, observations: Mapping[str, Any]) -> Any:
        """The relays' actions, for a loop of your own. No memory is kept from call to call.

        It takes the observations of `parallel_env` and returns a dict by agent, or takes those of
        `parallel_vector_env` and returns [network, relay].
        """
        agents = self.view.contention.agents
        if not isinstance(observations, Mapping):
            raise ValueError("act() takes the observations that a parallel environment returns")
        if "action_mask" not in observations:
            for agent in (agent for agent in agents if agent not in observations):
                raise ValueError(f"the observations lack {agent}")
            keys = observations[agents[0]]
            stacked = {key: np.stack([observations[a][key] for a in agents])[None] for key in keys}
            return dict(zip(agents, self.act(stacked)[0].tolist(), strict=True))
        local = dict(observations)
        shape = self.config.relays, self.view.contention.silence + 1
        if (found := np.shape(local["action_mask"]))[1:] != shape:
            raise ValueError(
                f"act() takes all relays' observations. With relays={shape[0]} and minislots="
                f"{self.minislots}, their masks are [network, {shape[0]}, {shape[1]}], not {found}"
            )
        state = self._start(len(local["action_mask"]), True)
        if missing := [key for key in self.reads if key not in local]:
            batch = self._completed(self._full_view.joined(local))
            local |= self.view.local(batch, state.last, missing)
        return self._actions(local, state, np.ones(len(state.last.link), bool), True)

    def contend(
        self, batch: Observation, state: TeamState | None, start: Array, deterministic: bool = True
    ) -> TeamState:
        """Play one slot's contention on a batch of central observations, and return the new state.

        Args:
            batch: The central observations, with each key as [environment, value].
            state: What the last call returned, or None in the first call.
            start: A boolean for each environment, True where an episode has just started.
            deterministic: False samples the relays' actions.

        Returns:
            The team's state, whose `last` has the outcome of this contention.
        """
        if state is None or len(state.last.link) != len(start):
            state = self._start(len(start), deterministic)
        elif start.any():
            state = state._replace(last=Contest(*(part.copy() for part in state.last)))
            state.last.forget(start)
        local = self.view.local(batch, state.last, self.reads)
        actions = self._actions(local, state, start, deterministic)
        return state._replace(last=self.view.contention.resolve(actions, batch["action_mask"]))

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """Return (action, state) in the central environment, for one observation or a batch.

        A lost slot is the idle action, or else a masked one.

        Args:
            observation: An observation of the central environment, or a batch of them.
            state: What the last call returned, so that the relays hear how that contention ended.
            episode_start: A boolean for each environment, True where an episode has just started.
            deterministic: False samples the relays' actions.
        """
        if isinstance(observation, Mapping) and "relay_0" in observation:
            raise ValueError("these are the relays' own observations: pass them to team.act()")
        check_full_view(observation, type(self).__name__, self.config, self.observation)
        batch = {key: np.atleast_2d(value) for key, value in observation.items()}
        mask = batch["action_mask"]
        self._check_size(mask.shape[1])
        start = np.zeros(len(mask), bool) if episode_start is None else np.ravel(episode_start) != 0
        state = self.contend(self._completed(batch), state, start, deterministic)
        is_lost = state.last.link == NO_LINK
        if not self.config.offers_idle and mask[is_lost].all(axis=1).any():
            raise ValueError(
                "the relays have lost this slot, and the central environment has no idle or masked "
                "action for that: use relay_env.parallel_env or evaluate, or set idle=True"
            )
        wasted = mask.shape[1] - 1 if self.config.offers_idle else mask.argmin(axis=1)
        actions = np.where(is_lost, wasted, state.last.link)
        return actions[0] if np.ndim(observation["action_mask"]) == 1 else actions, state

    def __call__(self, observation: Any) -> Any:
        """The action in the central environment: `env.step(team(observation))`."""
        return self.predict(observation)[0]

    def check_fits(self, config: ConfigLike) -> None:
        """Raise unless a network gives the relays the observations that this team was built for."""
        if (minislots := minislots_of(config, None, self.minislots)) != self.minislots:
            raise ValueError(f"this team was built for minislots={self.minislots}, not {minislots}")
        config = core_config(config).replace(observation=self.observation)
        remedy = "Build it for this network, as by agents.load(source, config)"
        for name in ("relays", "clusters", "buffers", "depth"):
            if (built := getattr(self.config, name)) != (given := getattr(config, name)):
                raise ValueError(f"this team was built for {name}={built}, not {given}. {remedy}")
        needed, offered = self.view.central_space, LocalView(config, minislots).central_space
        for key in {*self.reads} & needed.keys() - {"action_mask"}:
            if key not in offered.spaces or offered[key].shape != needed[key].shape:
                raise ValueError(f"this team reads a {key!r} that this network lacks. {remedy}")

    @functools.cached_property
    def _full_view(self) -> LocalView:
        return LocalView(self.config.replace(observation="full"), self.minislots)

    def _check_size(self, actions: int) -> None:
        if actions != self.config.actions:
            raise ValueError(
                f"this team was built for {self.config.actions} central actions, not {actions}"
            )

    def _completed(self, batch: Observation) -> Observation:
        """With the link features that the policies read, each from that link's own CSI."""
        reads = [key for key in self.reads if key in self.view.central_space.spaces]
        return with_link_features(batch, reads, self.config, self.observation, "this team")

    def _start(self, rows: int, deterministic: bool) -> TeamState:
        self.view.check_memory(rows)
        members = [PolicyAdapter(policy, deterministic) for policy in self._policies]
        return TeamState(Contest.none_yet(rows, self.config.relays), members)

    def _actions(
        self, local: Observation, state: TeamState, start: Array, deterministic: bool
    ) -> IntArray:
        """[row, relay], checked."""
        contention = self.view.contention
        if self._for_all:
            return contention.checked(self._for_all(local), len(start))
        actions = np.empty((len(start), contention.relays), np.int64)
        for relay, (agent, member) in enumerate(zip(contention.agents, state.members, strict=True)):
            own = {key: np.array(value[:, relay]) for key, value in local.items()}
            try:
                chosen = member(own, start, own["action_mask"].astype(bool).copy)
            except KeyError as error:
                error.add_note(
                    f"{agent} observes {', '.join(own)}. For link features, build the Team on an "
                    "environment with observation='features'"
                )
                raise
            if len(chosen) != len(start):
                raise ValueError(f"{agent}: need {len(start)} action(s), found {len(chosen)}")
            actions[:, relay] = [contention.checked_one(agent, each) for each in chosen]
        return actions


def minislots_of(config: ConfigLike, given: int | None, default: int = MINISLOTS) -> int:
    """Those `given`, or else those of a parallel environment, or else the default."""
    if given is not None:
        return given
    return int(getattr(getattr(config, "unwrapped", None), "minislots", default))


def _one_for_each(policies: Any, agents: Sequence[str]) -> list[Any]:
    if isinstance(policies, Mapping):
        for name in policies.keys() - set(agents):
            raise ValueError(f"policies: {unknown('agent', name, agents)}")
        for agent in (agent for agent in agents if agent not in policies):
            raise ValueError(f"policies: {agent} has none")
        policies = [policies[agent] for agent in agents]
    elif not isinstance(policies, list | tuple):
        policies = [policies] * len(agents)
    if len(policies) != len(agents):
        raise ValueError(f"policies has {len(policies)} entries and needs relays={len(agents)}")
    return [checked_policy(policy) for policy in policies]
