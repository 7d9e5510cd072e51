"""The `csi` agent's model of what a hop pays and moves, learned from the hops that it has sent.

A link's *weakness* is log Σ exp(bias − ‖Ĥ·probe‖²), over its receivers and learned complex probes.
That form says that errors fall with quadratic forms of Ĥ. It knows neither the constellation nor
the receiver. The logarithms of the error rate and of the odds of failure are the weakness plus a
small network on the hop's other columns of the link table. Where no few probes can describe a
link, as for its rate, those columns include figures of the spectrum of Ĥ.
"""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from agents.central.layers import Dense, joined
from agents.central.offer import Offer, damage_counts, most_groups, row_last
from agents.central.probes_kernel import log_sum_exp
from agents.central.spectrum import SPECTRUM, spectrum_of
from agents.gram import quadratic_forms, soft_maximum
from agents.inputs import Inputs, codes_of
from relay_env.channels import layout
from relay_env.core_config import CoreConfig
from relay_env.link import phy
from relay_env.network.actions import BC, DIRECT, actions_of
from relay_env.network.hop_rewards import reward_of
from relay_env.network.observation import CSI_KEYS
from relay_env.network.protocols import BROADCASTS, best_others
from relay_env.support.arrays import ComplexArray, FloatArray, Observation

_FEWEST_PROBES, _MOST_PROBES, _MOST_TURNED = 16, 512, 3
_PACE = 8  # at which the steepness learns, beside the other weights


class Probes(nn.Module):
    """The weakness of one mode's links, for channels of unit power.

    A link is as good with the sign of any stream turned. So each learned probe stands for all its
    copies with other signs on the first `turned` streams, and there are `count` in all.
    """

    def __init__(self, streams: int, count: int, turned: int = 0) -> None:
        super().__init__()
        learned = count // 2**turned
        self.probes = nn.Parameter(0.7 / math.sqrt(streams) * torch.randn(2, streams, learned))
        self.bias = nn.Parameter(torch.full((learned,), -3.0))
        choices = [(1.0, -1.0) if stream < turned else (1.0,) for stream in range(streams)]
        signs = torch.tensor([*itertools.product(*choices)]).T
        self._signs = (signs[:, None] * signs).flatten(0, 1)[..., None]  # [stream², copy, 1]

    def _layer(self) -> tuple[Tensor, Tensor]:
        weights = (quadratic_forms(self.probes)[:, None] * self._signs).flatten(1)
        return -weights, self.bias.repeat(self._signs.shape[1])

    def forward(self, grams: Tensor) -> Tensor:
        """`gram_features` [sample, receiver, stream²] to [sample]."""
        weights, bias = self._layer()
        return soft_maximum((grams @ weights + bias).flatten(-2))

    @torch.no_grad()
    def frozen(self, energy: float) -> tuple[FloatArray, FloatArray]:
        """The weights and biases for `weakness_of`, on channels that are sent with that energy."""
        weights, bias = self._layer()
        return energy * weights.T.numpy(), bias.numpy()


def weakness_of(channels: ComplexArray, weights: FloatArray, bias: FloatArray) -> FloatArray:
    """As `Probes`, for complex [..., receiver, antenna, stream], and some ten times as fast."""
    each = log_sum_exp(channels, weights, bias)
    if each.shape[-1] == 1:
        return each[..., 0]
    gap = np.minimum(np.abs(each[..., 0] - each[..., 1]), 30)  # NumPy's logaddexp is slow
    return np.asarray(np.maximum(each[..., 0], each[..., 1]) + np.log(1 + np.exp(-gap)))


def channels_by_link(batch: Observation, config: CoreConfig) -> list[ComplexArray]:
    """For each mode, [row, link, receiver, antenna, stream]."""
    flats = (np.ascontiguousarray(batch[key], np.float32) for key in CSI_KEYS[: config.modes])
    return [
        flat.view(np.complex64).reshape(len(flat), shape[-1], -1, *shape[-4:-2])
        for flat, shape in zip(flats, layout.blocks(config), strict=True)
    ]


def as_sent(batch: Observation, config: CoreConfig) -> list[ComplexArray]:
    """`channels_by_link`, where a downlink under a space-time code is that of two relays."""
    by_mode, code = channels_by_link(batch, config), BROADCASTS[config.broadcast]
    if code.combine:
        layout.pack(config, by_mode, packed := layout.allocate(config, len(by_mode[0])))
        partners = best_others(config, phy.min_distance(by_mode[BC], config.modulation).min(axis=2))
        pairs = layout.views(config, code.combine(config, packed, partners), code.relays)[BC]
        by_mode[BC] = np.moveaxis(pairs, -1, 1).copy().view(np.complex64)[..., 0]
    return by_mode


class LinkModel(nn.Module):
    """Called on a default observation, it gives the `Offer`. `unit` is that of the reward.

    Attributes:
        of_errors: Whether its first output is the logarithm of an error rate.
        only_guides: Whether that rate earns nothing, and is fitted only because it tells the probes
            far more than a success or a failure does.
        pays: Whether its first output is that, or else any other pay in units.
        ranks: The further outputs: the log odds that a hop cannot move a first, second, … group.
        lost: The per-hop reward of a hop that fails.
    """

    observation = "csi"
    lost: Tensor

    def __init__(self, config: CoreConfig, inputs: Inputs, width: int, unit: float) -> None:
        super().__init__()
        self.config, self.table, self.unit = config, actions_of(config), unit
        table, said, reward = self.table, config.declared, reward_of(config)
        self.shown = [each for key in inputs.columns for each in said.shown if each.key == key]
        self.reads = (*CSI_KEYS[: config.modes], "distance", *inputs.columns)
        self.reads += ("hop_distance",) * bool(table.joint)
        has_errors = reward.is_error_rate and said.sends_bits and not reward.counts_outages
        can_fail_by_errors = said.sends_bits and said.hops_can_fail and not said.least_rate
        self.only_guides = reward.by_success and can_fail_by_errors and not damage_counts(config)
        self.of_errors = has_errors or damage_counts(config) or self.only_guides
        self.pays = self.of_errors or not (reward.by_success or reward.is_error_rate)
        self.ranks = most_groups(config) * said.hops_can_fail
        self.price = config.users * config.antennas if reward.counts_packets else 1  # of an error

        # A longer symbol vector can be mistaken in more ways.
        streams = [
            shape[-3] for shape in layout.blocks(config, BROADCASTS[config.broadcast].relays)
        ]
        counts = [4 ** min(each * config.symbol_bits, 5) for each in streams]
        counts = np.clip(counts, _FEWEST_PROBES, _MOST_PROBES).tolist()
        turned = [min(each - 1, _MOST_TURNED) for each in streams]
        self.modes = nn.ModuleList(map(Probes, streams, counts, turned))
        fixed: list[Any] = [table.mode == mode for mode in range(config.modes)]
        fixed += [np.arange(table.hops) >= table.single] * bool(table.joint)
        fixed += [(each - each.mean()) / each.std() for each in table.choices.values()]
        if inputs.codes and (said.any_defines("counts") or not self.of_errors):
            fixed += codes_of(table.cluster, 2) + codes_of(table.relay, 2)
        self._fixed = np.array(fixed, np.float32)[..., None]
        self.energy = table.energy.astype(np.float32)[:, None]
        is_by_rate = (self.pays and not self.of_errors) or bool(said.least_rate)
        # The probes know nothing of the other hop of a joint action, and would only blur its SINR.
        self.probed = self.energy * np.float32(not table.joint)
        self._reads_spectrum = (is_by_rate or config.receiver != "ml") and max(streams) > 1
        columns = len(fixed) + 3 + len(self.shown) + SPECTRUM * self._reads_spectrum
        outputs = max(self.pays + self.ranks, 1)
        self._centre = np.float32(math.log1p(4 * config.energy_per_antenna))
        self.hidden = Dense(columns, width, True)
        self.out, self.direct = Dense(width, outputs, False), Dense(columns, outputs, False)
        self.steepness = nn.Parameter(torch.zeros(()))  # lets the odds of failure become a step
        self.register_buffer("lost", torch.zeros(()))
        self.freeze()

    def freeze(self) -> None:
        """Let the offers follow the weights as they are now."""
        modes: Any = self.modes
        self._probes = [each.frozen(self.config.energy_per_antenna) for each in modes]
        self._lost, self._slope = (
            np.float32(self.lost.item()),
            math.exp(_PACE * self.steepness.item()),
        )

    def columns(self, batch: Observation, by_mode: list[ComplexArray]) -> FloatArray:
        """[column, hop, row]: a hop's row of the link table, without its channel and its buffer."""
        table, distance = self.table, batch["distance"][:, : self.table.single]
        if table.joint:
            distance = np.hstack([distance, batch["hop_distance"].reshape(len(distance), -1)])
        snr = row_last(distance) * (self.energy * np.float32(self.config.energy_per_antenna / 4))
        out = np.empty((len(self._fixed) + 2 + len(self.shown), *snr.shape), np.float32)
        out[0], out[1] = np.log(snr + np.float32(0.01)), snr.clip(max=16) * np.float32(0.25)
        out[2 : 2 + len(self._fixed)] = self._fixed
        for place, each in zip(out[2 + len(self._fixed) :], self.shown, strict=True):
            owners = getattr(table, each.scope, 0 * table.mode)
            has_one = (table.mode != DIRECT) | (each.scope in ("cluster", "row"))
            place[...] = each.scaled(row_last(batch[each.key]))[owners * has_one] * has_one[:, None]
        if not self._reads_spectrum:
            return out
        powers = np.concatenate([*map(spectrum_of, by_mode)], axis=1)[:, table.link]
        snrs = powers * (self.energy * np.float32(self.config.energy_per_antenna))
        if table.joint:
            snrs *= row_last(distance / (distance[:, table.link] + np.float32(1e-20)))
        return np.concatenate([out, np.log1p(snrs * np.float32(4)) - self._centre])

    def predict(self, weakness: Any, columns: Any) -> Any:
        """[output, ...], as tensors or as arrays."""
        inputs = joined([columns, weakness.clip(min=-24)[None] / 6 + 1])
        out = self.out(self.hidden(inputs)) + self.direct(inputs)
        out[int(self.pays and not self.of_errors) :] += weakness
        if not self.ranks:
            return out
        slope = (_PACE * self.steepness).exp() if isinstance(out, Tensor) else self._slope
        return joined([out[: int(self.pays)], slope * out[int(self.pays) :]])

    def forward(self, batch: Observation) -> Offer:
        table, by_mode = self.table, as_sent(batch, self.config)
        weakness = [weakness_of(h, *own) for h, own in zip(by_mode, self._probes, strict=True)]
        out = self.predict(
            row_last(np.hstack(weakness))[table.link] * self.probed, self.columns(batch, by_mode)
        )
        pay, odds = out[0] * np.float32(self.unit * self.pays), None
        if self.only_guides:
            pay = np.zeros_like(pay)
        elif self.of_errors:
            pay = np.exp(out[0].clip(-80, 0)) * np.float32(-self.price)
        if self.ranks:
            against = np.maximum.accumulate(out[int(self.pays) :].clip(-60, 60))
            odds = 1 / (1 + np.exp(against))
            pay = odds[0] * pay + self._lost / (1 + np.exp(-against[0]))
        if table.cost.any():
            pay = pay - table.cost.astype(np.float32)[:, None]
        return Offer(pay if table.single == table.count else table.summed(pay.T).T, odds)
