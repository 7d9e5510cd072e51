"""The agents that come with the package. Listing them needs no torch."""

from pathlib import Path

SHIPPED = Path(__file__).parent / "weights"
GENERALIST = "generalist"
RAW_CSI = "-csi"  # after an id, it names that id's agent that reads raw CSI


def pretrained_names() -> list[str]:
    """The names that `agents.load` takes."""
    return sorted(weights.stem for weights in SHIPPED.glob("*.safetensors"))
