"""The built-in mechanisms, one file each. They use nothing that a user's class could not."""

from relay_env.mechanisms.adaptive_rate import AdaptiveRate
from relay_env.mechanisms.battery import Battery
from relay_env.mechanisms.deadline import Deadline
from relay_env.mechanisms.eavesdropper import Eavesdropper
from relay_env.mechanisms.fairness import Fairness
from relay_env.mechanisms.ideal_packets import IdealPackets
from relay_env.mechanisms.nakagami import Nakagami
from relay_env.mechanisms.noma import NOMA
from relay_env.mechanisms.outage import Outage
from relay_env.mechanisms.overheard import OverheardPilots
from relay_env.mechanisms.power import PowerLevels
from relay_env.mechanisms.quantised_csi import QuantisedCSI
from relay_env.mechanisms.retransmission import Retransmission
from relay_env.mechanisms.short_packets import ShortPackets
from relay_env.mechanisms.successive import SuccessiveRelaying
from relay_env.mechanisms.traffic import Traffic
from relay_env.mechanisms.underlay import Underlay
from relay_env.support import tables

__all__ = [
    "NOMA",
    "AdaptiveRate",
    "Battery",
    "Deadline",
    "Eavesdropper",
    "Fairness",
    "IdealPackets",
    "Nakagami",
    "Outage",
    "OverheardPilots",
    "PowerLevels",
    "QuantisedCSI",
    "Retransmission",
    "ShortPackets",
    "SuccessiveRelaying",
    "Traffic",
    "Underlay",
]

tables.MECHANISMS |= {name: globals()[name] for name in __all__}
