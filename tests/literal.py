"""The physics again, slowly and literally in NumPy, to check the kernels against."""

import itertools

import numpy as np
from scipy.stats import norm

BITS = {"bpsk": 1, "qpsk": 2, "16qam": 4}


def symbols(bits, modulation):
    """[..., bit] to [...]. A real dimension has a sign bit and, in 16-QAM, a size bit."""
    bits = np.asarray(bits, float)
    if modulation == "bpsk":
        return 1 - 2 * bits[..., 0] + 0j
    if modulation == "qpsk":
        return ((1 - 2 * bits[..., 0]) + 1j * (1 - 2 * bits[..., 1])) / 2**0.5
    real, imaginary = ((1 - 2 * bits[..., i]) * (1 + 2 * bits[..., i + 1]) for i in (0, 2))
    return (real + 1j * imaginary) / 10**0.5


def candidates(streams, modulation):
    """Every word's bits [word, stream, bit] and symbols [word, stream]."""
    bits = np.array(list(itertools.product((0, 1), repeat=streams * BITS[modulation])))
    bits = bits.reshape(len(bits), streams, -1)
    return bits, symbols(bits, modulation)


def rayleigh(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def min_distance(channel, modulation="bpsk"):
    """Tries every vector of symbol differences."""
    points = candidates(1, modulation)[1].ravel()
    steps = np.unique((points[:, None] - points).round(12))
    images = np.zeros((1, len(channel)))
    for column in channel.T[1:]:
        images = (images[:, None] + steps[:, None] * column).reshape(-1, len(channel))
    squares = np.array([(np.abs(images + s * channel[:, 0]) ** 2).sum(1) for s in steps])
    return np.partition(squares.ravel(), 1)[1]  # the least is that of no difference at all


def detect(received, estimate, energy, modulation="bpsk"):
    """ML decisions [symbol, stream, bit]."""
    bits, x = candidates(len(estimate), modulation)
    images = energy**0.5 * x @ estimate.T
    return np.array([bits[(np.abs(y - images) ** 2).sum(1).argmin()] for y in received])


def link_error(channel, estimate, energy, modulation="bpsk", xor=False):
    bits, x = candidates(len(channel), modulation)
    if xor:
        bits = bits[:, : len(channel) // 2] ^ bits[:, len(channel) // 2 :]
    total, g = 0.0, energy**0.5
    for i in range(len(x)):
        others = np.arange(len(x)) != i
        a = g * (channel - estimate) @ x[i]
        b = g * (channel @ x[i] - x[others] @ estimate.T)
        margin = np.linalg.norm(b, axis=1) ** 2 - np.linalg.norm(a) ** 2
        chance = norm.sf(margin / (2**0.5 * np.linalg.norm(a - b, axis=1)))
        total += chance @ (bits[others] != bits[i]).mean(axis=(1, 2))
    return min(total / len(x), 0.5)


def rate(channel, energy):
    return (
        np.log2(np.linalg.det(np.eye(len(channel)) + energy * channel @ channel.conj().T).real) / 2
    )


def pep(distance, energy):
    return 1 - (1 - norm.sf(np.sqrt(energy * distance / 2))) ** 2


def philox(key, counter):
    """Philox4x32-10 on Python integers."""
    (a, b, c, d), (k0, k1) = counter, key
    for _ in range(10):
        left, right = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = right >> 32 ^ b ^ k0, right % 2**32, left >> 32 ^ d ^ k1, left % 2**32
        k0, k1 = (k0 + 0x9E3779B9) % 2**32, (k1 + 0xBB67AE85) % 2**32
    return a, b, c, d


def xoshiro(state):
    """The outputs of xoshiro128++, on Python integers."""
    s = list(state)
    rotated = lambda x, by: (x << by | x >> 32 - by) % 2**32  # noqa: E731
    while True:
        yield (rotated((s[0] + s[3]) % 2**32, 7) + s[0]) % 2**32
        shifted = (s[1] << 9) % 2**32
        for target, source in ((2, 0), (3, 1), (1, 2), (0, 3)):
            s[target] ^= s[source]
        s[2], s[3] = s[2] ^ shifted, rotated(s[3], 11)


def words(key, counter, block, count):
    """A block's words, in multiples of 32: sixteen generators take turns."""
    key = [int(word) for word in key]
    lanes = [xoshiro(philox(key, (16 * block + lane, *counter))) for lane in range(16)]
    return np.array([next(lane) for _ in range(2 * -(-count // 32)) for lane in lanes])


def normals(key, counter, block, count):
    """Box–Muller on those words, N(0, ½)."""
    radial, angular = words(key, counter, block, count).reshape(-1, 2, 16).transpose(1, 0, 2)
    uniform = ((radial.astype(np.float32) + 0.5) / 2**32).astype(float)
    radius = np.sqrt(-np.log(uniform)) * (1 - 2 * (angular >> 31))
    angle = (angular << 2 | 2).astype(np.uint32).view(np.int32) * np.pi / 4 / 2**31
    x, y, swap = radius * np.cos(angle), radius * np.sin(angle), angular >> 30 & 1
    return np.stack([np.where(swap, y, x), np.where(swap, x, y)], axis=1).ravel()[:count]


def alamouti(first, second, x1, x2, energy):
    """What a user gets, without noise, in the code's two symbol times. x is [symbol, stream]."""
    g = (energy / 2) ** 0.5
    return g * (x1 @ first.T + x2 @ second.T), g * (-x2.conj() @ first.T + x1.conj() @ second.T)


def alamouti_pairs(first, second, energy, modulation):
    """Every pair of words: its bits [pair, 2·stream, bit], and both symbol times side by side."""
    bits, x = candidates(2 * len(first), modulation)
    return bits, np.hstack(alamouti(first, second, *np.hsplit(x, 2), energy))


class Queues:
    """The queues and buffers, as lists of the slots in which their groups arrived."""

    def __init__(self, config):
        self.config, self.slot = config, 0
        self.waiting = [[] for _ in range(config.clusters)]
        self.stored = [[] for _ in range(config.buffers)]

    def step(self, mode, cluster, buffer, counts, arrivals):
        """The latency of any group delivered, and the groups lost and dropped."""
        config, latency, lost, dropped = self.config, 0, 0, 0
        if counts and mode == 0:
            self.stored[buffer].append(self.waiting[cluster].pop(0))
        elif counts:
            latency = self.slot - self.stored[buffer].pop(0)
        for queue in itertools.compress(self.waiting, arrivals):
            lost += (full := len(queue) == config.queue_size)
            queue += [] if full else [self.slot]
        self.slot += 1
        for queue in (
            self.waiting + self.stored if config.deadline and config.late == "drop" else ()
        ):
            dropped += len(queue)
            queue[:] = [arrival for arrival in queue if self.slot - arrival <= config.deadline]
            dropped -= len(queue)
        return latency, lost, dropped


def successive_sinrs(source, relay, interference, threshold, cancel):
    """Of the uplink and of the downlink, and the energy of each."""
    is_cancelled = cancel and interference / (1 + source) >= threshold
    return (source if is_cancelled else source / (1 + interference), relay), (1, 1)


def noma_sinrs(mode, first, second, threshold):
    """Of the two clusters' hops, and the energy of each."""
    s, w = max(first, second), min(first, second)
    if mode == 0:
        strong = s / (1 + w)
        sinrs, energies = (strong, w if strong >= threshold else w / (1 + s)), (1, 1)
    else:
        x = max(np.roots([1 / s, 1 / s + 1 / w, -1]))
        sinrs, energies = (x, x), (x / s, 1 - x / s)
    return (sinrs, energies) if first >= second else (sinrs[::-1], energies[::-1])


class JointQueues:
    """Queues from which a slot may send several hops, each (mode, cluster, relay).

    A group is the slot of its arrival, or None if the episode started with it.
    """

    def __init__(self, config):
        self.config, self.slot = config, 0
        self.waiting = [[] for _ in range(config.clusters)]
        self.stored = [[None] * config.initial_groups for _ in range(config.buffers)]

    def buffer(self, hop):
        _, cluster, relay = hop
        is_shared = self.config.buffer_sharing == "cluster"
        return self.stored[cluster if is_shared else cluster * self.config.relays + relay]

    def allows(self, hops):
        """Whether the places and groups that there are as the slot starts suffice for all."""
        for mode, cluster, relay in hops:
            buffer = self.buffer((mode, cluster, relay))
            alike = sum(hop[0] == mode and self.buffer(hop) is buffer for hop in hops)
            if mode < 2 and alike > (len(buffer) if mode else self.config.depth - len(buffer)):
                return False
            from_source = sum(hop[0] != 1 and hop[1] == cluster for hop in hops)
            if self.config.arrival_rate and from_source > len(self.waiting[cluster]):
                return False
        return True

    def move(self, hop):
        """The latency of the group that it delivers, or None."""
        if hop[0] == 1:
            arrival = self.buffer(hop).pop(0)
        else:
            arrival = self.waiting[hop[1]].pop(0) if self.config.arrival_rate else self.slot
        if hop[0] == 0:
            self.buffer(hop).append(arrival)
        return None if hop[0] == 0 or arrival is None else self.slot - arrival

    def end_slot(self, arrivals):
        config = self.config
        for queue in itertools.compress(self.waiting, arrivals):
            queue += [self.slot] * (len(queue) < config.queue_size)
        self.slot += 1
        if config.deadline and config.late == "drop":
            for queue in self.waiting + self.stored:
                queue[:] = [each for each in queue if self.slot - each <= config.deadline]


def joint_max_link(sinrs, valid, threshold):
    """`sinrs` has a tuple for each action that sends."""
    usable = [action for action in range(len(sinrs)) if valid[action]]
    good = [a for a in usable if len(sinrs[a]) == 2 and min(sinrs[a]) >= threshold]
    alone = [action for action in usable if len(sinrs[action]) == 1]
    return max(good or alone, key=lambda action: sorted(sinrs[action]), default=len(sinrs))


def sounded(config, mode, cluster, relay):
    """[mode, cluster, relay]: the links that a hop's pilot crosses."""
    links = np.zeros((2, config.clusters, config.relays), bool)
    links[(1, slice(None), relay) if mode else (0, cluster)] = True
    return links


def stationary(transitions):
    values, vectors = np.linalg.eig(np.transpose(transitions))
    shares = vectors[:, np.abs(values - 1).argmin()].real
    return shares / shares.sum()


def antenna_covariance(config, mode):
    """Of a link's entries, flattened as the observation has them: the Kronecker model."""

    def of_node(antennas):
        return config.antenna_correlation ** np.abs(np.subtract.outer(*[np.arange(antennas)] * 2))

    user, users = of_node(config.antennas), np.eye(config.users)
    if mode == 0:
        return np.kron(of_node(config.users * config.antennas), np.kron(users, user))
    return np.kron(users, np.kron(user, user))


def plane_wave(rng, receiving, sending):
    arrival, departure, phase = rng.uniform(0, 2 * np.pi, 3)
    steering = lambda size, angle: np.exp(1j * np.pi * np.arange(size) * np.sin(angle))  # noqa: E731
    return np.outer(steering(receiving, arrival), steering(sending, departure).conj()) * np.exp(
        1j * phase
    )


def quantised(channel, power, levels):
    """Each part goes to the nearest of `levels`, which are for a standard normal."""
    spread = np.sqrt(power / 2)
    nearest = lambda x: levels[np.abs((x / spread)[..., None] - levels).argmin(-1)] * spread  # noqa: E731
    return nearest(channel.real) + 1j * nearest(channel.imag)
