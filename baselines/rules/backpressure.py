"""The tuned baseline. The other tuned classes are the same score with other terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from baselines.rules import sounding, terms
from baselines.rules.features import FeatureExtractor
from baselines.rules.score import Score
from baselines.scheduler import Scheduler
from relay_env.kernels.argmax import best_valid_or_strongest
from relay_env.scenarios import ConfigLike
from relay_env.support.arrays import FloatArray, IntArray, Observation
from relay_env.support.validation import unknown

Terms = tuple[terms.Term, ...]
_OF_ANY_TASK = terms.rewards, terms.prices, terms.progress, terms.ages, terms.goodput, terms.direct
_OF_QUEUES = terms.edges, terms.several, terms.last_group, terms.queues


class Backpressure(Scheduler):
    """The drift-plus-penalty baseline (Tassiulas and Ephremides, 1992; Neely, 2010).

    An action's score is its per-hop reward, plus for each hop the probability that it moves a group
    times the value of that move. An uplink pays the price of the place that it fills, and a
    downlink gets that of the place that it frees. Prices rise with the buffer's occupancy and the
    backlog. Queues, ages, service and all that mechanisms show add further terms. The largest
    distance breaks ties, and the baseline idles if no score is above the parameter `idle`.

    Args:
        config: The network: a `Config`, an id or an environment.
        numbers: Parameters by name. The others keep their defaults. `baselines.tuned` tunes them.

    Attributes:
        numbers: The parameters that can matter on this network, by name.
    """

    terms: Terms = *_OF_ANY_TASK, *_OF_QUEUES, terms.service, terms.ahead, terms.shown
    predicted = False  # whether, under imperfect CSI, it scores the expected reward

    def __init__(self, config: ConfigLike, numbers: Mapping[str, float] | None = None) -> None:
        super().__init__(config)
        self.features = features = FeatureExtractor(self.config, predicted=self.predicted)
        self.observation, self.reads = features.observation, features.reads
        if features.counts_groups:
            self.reads = tuple(key for key in self.reads if key != "expected_reward")
        if features.counts_wrong_packets and terms.goodput in self.terms:
            self.observation, self.reads = "full", (*self.reads, "intact")
        found = {term.add_to: term.defaults(features) for term in self.terms}
        self._terms = [index for index, own in enumerate(found.values()) if own is not None]
        self.numbers: dict[str, Any] = {
            k: v for own in found.values() for k, v in (own or {}).items()
        }
        for name in (numbers or {}).keys() - self.numbers.keys():
            raise ValueError(unknown("number", name, self.numbers))
        self.numbers |= {name: float(value) for name, value in (numbers or {}).items()}
        if not np.isfinite([*self.numbers.values()]).all():
            raise ValueError(f"numbers must be finite, not {numbers}")

    def tunable(self) -> list[str]:
        """Return the names of the parameters that can matter on this network."""
        return list(self.numbers)

    def named_numbers(self) -> dict[str, float]:
        """Return the parameters by name."""
        return dict(self.numbers)

    def use_by_row(self, points: FloatArray, candidate: IntArray) -> None:
        """For tuning, let each environment of a batch play its own candidate's parameters.

        Args:
            points: The values of the `tunable` parameters, [candidate, parameter].
            candidate: Each environment's index into `points`.
        """
        columns = np.ascontiguousarray(points.clip(-60, 60)[candidate].T, np.float32)
        self.numbers = dict(zip(self.numbers, columns, strict=True))

    def scores(self, observation: Observation) -> FloatArray:
        score = Score(self.features, observation, self.numbers)
        for index in self._terms:
            self.terms[index].add_to(score)
        return score.total()

    def choose(self, observation: Observation, memory: IntArray) -> IntArray:
        scores = self.scores(observation)
        return best_valid_or_strongest(scores, observation["action_mask"], observation["distance"])


class Predictive(Backpressure):
    """The `Backpressure` baseline on predicted rewards, for outdated or noisy CSI.

    It scores each link by its expected reward given all estimates so far, from a Kalman filter.

    Args:
        config: The network: a `Config`, an id or an environment.
        numbers: Parameters by name. The others keep their defaults. `baselines.tuned` tunes them.
    """

    predicted = True


class BufferState(Predictive):
    """A baseline that steers each buffer toward a target, in the manner of Luo and Teh (2015).

    Among the links that are good enough, it takes the one that moves the buffer that is furthest
    from its target occupancy toward it. If none is good enough, it takes the best link.

    Args:
        config: The network: a `Config`, an id or an environment.
        numbers: Parameters by name: `slack` sets how good a link must be, and `target` is the
            target occupancy less 1.5. `baselines.tuned` tunes both.
    """

    terms: Terms = (terms.thresholds,)


class LinkBackpressure(Predictive):
    """`Predictive` without its terms for fairness and for channels that last.

    Args:
        config: The network: a `Config`, an id or an environment.
        numbers: Parameters by name. The others keep their defaults. `baselines.tuned` tunes them.
    """

    terms: Terms = *_OF_ANY_TASK, *_OF_QUEUES, terms.shown


class SoundingBonus(LinkBackpressure):
    """`LinkBackpressure` with a bonus for refreshing outdated CSI, under overheard pilots.

    The bonus grows with the age of the CSI of the links that a hop would sound.

    Args:
        config: A network with `pilots="overheard"`: a `Config`, an id or an environment.
        numbers: Parameters by name. The others keep their defaults. `baselines.tuned` tunes them.
    """

    terms: Terms = *LinkBackpressure.terms, terms.coming_age, sounding.sounding


class Lookahead(SoundingBonus):
    """A baseline for overheard pilots that looks one slot ahead.

    A hop's score is its own value and a bonus for sounding, plus what it adds to the next slot's
    choice. Sounding pays only if packets will be there to use it. Using a good link keeps it known,
    and one that was just sounded will not stay good.

    Args:
        config: A network with `pilots="overheard"`: a `Config`, an id or an environment.
        numbers: Parameters by name. The others keep their defaults. `baselines.tuned` tunes them.
    """

    terms: Terms = (
        *_OF_ANY_TASK,
        terms.last_group,
        terms.shown,
        sounding.sounding,
        sounding.next_slot,
    )
