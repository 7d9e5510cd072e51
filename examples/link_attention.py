"""A learner in plain torch, with attention over the links. Copy it and change it.

It learns every task of the benchmark from the default observation and the reward alone, by one-step
actor-critic. `python examples/link_attention.py` checks it on the suite within minutes, and
`relay-bench benchmark examples/link_attention.py:train` scores it.
"""

import torch
from torch import nn

import relay_bench
from relay_env.wrappers import PerLinkObservation, ScaleReward

ENVS, WIDTH, GAMMA, LEARNING_RATE = 256, 32, 0.97, 5e-3


class LinkAttention(nn.Module):
    """Embeds each action's row, lets two learned queries attend to all rows, and scores each."""

    thread_safe = True  # `predict` treats each environment alone, so it may be given batches

    def __init__(self, envs, table):
        super().__init__()
        names = envs.feature_names
        self.table_of, self.mask = envs.observations, names.index("action_mask")
        # The strongest link need not be the best, so it reads all but the channels' entries.
        matrices = "csi_ma", "csi_bc", "second_csi"
        self.columns = [i for i, name in enumerate(names) if not name.startswith(matrices)]
        self.centre = self.logarithms(table).mean((0, 1))
        self.embed = nn.Sequential(nn.Linear(len(self.columns), WIDTH), nn.ReLU())
        self.queries = nn.Linear(WIDTH, 2)
        self.summarise = nn.Sequential(nn.Flatten(), nn.Linear(2 * WIDTH, WIDTH), nn.ReLU())
        self.actor, self.critic = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, 1)
        # It starts with a preference for a large distance.
        self.direct = nn.Parameter(
            torch.tensor([float(names[i] == "distance") for i in self.columns])
        )

    def logarithms(self, table):
        return torch.log(torch.as_tensor(table[..., self.columns]).abs() + 0.1)

    def forward(self, table):
        """[environment, action, feature] to logits [environment, action] and values."""
        features = self.logarithms(table) - self.centre
        rows = self.embed(features)
        network = self.summarise(self.queries(rows).mT.softmax(-1) @ rows)
        logits = (rows @ self.actor(network)[..., None])[..., 0] + 4 * features @ self.direct
        is_masked = torch.as_tensor(table[..., self.mask] == 0)
        return logits.masked_fill(is_masked, -1e9), 8 * self.critic(network)[:, 0]

    @torch.no_grad()
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self(self.table_of(observation))[0].argmax(1).numpy(), state


def train(task, seed):
    torch.manual_seed(seed)
    # These tasks never end, so no episode is cut and every step is a real transition, fit for a
    # replay buffer. After a cut, Gymnasium's default autoreset would insert a step that ignores the
    # action and gives a reward of 0, which under most of our rewards is the best there is.
    envs = PerLinkObservation(ScaleReward(task.make_vec(ENVS, max_episode_steps=-1)))
    table, _ = envs.reset(seed=seed)
    model, updates = LinkAttention(envs, table), task.steps // ENVS
    optimizer = torch.optim.Adam(model.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, updates)
    for _ in range(updates):
        logits, value = model(table)
        policy = torch.distributions.Categorical(logits=logits, validate_args=False)
        action = policy.sample()
        table, reward, *_ = envs.step(action.numpy())
        with torch.no_grad():
            target = torch.as_tensor(reward - reward.mean()).float() + GAMMA * model(table)[1]
        advantage = target - value
        weight = (advantage - advantage.mean()).detach() / (advantage.std().item() + 1e-6)
        loss = advantage.square().mean() - (policy.log_prob(action) * weight).mean()
        optimizer.zero_grad()
        (loss - 0.01 * policy.entropy().mean()).backward()
        optimizer.step()
        schedule.step()
    return model


if __name__ == "__main__":
    print(relay_bench.benchmark(train, quick=True, name="attention"))
