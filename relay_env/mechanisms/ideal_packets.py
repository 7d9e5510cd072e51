"""The outage model."""

from relay_env import Config, Declaration, Mechanism


class IdealPackets(Mechanism):
    """The outage model: no bits are sent, and a hop that is not in outage has no errors.

    It needs a `target_rate`, or another mechanism that fails hops.
    """

    keeps = ("levels",)

    def declare(self, config: Config) -> Declaration:
        return Declaration(sends_bits=False, link_features=())

    def check(self, config: Config) -> None:
        if not config.declared.has_outages:
            raise ValueError("packets='ideal' needs target_rate, or a mechanism that fails hops")

    def config_warnings(self, config: Config) -> list[str]:
        if config.receiver == "ml":
            return []
        return ["receiver has no effect with packets='ideal', which sends no bits"]
