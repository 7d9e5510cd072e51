"""The built-in mechanisms, one file each."""

from relay_env.mechanisms.deadline import Deadline
from relay_env.mechanisms.fairness import Fairness
from relay_env.mechanisms.ideal_packets import IdealPackets
from relay_env.mechanisms.outage import Outage
from relay_env.mechanisms.overheard import OverheardPilots
from relay_env.mechanisms.power import PowerLevels
from relay_env.mechanisms.retransmission import Retransmission
from relay_env.mechanisms.traffic import Traffic
from relay_env.support import tables

tables.MECHANISMS += [Outage, IdealPackets, Retransmission, OverheardPilots]
tables.MECHANISMS += [Traffic, Deadline]  # a group arrives before it can be late
tables.MECHANISMS += [Fairness, PowerLevels]
