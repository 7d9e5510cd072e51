"""Where the modules of earlier releases went. Their programs and their pickles still find them."""

from relay_env.support import aliases

_TOOLKIT = """channels.seeding channels.trace channels.trace_files envs.origin link.phy
measure.evaluation measure.intervals measure.policy measure.result measure.setup network.buffers
network.constants network.draws.hindsight network.draws.sampling network.draws.tails
network.observation network.options network.prediction.posterior network.rewards network.simulator
network.remembered network.preview measure.plan network.settling study.comparison
measure.summary
"""
# An old module, and the modules that now hold its names.
MOVED = {
    "arrays": "support.arrays",
    "channels": "channels.estimates",
    "env": "envs.single",
    "evaluation": "measure.evaluation measure.plan network.settling study.comparison",
    "fading": "channels.fading",
    "intervals": "measure.intervals",
    "kernels.buffers": "network.buffers",
    "kernels.hop": "link.hop",
    "kernels.network": "network.constants",
    "kernels.parts": "link.parts",
    "kernels.slot": "network.slot",
    "kernels.survey": "network.quality.kernels",
    "launcher": "kernels.launcher",
    "layout": "channels.layout",
    "measure.bias": "network.draws.bias",
    "measure.evaluation": "measure.evaluation measure.plan network.settling study.comparison",
    "measure.result": "measure.result measure.summary",
    "measure.comparison": "study.comparison",
    "measure.wrapped": "measure.replicas",
    "measure.replicas": "measure.training_env",
    "measure.policy": "measure.rare.questions",
    "measure.rare": "measure.rare.replicas",
    "modulation": "link.modulation",
    "network.forecast": "network.prediction.forecast",
    "network.hindsight": "network.draws.hindsight",
    "network.links": "network.quality.links",
    "network.posterior": "network.prediction.posterior",
    "network.rewards": "network.rewards network.preview",
    "network.sampling": "network.draws.sampling network.remembered",
    "network.soundings": "network.quality.error_counts",
    "network.survey": "network.quality.kernels",
    "network.tails": "network.draws.tails",
    "network.weak_links": "network.draws.weak_links",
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
    "result": "measure.result measure.summary",
    "rewards": "network.rewards",
    "seeding": "channels.seeding",
    "simulator": "network.simulator",
    "storage": "support.storage support.cache",
    "tally": "measure.tally",
    "threads": "support.threads",
    "toolkit": _TOOLKIT,
    "trace": "channels.trace",
    "trace_files": "channels.trace_files channels.trace_formats",
    "validation": "support.validation",
    "vector_env": "envs.vector",
    "versions": "support.versions",
}
_LINK_KERNELS = "distances", "errors", "mismatched_errors", "mean_errors", "rates", "csi"
_OPTIONS = {"merit_key": "quality_key", "merit_scale": "quality_scale"}
# A module, and the names that it once had for what it, or its new home, holds.
RENAMED = {
    "envs.compact_view": {"Offer": "CompactObservation"},
    "kernels.survey": {f"survey_{name}": f"link_{name}" for name in _LINK_KERNELS},
    "network.forecast": {"Supposed": "Hypothesis"},
    "network.hindsight": {"SUPPOSED": "HYPOTHETICAL"},
    "network.options": _OPTIONS,
    "network.rewards": {"Asked": "LinkFigures"},
    "network.sampling": _OPTIONS,
    "network.soundings": {"sound": "count_errors"},
    "network.survey": {f"survey_{name}": f"link_{name}" for name in _LINK_KERNELS},
    "toolkit": _OPTIONS | {"allocate_buffers": "allocate", "restart_buffers": "restart"},
}


def install() -> None:
    for old in MOVED | RENAMED:
        homes = (f"relay_env.{home}" for home in MOVED.get(old, old).split())
        aliases.alias(f"relay_env.{old}", *homes, renamed=RENAMED.get(old))
