"""The outage model."""

from relay_env import Config, Declaration, Mechanism


class IdealPackets(Mechanism):
    """No bits are sent, and a hop that is no outage has no errors."""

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
