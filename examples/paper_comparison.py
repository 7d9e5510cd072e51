"""Train PPO on MWMaxLink-v0, and compare it with the paper's three schemes. `make demo` runs this.

`python examples/paper_comparison.py [STEPS [SLOTS]]` prints a table and draws runs/demo/ber.png.
"""

import sys
from pathlib import Path

import torch
from stable_baselines3 import PPO

import agents
import baselines
import relay_bench

steps = int(sys.argv[1]) if sys.argv[1:] else 300_000
slots = int(sys.argv[2]) if sys.argv[2:] else 100_000
torch.set_num_threads(1)  # the network is too small to gain from more

model = PPO(
    agents.LinkPolicy,
    agents.make_vec_env("MWMaxLink-v0"),
    n_steps=32,
    batch_size=512,
    n_epochs=1,
    gae_lambda=0.6,
    learning_rate=lambda left: 1e-2 * left,
    seed=0,
)
model.learn(steps, agents.LearningCurve("MWMaxLink-v0", every=100_000))
print(baselines.compare_schemes({"PPO": model, "Optimum": baselines.Optimal}, slots=slots))

# The same model at other SNRs, and under a channel estimation error that it never met.
curves = {}
for variant, csi_beta in (("", 0), (", imperfect CSI", 0.5)):
    over_snr = baselines.compare_schemes(
        {"PPO": model}, slots=slots // 4, snr_db=range(0, 10, 2), csi_beta=csi_beta, replicas=64
    )
    curves |= {name + variant: [at[name] for at in over_snr] for name in over_snr[0]}
axes = relay_bench.plot(curves, title="Each scheme on its own network; N=10, M=2, J=6")

picture = Path("runs/demo/ber.png")
picture.parent.mkdir(parents=True, exist_ok=True)
axes.figure.savefig(picture, dpi=200)
print(f"Wrote {picture}")
