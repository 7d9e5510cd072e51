"""`packets="ideal"`: no bits are sent, and a hop that is no outage has no errors."""

from relay_env.config import Config
from relay_env.network.constants import Network
from relay_env.network.mechanism import ALL, BuiltIn, refuse_without


class IdealPackets(BuiltIn):
    field = "packets"
    keeps = ALL

    @classmethod
    def check_fields(cls, config: Config) -> None:
        refuse_without(config, "target_rate", "packets")

    def constants(self, network: Network) -> Network:
        return network._replace(ideal=True, clean=True)

    def doubt(self) -> str | None:
        if self.config.receiver != "ml":
            return "receiver has no effect with packets='ideal', which sends no bits"
        return None
