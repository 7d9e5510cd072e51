"""Trains the pretrained agents: `python benchmarks/pretrain.py DIR [NAME...]`.

All of them take about an hour of one core. Runs in DIR are resumed. It leaves out the team, and
the agent of MWMaxLinkOverheard-v0, whose neural network is retired.
"""

import shutil
import sys
from pathlib import Path

import agents
from agents.pretrained import RAW_CSI, SHIPPED
from agents.run_folder import CHECKPOINT
from relay_env import SCENARIOS
from relay_env.scenarios import DISTRIBUTED

CENTRAL = [env_id for env_id in SCENARIOS if env_id not in DISTRIBUTED]
LONGER = {"steps": 3_000_000, "rollouts_per_checkpoint": 1000}
SETTINGS = {
    **{env_id + RAW_CSI: {"agent": "csi"} for env_id in CENTRAL},
    **{env_id: {} for env_id in CENTRAL if env_id != "MWMaxLinkOverheard-v0"},
    **{f"MWMaxLink{name}-v0": LONGER for name in ("Fading", "Uneven", "Traffic")},
    "MWMaxLinkDeadline-v0": LONGER | {"steps": 6_000_000, "entropy": 0.03},
    "generalist": {
        "steps": 12_000_000,
        "random_networks": 10,
        "envs": 1000,
        "batch_size": 1000,
        "rollouts_per_checkpoint": 75,
        "width": 48,
        "entropy": 0.05,
    },
}

if __name__ == "__main__":
    for name in sys.argv[2:] or SETTINGS:
        env_id = "MWMaxLink-v0" if name == "generalist" else name.removesuffix(RAW_CSI)
        out, fields = Path(sys.argv[1]) / name, SETTINGS[name]
        command = f"relay-bench train {env_id} --seed 0"
        command += "".join(f" --set {key}={value}" for key, value in fields.items())
        settings = agents.TrainSettings(**fields)
        agent = agents.train(env_id, out, 0, settings, resume=True, progress=False, command=command)
        shutil.copy(out / CHECKPOINT, SHIPPED / f"{name}.safetensors")
        print(f"{name}: {agent.record.seconds:.0f} s", flush=True)
