"""An attention network over links, in plain torch, that beats MW-Max-Link. Copy it and change it.

`python examples/link_attention.py [UPDATES]` takes about a minute. It learns from the default
observation and the reward alone, by one-step actor-critic.
"""

import sys

import gymnasium as gym
import torch
from torch import nn

import relay_env
from baselines import MWMaxLink
from relay_env.wrappers import PerLinkObservation, ScaleReward

ENV_ID, WIDTH, GAMMA = "MWMaxLink-v0", 32, 0.98
UPDATES = int(sys.argv[1]) if sys.argv[1:] else 1500


class LinkAttention(nn.Module):
    """Embeds each link, lets a few learned queries attend to all links, and scores each link."""

    def __init__(self, feature_names):
        super().__init__()
        names = "action_mask", "mode", "distance", "buffer"  # the csi_ columns are there too
        self.columns = [feature_names.index(name) for name in names]
        self.embed = nn.Sequential(nn.Linear(4, WIDTH), nn.ReLU())
        self.queries = nn.Parameter(torch.randn(2, WIDTH) / WIDTH**0.5)
        self.summarise = nn.Sequential(nn.Flatten(), nn.Linear(2 * WIDTH, WIDTH), nn.ReLU())
        self.actor, self.critic = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, 1)
        self.greed = nn.Parameter(torch.tensor(1.0))  # for a large distance

    def forward(self, table):
        """[environment, action, feature] to logits [environment, action] and values."""
        valid, mode, distance, fill = torch.as_tensor(table)[..., self.columns].unbind(-1)
        mode, strength, fill = 2 * mode - 1, torch.log(distance + 0.1) - 2, 2 * fill - 1
        links = self.embed(torch.stack([mode, strength, fill, mode * fill], -1))
        attention = (self.queries @ links.mT + 4 * strength[:, None]).softmax(-1)
        network = self.summarise(attention @ links)
        logits = (links @ self.actor(network)[..., None])[..., 0] + 8 * self.greed * strength
        return logits.masked_fill(valid == 0, -1e9), 4 * self.critic(network)[:, 0]


torch.manual_seed(0)
envs = PerLinkObservation(ScaleReward(gym.make_vec(ENV_ID, 256, max_episode_steps=-1)))
model = LinkAttention(envs.feature_names)
optimizer = torch.optim.Adam(model.parameters(), 5e-3)
schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, UPDATES)
table, _ = envs.reset(seed=0)
for _ in range(UPDATES):
    logits, value = model(table)
    policy = torch.distributions.Categorical(logits=logits, validate_args=False)
    action = policy.sample()
    table, reward, *_ = envs.step(action.numpy())
    with torch.no_grad():
        target = torch.as_tensor(reward - reward.mean()).float() + GAMMA * model(table)[1]
    advantage = target - value
    loss = advantage.square().mean() / 4 - (policy.log_prob(action) * advantage.detach()).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()

# A trial scores your own loop as `evaluate` would, on channels that training never met.
trial = relay_env.Trial(ENV_ID)
envs = PerLinkObservation(trial.vector())
(table, _), truncated = envs.reset(), [False]
with torch.no_grad():
    while not all(truncated):
        table, _, _, truncated, _ = envs.step(model(table)[0].argmax(1).numpy())
learned, paper = trial.result(), relay_env.evaluate(MWMaxLink(ENV_ID), ENV_ID)
print(relay_env.Comparison({"attention": learned, "MW-Max-Link": paper}))
print("Difference in BER:", learned.difference(paper, "ber"))
