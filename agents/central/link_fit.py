"""Fits a `LinkModel` to the rewards and the `info` of the hops that were sent."""

from collections import deque

import numpy as np
import torch
from torch import Tensor, nn

from agents.central.link_model import LinkModel, as_sent
from agents.central.offer import damage_counts, movable
from agents.gram import gram_features
from relay_env.network.hop_rewards import reward_of
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation

_ROLLOUTS_KEPT, _BATCH = 48, 256
_LARGEST_RATIO = 100  # of an error rate to its prediction. A larger one counts as this
_LARGEST_WEIGHT = 3  # so that the hopeless links of the exploration do not drown the rest
_GUIDE = 10  # the weight of an error rate that earns nothing


class LinkFit:
    """It keeps the latest hops, with what was seen of each before it was sent."""

    def __init__(self, model: LinkModel) -> None:
        self._model, self._new = model, list[list[Array]]()
        self._kept: deque[list[Tensor]] = deque(maxlen=_ROLLOUTS_KEPT)

    def note(self, batch: Observation, actions: IntArray, hops: Array, earned: FloatArray) -> None:
        """`hops` [row, hop] is the info of what was sent, and `earned` the per-hop reward."""
        model, config, table = self._model, self._model.config, self._model.table
        sent, groups, rows = table.hops_of[actions], hops["groups"], np.arange(len(actions))
        is_sent = sent < table.hops
        counted, failed = (groups > 0).sum(axis=1), (is_sent & (groups == 0)).sum(axis=1)
        if (all_failed := (counted == 0) & (failed > 0)).any() and not reward_of(config).by_success:
            model.lost.fill_((earned[all_failed] / failed[all_failed]).mean())
        paid = (earned - failed * model.lost.item()) / np.maximum(counted, 1)
        if damage_counts(config) or model.only_guides:
            paid = (1 - hops["link_error"][:, 0]) ** config.packet_bits - 1
        columns = model.columns(batch, channels := as_sent(batch, config))
        most = movable(config, batch) if model.ranks > 1 else np.ones((table.hops, len(rows)))
        for hop, moved, counts in zip(sent.T % table.hops, groups.T, is_sent.T, strict=True):
            seen = [hop, columns[:, hop, rows].T, moved, most[hop, rows], paid.astype(np.float32)]
            for run, of_mode in zip(table.runs, channels, strict=True):  # only its own will count
                seen.append(of_mode[rows, (table.link[hop] - run.first_link) % run.links])
            self._new.append([each[counts] for each in seen])

    def learn(self, optimizer: torch.optim.Optimizer, samples: int) -> None:
        """From about that many of the hops that it keeps."""
        new = [torch.from_numpy(np.concatenate(part)) for part in zip(*self._new, strict=True)]
        self._new.clear()
        if len(new[0]):
            energy = self._model.config.energy_per_antenna
            grams = (energy * gram_features(torch.view_as_real(each)) for each in new[5:])
            self._kept.append([*new[:5], *grams])
        if not self._kept:
            return
        kept = [torch.cat(part) for part in zip(*self._kept, strict=True)]
        chosen = torch.randint(len(kept[0]), (-(-samples // _BATCH) * _BATCH,))
        kept = [each.index_select(0, chosen) for each in kept]
        for batch in zip(*(torch.split(each, _BATCH) for each in kept), strict=True):
            optimizer.zero_grad()
            if (loss := self._loss(*batch)).requires_grad:
                torch.autograd.backward(loss)
                optimizer.step()
        self._model.freeze()

    def _loss(
        self,
        hop: Tensor,
        columns: Tensor,
        moved: Tensor,
        most: Tensor,
        paid: Tensor,
        *grams: Tensor,
    ) -> Tensor:
        model, hops = self._model, hop.numpy()
        by_mode = torch.stack([own(each) for own, each in zip(model.modes, grams, strict=True)])
        modes, energy = map(torch.from_numpy, (model.table.mode[hops], model.probed[hops, 0]))
        out = model.predict(by_mode.gather(0, modes[None])[0] * energy, columns.T)
        loss = torch.zeros(())
        if model.ranks:  # where the queues held a hop back, its link might have moved more
            rank = torch.arange(model.ranks)[:, None]
            loss = nn.functional.binary_cross_entropy_with_logits(
                out[int(model.pays) :],
                (moved <= rank).float(),
                1.0 * (rank < most),
                reduction="sum",
            )
        if model.of_errors:
            # This has the gradient of Tweedie's deviance with power 1.5, whose optimum is the mean.
            predicted = out[0].detach().clamp(-80, 0).exp()
            worth = _GUIDE if model.only_guides else model.price / model.unit
            weights = (predicted * worth).sqrt().clamp(max=_LARGEST_WEIGHT)
            ratios = (-paid / predicted).clamp(max=_LARGEST_RATIO)
            loss = loss + (out[0] * weights * (1 - ratios) * (moved > 0)).sum()
        elif model.pays:
            loss = loss + ((out[0] - paid / model.unit).square() * (moved > 0)).sum()
        return loss / len(hop)
