"""Where the modules of earlier releases went. Their programs and their pickles still find them."""

from relay_env.support import aliases

# An old module, and the modules that now hold its names.
MOVED = {
    "arrays": "support.arrays",
    "channels": "channels.estimates",
    "env": "envs.single",
    "evaluation": "measure.evaluation",
    "fading": "channels.fading",
    "intervals": "measure.intervals",
    "kernels.buffers": "network.buffers",
    "kernels.hop": "link.hop",
    "kernels.network": "network.constants",
    "kernels.parts": "link.parts",
    "kernels.slot": "network.slot",
    "kernels.survey": "network.survey",
    "launcher": "kernels.launcher",
    "layout": "channels.layout",
    "modulation": "link.modulation",
    "observation": "network.observation",
    "phy": "link.phy",
    "plugins": "support.plugins",
    "policy": "measure.policy measure.setup",
    "progress": "support.progress",
    "receivers": "link.receivers",
    "receivers.exhaustive": "link.receivers.exhaustive",
    "receivers.interface": "link.receivers.interface",
    "receivers.linear": "link.receivers.linear",
    "receivers.sphere": "link.receivers.sphere",
    "rendering": "envs.rendering",
    "result": "measure.result",
    "rewards": "network.rewards",
    "seeding": "channels.seeding",
    "simulator": "network.simulator",
    "storage": "support.storage support.cache",
    "tally": "measure.tally",
    "threads": "support.threads",
    "trace": "channels.trace",
    "trace_files": "channels.trace_files channels.trace_formats",
    "validation": "support.validation",
    "vector_env": "envs.vector",
    "versions": "support.versions",
}


def install() -> None:
    for old, homes in MOVED.items():
        aliases.alias(f"relay_env.{old}", *(f"relay_env.{home}" for home in homes.split()))
