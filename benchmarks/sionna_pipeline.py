"""MW-Max-Link on the default network, built from Sionna's parts and batched over many networks.

It does what one slot of `evaluate` must: draw every channel, find every B', choose a link, send a
group through noise, detect it by ML, XOR, store, forward, count errors, and work out the link's
union bound, PEP and rate. Whatever is not Sionna's is tuned too: B' comes from one matrix product.
"""

import itertools
from math import log

import torch
from sionna.phy.channel import AWGN, GenerateFlatFadingChannel
from sionna.phy.mapping import BinarySource, Constellation
from sionna.phy.mimo import MaximumLikelihoodDetector


class SionnaNetwork:
    def __init__(self, config, balance, rows):
        self.config, self.balance, self.rows = config, balance, rows
        m = config.antennas
        self.ma_channels = GenerateFlatFadingChannel(2 * m, 2 * m)
        self.bc_channels = GenerateFlatFadingChannel(m, m)
        self.source, self.noise = BinarySource(), AWGN()
        bpsk = Constellation("custom", 1, points=torch.tensor([1 + 0j, -1 + 0j]))
        self.detectors = {
            streams: MaximumLikelihoodDetector(
                "symbol", "maxlog", streams, constellation=bpsk, hard_out=True
            )
            for streams in (m, 2 * m)
        }
        self.tables = {m: self._tables(m, xor=False), 2 * m: self._tables(2 * m, xor=True)}
        self.level = torch.zeros(rows, config.clusters, dtype=torch.long)
        self.head = torch.zeros_like(self.level)
        shape = rows, config.clusters, config.depth, config.packet_symbols, m
        self.relay_errors = torch.zeros(shape, dtype=torch.bool)
        self.stored = torch.zeros(shape, dtype=torch.bool)
        self.errors = self.bits = 0
        self.sums = torch.zeros(3)  # link error, PEP, rate

    @staticmethod
    def _tables(streams, xor):
        """d·dᵀ for each BPSK difference up to sign, and its weight in the union bound."""
        steps = [
            d for d in itertools.product((-2.0, 0.0, 2.0), repeat=streams) if d > (0,) * streams
        ]
        steps = torch.tensor(steps)
        flips = steps != 0
        wrong = flips[:, : streams // 2] ^ flips[:, streams // 2 :] if xor else flips
        weights = wrong.float().mean(1) * 2 / 2 ** flips.sum(1)
        return (steps[:, :, None] * steps[:, None]).flatten(1).T, weights

    def _squares(self, channels):
        return (channels.mH @ channels).real.flatten(-2) @ self.tables[channels.shape[-1]][0]

    def _distances(self, channels):
        return self._squares(channels).amin(-1)

    def _assess(self, channels):
        """channels [link, user, antenna, stream]."""
        energy, streams = self.config.energy_per_antenna, channels.shape[-1]
        tails = torch.erfc((self._squares(channels).clamp(min=0) * energy / 4).sqrt()) / 2
        error = (tails @ self.tables[streams][1]).clamp(max=0.5).mean(1)
        worst = tails.amax((1, 2))
        rate = torch.linalg.slogdet(torch.eye(streams) + energy * channels.mH @ channels)[1]
        self.sums += torch.stack([error.sum(), (worst * (2 - worst)).sum(), rate.sum() / log(4)])

    def _send(self, channels, bits):
        """bits [link, symbol, stream] over channels [link, antenna, stream]."""
        channels = channels * self.config.energy_per_antenna**0.5
        received = self.noise((1 - 2 * bits.to(channels.dtype)) @ channels.mT, 1.0)
        covariance = torch.eye(bits.shape[-1], dtype=channels.dtype)[None, None]
        return self.detectors[bits.shape[-1]](received, channels[:, None], covariance).bool()

    @torch.no_grad()
    def step(self):
        config, m = self.config, self.config.antennas
        z, n = config.clusters, config.relays
        ma = self.ma_channels(self.rows * z * n).reshape(self.rows, z, n, 2 * m, 2 * m)
        bc = self.bc_channels(self.rows * z * n * 2).reshape(self.rows, z, n, 2, m, m)
        scores = torch.stack([self._distances(ma) / self.balance, self._distances(bc).amin(-1)], 1)
        valid = torch.stack([self.level < config.depth, self.level > 0], 1)[..., None]
        action = torch.where(valid, scores, -1).flatten(1).argmax(1)

        (rows,) = torch.nonzero(action < z * n, as_tuple=True)
        cluster, relay = action[rows] // n, action[rows] % n
        if len(rows):
            bits = self.source([len(rows), config.packet_symbols, 2 * m]).bool()
            decided = self._send(ma[rows, cluster, relay], bits)
            self._assess(ma[rows, cluster, relay, None])
            place = rows, cluster, (self.head + self.level)[rows, cluster] % config.depth
            self.stored[place] = decided[..., :m] ^ decided[..., m:]
            self.relay_errors[place] = self.stored[place] ^ bits[..., :m] ^ bits[..., m:]
            self.level[rows, cluster] += 1

        (rows,) = torch.nonzero(action >= z * n, as_tuple=True)
        cluster, relay = action[rows] // n - z, action[rows] % n
        if len(rows):
            place = rows, cluster, self.head[rows, cluster] % config.depth
            sent = self.stored[place].repeat_interleave(2, 0)
            decided = self._send(bc[rows, cluster, relay].flatten(0, 1), sent)
            self._assess(bc[rows, cluster, relay])
            self.errors += int(
                (decided ^ sent ^ self.relay_errors[place].repeat_interleave(2, 0)).sum()
            )
            self.bits += sent.numel()
            self.head[rows, cluster] += 1
            self.level[rows, cluster] -= 1
