"""How the raw-CSI agent reads channels: a model of a link's error, fitted to its own rewards."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from relay_env import Config, channel_views
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.network.mechanism import hops_can_fail
from relay_env.network.observation import buffer_levels
from relay_env.network.simulator import Simulator
from relay_env.support.arrays import Array, Observation

READS = ("csi_ma", "csi_bc", "buffer", "age", "action_mask", "service")
_ROWS, _SLOTS_PER_ROUND, _UPDATES_PER_ROUND, _BATCH, _MEMORY = 256, 16, 16, 512, 2**18


class Probes(nn.Module):
    """log error ≈ log Σ exp(bias − ‖H·probe‖²) over users and learned complex probes."""

    def __init__(self, streams: int, count: int) -> None:
        super().__init__()
        self.probes = nn.Parameter(torch.randn(2, streams, count) * (0.6 / streams**0.5))
        self.bias = nn.Parameter(torch.full((count,), -3.0))

    def forward(self, channels: Tensor) -> Tensor:
        """Complex [..., user, antenna, stream] to [...]."""
        gram = torch.view_as_real(channels.mH @ channels).flatten(-3)
        probes = torch.complex(self.probes[0], self.probes[1])
        forms = torch.view_as_real(probes[:, None] * probes.conj()).transpose(2, 3).flatten(0, 2)
        exponents = (self.bias - gram @ forms).flatten(-2)
        top = exponents.detach().amax(-1, keepdim=True)
        return (exponents - top).clamp(min=-30).exp().sum(-1).log() + top[..., 0]


class LinkModel(nn.Module):
    """Turns an observation's raw CSI into a predicted `link_reward`."""

    def __init__(self, config: Config) -> None:
        if config.reward not in ("ber", "pep") or config.fairness_weight:
            raise ValueError("the csi agent needs reward ber or pep, and no fairness_weight")
        if (
            hops_can_fail(config)
            or config.broadcast != "single"
            or config.energy_weight
            or config.actions > 2 * config.links
        ):
            raise ValueError(
                "the csi agent models one link's error at one power: it takes no target_rate, "
                "broadcast code, power_levels_db or energy_weight"
            )
        super().__init__()
        self.config = config
        self.modes = nn.ModuleList(
            [Probes(config.users * config.antennas, 160), Probes(config.antennas, 16)]
        )

    def channels(self, observation: Observation) -> list[Tensor]:
        """For each mode, [row, link, user, antenna, stream]."""
        ma, bc = channel_views(observation, self.config)
        return [torch.tensor(h).flatten(1, 2) for h in (ma[:, :, :, None], bc)]

    @torch.no_grad()
    def view(self, observation: Observation) -> Observation:
        """What the rest of the agent sees: no `distance`, and no `link_reward` but this one."""
        parts = [
            probes(h) for probes, h in zip(self.modes, self.channels(observation), strict=True)
        ]
        kept = {key: observation[key] for key in ("action_mask", "age", "buffer")}
        return kept | {"link_reward": -torch.cat(parts, dim=1).clamp(-80, 0).exp().numpy()}

    def fit(self, seed: int, steps: int, advance: Callable[[int], None]) -> None:
        """Play `steps` slots, and regress the log of each reward's link term on the link used."""
        config, rounds = self.config, -(-steps // (_ROWS * _SLOTS_PER_ROUND))
        simulator, keys = (
            Simulator(config.replace(observation="csi"), _ROWS, bits=False),
            replica_keys(seed, _ROWS),
        )
        optimizer = torch.optim.Adam(self.parameters(), 1e-2)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, rounds)
        memory = [
            (h[:0, 0], torch.zeros(0))
            for h in self.channels(simulator.reset(Episode(keys, Domain.TRAINING)))
        ]
        for number in range(rounds):
            # Episodes from the top of the range, which the policy's training never reaches.
            episode = Episode(keys, Domain.TRAINING, 2**31 + number, _SLOTS_PER_ROUND)
            for mode, new in enumerate(self._experience(simulator, episode)):
                channels, targets = (
                    torch.cat(p)[-_MEMORY:] for p in zip(memory[mode], new, strict=True)
                )
                memory[mode] = channels, targets
            for _ in range(_UPDATES_PER_ROUND):
                optimizer.zero_grad()
                for probes, (channels, targets) in zip(self.modes, memory, strict=True):
                    batch = torch.randint(len(targets), (_BATCH,))
                    loss = nn.functional.smooth_l1_loss(
                        probes(channels[batch]), targets[batch], beta=0.2
                    )
                    torch.autograd.backward(loss)
                optimizer.step()
            schedule.step()
            advance(_ROWS * _SLOTS_PER_ROUND)

    def _experience(self, simulator: Simulator, episode: Episode) -> list[tuple[Tensor, Tensor]]:
        """For each mode, the channels used and the logs of the errors that the rewards imply."""
        config, observation = self.config, simulator.reset(episode)
        used: list[list[tuple[Tensor, Tensor]]] = [[], []]
        for _ in range(_SLOTS_PER_ROUND):
            if simulator.exhausted:
                break
            channels = self.channels(observation)
            actions = self._explore(channels, observation["action_mask"])
            observation, rewards, _ = simulator.step(actions)
            stored = buffer_levels(config, observation).sum(axis=1, dtype=float)
            errors = np.maximum(-rewards - config.delay_weight * stored, 1e-17)
            modes, links = np.divmod(actions, config.links)
            for mode in range(2):
                (rows,) = np.nonzero(modes == mode)
                used[mode].append(
                    (channels[mode][rows, links[rows]], torch.tensor(np.log(errors[rows])).float())
                )
        return [(torch.cat([h for h, _ in part]), torch.cat([e for _, e in part])) for part in used]

    @torch.no_grad()
    def _explore(self, channels: list[Tensor], mask: Array) -> Array:
        """The best-looking of a few random valid actions: good links matter the most."""
        links, rows = self.config.links, torch.arange(len(mask))[:, None]
        drawn = ((1 + torch.rand(mask.shape)) * torch.tensor(mask)).topk(min(8, links), dim=1)
        guesses = [
            probes(h[rows, drawn.indices % links])
            for probes, h in zip(self.modes, channels, strict=True)
        ]
        errors = torch.where(drawn.indices < links, guesses[0], guesses[1])
        errors[drawn.values == 0] = torch.inf
        errors[::4, 1:] = torch.inf  # every fourth row takes its first draw as it comes
        return drawn.indices.gather(1, errors.argmin(1, keepdim=True))[:, 0].numpy()
