"""The stored groups' ages as a Markov chain, for a task with a deadline."""

import numpy as np

from baselines.optimum.levels import States, TooManyStatesError, can_stay, kinds_of
from relay_env import Config

MAX_STATES = 25_000
Queues = tuple[int, ...]  # for each buffer, bit a − 1 is set if it holds a group of age a


class AgeStates(States):
    """All that the empty network can reach, up to exchanging buffers whose links are alike."""

    def __init__(self, config: Config, kind: np.ndarray | None = None) -> None:
        self._deadline, count = config.deadline or 0, config.buffers
        kind = kinds_of(config) if kind is None else kind
        self._groups = [np.flatnonzero(kind == k).tolist() for k in np.unique(kind)]
        found: list[Queues] = [(0,) * count]
        index, moves = {found[0]: 0}, []
        for queues in found:
            for option in range(2 * count + 1):  # the last is an outage
                after, dropped = self._after(queues, option, config.depth)
                if after not in index:
                    index[after] = len(found)
                    found.append(after)
                moves.append((index[after], dropped))
            if len(found) * count > 5 * MAX_STATES or len(found) > MAX_STATES:
                raise TooManyStatesError(
                    f"the groups' ages have too many states; the limit is {MAX_STATES:,}"
                )
        following, dropped = np.array(moves).reshape(len(found), -1, 2).transpose(2, 0, 1)
        levels = np.array([[queue.bit_count() for queue in queues] for queues in found])
        self.levels = levels
        self.following, self.dropped = following[:, :-1], dropped[:, :-1]
        self.valid, self.stored = np.hstack([levels < config.depth, levels > 0]), levels.sum(axis=1)
        if can_stay(config):
            self.allow_outages(following[:, -1])
            self.dropped = np.hstack([self.dropped, dropped[:, -1:].repeat(2 * count, 1)])

    def _after(self, queues: Queues, option: int, depth: int) -> tuple[Queues, int]:
        mode, buffer = divmod(option, len(queues))
        aged = [queue << 1 for queue in queues]
        if mode == 0 and aged[buffer].bit_count() < depth:
            aged[buffer] |= 1
        elif mode == 1 and aged[buffer]:
            aged[buffer] ^= 1 << aged[buffer].bit_length() - 1
        dropped = sum(queue >> self._deadline for queue in aged)
        aged = [queue & (1 << self._deadline) - 1 for queue in aged]
        for group in self._groups:
            for place, queue in zip(group, sorted(aged[b] for b in group), strict=True):
                aged[place] = queue
        return tuple(aged), dropped
