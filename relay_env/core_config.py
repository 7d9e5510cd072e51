"""`CoreConfig`: the settings of the plain network. The core is typed with it.

It lacks the fields that stand for built-in mechanisms, so mypy refuses a read of `config.deadline`
there. What the core must know of any mechanism is in `config.declared`.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    model_validator,
)

from relay_env.interface.combined import Declarations
from relay_env.interface.declaration import ASPECTS
from relay_env.interface.installed import Installed, Recipe
from relay_env.support import plugins
from relay_env.support.arrays import FloatArray
from relay_env.support.tables import (
    BROADCASTS,
    CHANNEL_MODELS,
    EXCHANGES,
    MODULATIONS,
    RECEIVERS,
    REWARDS,
)
from relay_env.support.validation import Real, Settings, Whole, choice

MAX_LINKS = 100_000
MAX_BYTES = 4 * 2**30
MAX_GAIN_DB = 60
MAX_VECTOR_BITS = 24  # in a symbol vector: the limit of the exact search


def one_of(known: Iterable[str]) -> BeforeValidator:
    return BeforeValidator(lambda value: choice("value", value, known))


def _pluggable(known: Iterable[str]) -> PlainValidator:
    return PlainValidator(lambda value: plugins.name_of(value, known), json_schema_input_type=str)


_Path = BeforeValidator(lambda value: os.fspath(value) if isinstance(value, os.PathLike) else value)
_Text = PlainSerializer(str, str, when_used="json")
_Alone = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else (value,))
_Mechanism = Annotated[str, PlainValidator(plugins.call_of, json_schema_input_type=str), _Text]
Position = tuple[Real, Real]


# The earliest of `ASPECTS` that each field affects. Those that are not listed affect the channels.
_AFFECTS = {
    **dict.fromkeys(["packet_symbols", "receiver", "reward"], "links"),
    **dict.fromkeys(["buffer_size", "buffer_sharing", "initial_fill", "idle"], "queues"),
    "delay_weight": "reward",
    "observation": None,
    "mechanisms": None,  # they say so themselves
}
_being_declared: set[tuple[int, int]] = set()


class CoreConfig(Settings):
    """The plain network, and the list of its mechanisms. Users build its subclass `Config`."""

    __slots__ = ("_declarations",)

    clusters: Whole = Field(
        default=5,
        ge=1,
        le=1000,
        description="Z, the pairs of users. The two users of a pair exchange packets through the "
        "relays.",
    )
    relays: Whole = Field(
        default=10,
        ge=1,
        le=1000,
        description="N, the relays. Each is half duplex, has 2M antennas, and decodes and "
        "forwards.",
    )
    antennas: Whole = Field(
        default=2,
        ge=1,
        le=4,
        description="M, the antennas of a user. A hop carries a group: a block of M packets from "
        "each sender.",
    )
    buffer_size: Whole = Field(
        default=6,
        ge=1,
        le=1000,
        description="J, the packets that a buffer holds, which is ⌊J/M⌋ groups.",
    )
    buffer_sharing: Annotated[str, one_of(["cluster", "relay"])] = Field(
        default="cluster",
        description="'cluster' gives each cluster one buffer that all relays reach. 'relay' gives "
        "each relay its own buffer for each cluster.",
    )
    initial_fill: Real = Field(
        default=0.5,
        ge=0,
        le=1,
        description="The share of each buffer that is full when an episode starts. Those groups "
        "count in no error rate and no delay.",
    )

    snr_db: Real = Field(
        default=5.0,
        ge=-50,
        le=80,
        description="A node's energy per symbol over the noise density, E/N0, in dB.",
    )
    packet_symbols: Whole = Field(
        default=100, ge=1, le=100_000, description="The symbols in a packet."
    )
    modulation: Annotated[str, one_of(MODULATIONS)] = Field(
        default="bpsk", description="'bpsk', 'qpsk' or '16qam', with Gray mapping."
    )
    receiver: Annotated[str, one_of(RECEIVERS)] = Field(
        default="ml",
        description="The detector: 'ml' (maximum likelihood), 'zf', 'mmse' or 'mmse-sic'.",
    )

    csi_beta: Real = Field(
        default=0.0,
        ge=0,
        le=100,
        description="β in the variance β·E^−α of the channel estimation error. 0 is perfect CSI.",
    )
    csi_alpha: Real = Field(
        default=1.0,
        ge=0,
        le=1,
        description="α in the variance β·E^−α of the channel estimation error.",
    )
    feedback_delay: Whole = Field(
        default=0,
        ge=0,
        le=100,
        description="The age in slots of the CSI that the scheduler sees. Receivers use the "
        "current estimate.",
    )
    reciprocal: bool = Field(
        default=False,
        description="Whether a user's broadcast channel is the transpose of its multiple-access "
        "channel.",
    )
    coherence_slots: Whole = Field(
        default=1,
        ge=1,
        le=10_000,
        description="The slots for which each draw of the channels is held (block fading).",
    )
    channel_model: Annotated[str, _pluggable(CHANNEL_MODELS), _Text] = Field(
        default="gaussian",
        description="'gaussian' for Rayleigh or Rician fading, or a class of your own, or its "
        "'module:name'.",
    )
    doppler: Annotated[Real, Field(ge=0, le=1)] | None = Field(
        default=None,
        description="The Doppler frequency times the length of a slot. None draws the channels "
        "independently, and 0 never changes them.",
    )
    rician_k: Real = Field(
        default=0.0,
        ge=0,
        le=1e6,
        description="The Rician factor: the power of the line of sight over that of the "
        "scattering, linear.",
    )

    ma_gain_db: Real = Field(
        default=0.0,
        ge=-MAX_GAIN_DB,
        le=MAX_GAIN_DB,
        description="A gain in dB on every multiple-access (uplink) channel.",
    )
    bc_gain_db: Real = Field(
        default=0.0,
        ge=-MAX_GAIN_DB,
        le=MAX_GAIN_DB,
        description="A gain in dB on every broadcast (downlink) channel.",
    )
    cluster_gain_db: tuple[Real, ...] | None = Field(
        default=None, description="A gain in dB for each of the Z clusters, on all its links."
    )
    relay_gain_db: tuple[Real, ...] | None = Field(
        default=None, description="A gain in dB for each of the N relays, on all its links."
    )
    link_gain_db: tuple[tuple[Real, ...], ...] | None = Field(
        default=None, description="A gain in dB for each link, as Z rows of N, in both directions."
    )
    cluster_positions: tuple[Position, ...] | None = Field(
        default=None,
        description="The (x, y) of each cluster, in units of the distance at which `snr_db` holds.",
    )
    relay_positions: tuple[Position, ...] | None = Field(
        default=None, description="The (x, y) of each relay, in the units of `cluster_positions`."
    )
    path_loss_exponent: Real = Field(
        default=3.0,
        ge=0,
        le=10,
        description="The power of the distance by which the received power falls, if positions "
        "are given.",
    )

    trace: Annotated[str | None, _Path] = Field(
        default=None,
        description="A .npz, HDF5 or .mat file of channels to replay in place of a fading model.",
    )
    trace_normalize: bool = Field(
        default=False,
        description="Whether the trace is scaled, by one factor, to a mean power of 1.",
    )
    trace_train_share: Real = Field(
        default=0.8,
        ge=0,
        le=1,
        description="The share of the trace's slots, from its start, that training uses. "
        "Evaluation uses the rest.",
    )
    trace_split: Annotated[str, one_of(["auto", "train", "test"])] = Field(
        default="auto",
        description="'train' or 'test' forces that part of the trace. 'auto' takes the test part "
        "for evaluation alone.",
    )

    reward: Annotated[str, _pluggable(REWARDS), _Text] = Field(
        default="ber",
        description="The per-hop reward: minus the hop's BER bound ('ber'), minus its counted BER "
        "('counted_ber'), minus its pairwise error probability ('pep'), 'sum_rate', "
        "'goodput', 'outage', 'backlog', or a function of your own.",
    )
    delay_weight: Real = Field(
        default=0.0,
        ge=0,
        le=1e6,
        description="What the reward loses in each slot for each stored group.",
    )
    observation: Annotated[str, one_of(["csi", "features", "full"])] = Field(
        default="csi",
        description="'csi' shows the channel matrices, 'features' shows each link's predicted "
        "reward in their place, and 'full' shows both and more.",
    )

    exchange: Annotated[str, one_of(EXCHANGES)] = Field(
        default="two-way",
        description="'two-way': both users send, and the relay stores the XOR. 'one-way': one "
        "sends to the other.",
    )
    broadcast: Annotated[str, one_of(BROADCASTS)] = Field(
        default="single",
        description="'single' broadcasts from one relay, and 'alamouti' from two in a distributed "
        "space-time code.",
    )

    idle: bool = Field(
        default=False,
        description="Whether there is one more action, the last, which sends nothing.",
    )
    hop_gain_db: tuple[tuple[Real, ...], tuple[Real, ...]] | None = Field(
        default=None,
        description="Two rows of N gains in dB: each relay's in multiple access, and then in "
        "broadcast.",
    )
    destination_positions: tuple[Position, ...] | None = Field(
        default=None,
        description="The (x, y) of each cluster's second user. `cluster_positions` then places "
        "the first.",
    )
    fading: Annotated[str, one_of(["first-order", "jakes"])] = Field(
        default="first-order",
        description="The correlation in time under a `doppler`: 'first-order' (Gauss–Markov) or "
        "'jakes'.",
    )
    direct_gain_db: Annotated[Real, Field(ge=-MAX_GAIN_DB, le=MAX_GAIN_DB)] | None = Field(
        default=None,
        description="With one-way exchange, the gain in dB over `snr_db` of a direct link from "
        "each cluster's source to its destination. Positions and other gains do not "
        "affect it. None gives no such link.",
    )
    antenna_correlation: Real = Field(
        default=0.0,
        ge=0,
        lt=1,
        description="ρ in the Kronecker model: antennas i and j of one relay or user have the "
        "correlation ρ^|i − j|.",
    )
    line_of_sight: Annotated[str, one_of(["full-rank", "rank-one"])] = Field(
        default="full-rank",
        description="Under a `rician_k`, 'full-rank' gives each entry of the line of sight its own "
        "phase, and 'rank-one' is a plane wave between two linear arrays.",
    )
    mechanisms: Annotated[tuple[_Mechanism, ...], _Alone] = Field(
        default=(),
        max_length=32,
        description="Additions to the network: `relay_env.Mechanism` objects, or their "
        "'module:Name(field=value)'. Those of `relay_env.mechanisms` need no module.",
    )

    @property
    def declared(self) -> Declarations:
        """What the mechanisms declare, together. This imports their modules."""
        try:
            return _DECLARED.__get__(self)  # type: ignore[no-any-return]
        except AttributeError:
            pass
        recipes = [*self.shorthand_recipes(), *map(Recipe.of, self.mechanisms)]
        _DECLARED.__set__(self, declared := self._declarations_of(recipes))
        return declared

    @property
    def declared_without_import(self) -> Declarations:
        """`declared`, or only that of the shorthand fields if a mechanism's code is not at hand.

        A stored result prints with this, since opening a file must run no code that it names.
        """
        modules = (call.partition(":")[0] for call in self.mechanisms)
        if all(module in sys.modules for module in modules):
            with contextlib.suppress(ValueError):
                return self.declared
        return self._declarations_of(self.shorthand_recipes())

    def _declarations_of(self, recipes: list[Recipe]) -> Declarations:
        if (asking := (threading.get_ident(), id(self))) in _being_declared:
            raise ValueError(
                "declare() cannot read what the declarations decide, such as config.actions or "
                "config.offers_idle. Read those in check()"
            )
        _being_declared.add(asking)
        try:
            return Declarations(self, recipes)
        except AttributeError as error:  # pydantic would report it as a missing attribute of ours
            raise ValueError(f"a mechanism's declare() failed: {error}") from error
        finally:
            _being_declared.discard(asking)

    def shorthand_recipes(self) -> list[Recipe]:
        """The mechanisms that fields of the config stand for. They act before those listed."""
        return []

    def keeping(self, is_kept: Callable[[Installed], bool]) -> Self:
        """This network with only some of its mechanisms."""
        removed = [each.recipe for each in self.declared.checked if not is_kept(each)]
        fields = type(self).model_fields
        defaults = {name: fields[name].default for each in removed for name in each.shorthand}
        calls = {each.call for each in removed}
        listed = [call for call in self.mechanisms if call not in calls]
        return self.replace(mechanisms=listed, **defaults) if removed else self

    def fields_up_to(self, aspect: str) -> list[Any]:
        """As JSON, what decides one of `ASPECTS`, which rests on those before it."""
        aspects = ASPECTS[: ASPECTS.index(aspect) + 1]
        core = {
            name: value
            for name, value in self.changes().items()
            if name in CoreConfig.model_fields and _AFFECTS.get(name, ASPECTS[0]) in aspects
        }
        recipes = [each.recipe for each in self.declared.installed]
        added = [(each.kind.__name__, each.fields_affecting(aspects)) for each in recipes]
        return [core, *([name, repr(fields)] for name, fields in added if fields is not None)]

    @property
    def users(self) -> int:
        """Those of a cluster who send in MA, and as many who receive in BC."""
        return int(EXCHANGES[self.exchange].users)

    @property
    def levels(self) -> int:
        """The ways to use one link: its power levels, times the values of any other axis."""
        return self.declared.levels

    @property
    def energies(self) -> FloatArray:
        """[level]: the transmit power, linear, relative to `snr_db`."""
        return self.declared.energies.copy()

    @property
    def power_db(self) -> FloatArray:
        """[level]: `energies` in dB."""
        return np.asarray(np.round(10 * np.log10(self.declared.energies), 9))

    @property
    def nominal_level(self) -> int:
        """The level of the schemes that choose none. For power levels it is that nearest 0 dB."""
        return self.declared.default_level

    @property
    def links(self) -> int:
        """Z·N: the links of one mode."""
        return self.clusters * self.relays

    @property
    def has_direct_links(self) -> bool:
        return self.direct_gain_db is not None

    @property
    def has_joint_actions(self) -> bool:
        """Whether a mechanism lets some actions send two hops in one slot."""
        return len(self.declared.joint) > 0

    @property
    def modes(self) -> int:
        """Multiple access and broadcast, and with a `direct_gain_db` the direct hop."""
        return 2 + self.has_direct_links

    @property
    def all_links(self) -> int:
        """Those of every mode."""
        return 2 * self.links + self.has_direct_links * self.clusters

    @property
    def actions(self) -> int:
        return self.levels * self.all_links + len(self.declared.joint) + self.offers_idle

    @property
    def offers_idle(self) -> bool:
        return self.idle or self.declared.source_queue_size is not None

    @property
    def buffers(self) -> int:
        return self.links if self.buffer_sharing == "relay" else self.clusters

    @property
    def depth(self) -> int:
        """The groups of M packets that one buffer holds."""
        return self.buffer_size // self.antennas

    @property
    def initial_groups(self) -> int:
        return int(self.initial_fill * self.buffer_size / self.antennas + 1e-9)

    @property
    def symbol_bits(self) -> int:
        return int(MODULATIONS[self.modulation].bits)

    @property
    def packet_bits(self) -> int:
        return self.packet_symbols * self.symbol_bits

    @property
    def energy_per_antenna(self) -> float:
        """g² = E/M."""
        return float(10 ** (self.snr_db / 10) / self.antennas)

    @property
    def csi_error_variance(self) -> float:
        """β·E^−α."""
        return float(self.csi_beta * 10 ** (-self.csi_alpha * self.snr_db / 10))

    @property
    def user_gains_db(self) -> FloatArray:
        """Mean channel power, [mode, user, cluster, relay]: the sum of every gain that is set."""
        gains = np.zeros((2, 2, self.clusters, self.relays))
        gains += np.reshape([self.ma_gain_db, self.bc_gain_db], (2, 1, 1, 1))
        gains += np.reshape(self.cluster_gain_db or 0, (-1, 1))
        gains += np.asarray(self.relay_gain_db or 0) + np.asarray(self.link_gain_db or 0)
        gains += np.reshape(self.hop_gain_db or (0, 0), (2, 1, 1, -1))
        if self.cluster_positions and self.relay_positions:
            users = [self.cluster_positions, self.destination_positions or self.cluster_positions]
            offsets = np.array(users)[:, :, None] - np.array(self.relay_positions)
            lengths = np.hypot(offsets[..., 0], offsets[..., 1])
            gains -= 10 * self.path_loss_exponent * np.log10(np.maximum(lengths, 1e-300))
        return gains if self.users == 2 else np.stack([gains[0, :1], gains[1, 1:]])

    @property
    def users_alike(self) -> bool:
        """Whether all entries of a link's matrix have one mean power."""
        return self.destination_positions is None or self.users == 1

    @property
    def has_white_fading(self) -> bool:
        """Whether the entries of a link's matrix are independent, and normal with mean 0."""
        is_ours = self.trace is None and self.channel_model == "gaussian"
        return is_ours and not (self.rician_k or self.antenna_correlation)

    @property
    def gains_db(self) -> FloatArray:
        """[mode, cluster, relay]: `user_gains_db`, averaged over the users."""
        return np.asarray(self.user_gains_db.mean(axis=1))

    def check_memory(self, rows: int) -> None:
        """Refuse `rows` copies of the network if they would pass the limit."""
        self._check_memory(rows, self.declared)

    def _check_memory(self, rows: int, declared: Declarations) -> None:
        if (needed := rows * self._bytes_per_row(declared)) > MAX_BYTES:
            raise ValueError(
                f"{rows:,} environment(s) of this network need {needed / 2**30:,.1f} GiB and the "
                f"limit is {MAX_BYTES // 2**30} GiB: lower num_envs, clusters, relays, "
                "buffer_size, queue_size, packet_symbols or feedback_delay"
            )

    @property
    def bytes_per_row(self) -> int:
        """Roughly the memory of one environment: its channel arrays and its stored bits."""
        return self._bytes_per_row(self.declared)

    def _bytes_per_row(self, declared: Declarations) -> int:
        one_array = 48 * self.antennas**2 * (self.links + 2 * self.clusters * self.has_direct_links)
        arrays = (6 + self.feedback_delay) * BROADCASTS[self.broadcast].relays
        arrays += 14 * (self.observation == "full") + 64 * (self.fading == "jakes")
        arrays += 3 * declared.has_gain + 4 * declared.has_feedback
        has_idle = self.idle or declared.source_queue_size is not None
        further_actions = (declared.levels - 1) * 2 * self.links + has_idle
        further_actions += 3 * len(declared.joint)
        sources = 32 * self.clusters * (declared.source_queue_size or 0)
        stored = self.buffers * self.depth * (8 * self.packet_symbols + 144)
        return int(one_array * arrays + 64 * further_actions + sources + stored)

    def check_reward(self, declared: Declarations) -> None:
        """Refuse a per-hop reward that counts something which no mechanism provides."""
        reward = REWARDS.get(self.reward)
        if reward and reward.needs_target_rate and not declared.has_outages:
            raise ValueError(f"reward={self.reward!r} needs a target_rate")
        if reward and reward.holding_cost and not declared.source_queue_size:
            raise ValueError(f"reward={self.reward!r} needs an arrival_rate")

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if self.buffer_size < self.antennas:
            raise ValueError(
                f"buffer_size={self.buffer_size} cannot hold one group: it must be at least "
                f"antennas={self.antennas}"
            )
        if self.links > MAX_LINKS:
            raise ValueError(f"clusters × relays is {self.links:,} and the limit is {MAX_LINKS:,}")
        streams = max(self.users, BROADCASTS[self.broadcast].relays) * self.antennas
        if (bits := streams * self.symbol_bits) > MAX_VECTOR_BITS:
            raise ValueError(
                f"modulation={self.modulation!r} with antennas={self.antennas} puts {bits} bits in "
                f"a symbol vector, and the limit of the exact search is {MAX_VECTOR_BITS}"
            )
        return self

    @model_validator(mode="after")
    def _check_gains(self) -> Self:
        lists: list[tuple[str, Any, str]] = [
            ("cluster_gain_db", self.cluster_gain_db, "clusters"),
            ("cluster_positions", self.cluster_positions, "clusters"),
            ("destination_positions", self.destination_positions, "clusters"),
            *(("each row of hop_gain_db", row, "relays") for row in self.hop_gain_db or ()),
            ("relay_gain_db", self.relay_gain_db, "relays"),
            ("relay_positions", self.relay_positions, "relays"),
            ("link_gain_db", self.link_gain_db, "clusters"),
            *(("each row of link_gain_db", row, "relays") for row in self.link_gain_db or ()),
        ]
        for name, values, size in lists:
            if values is not None and len(values) != getattr(self, size):
                raise ValueError(
                    f"{name} has {len(values)} entries and needs {size}={getattr(self, size)}: "
                    "give one for each, or set it to None"
                )
        if (self.cluster_positions is None) != (self.relay_positions is None):
            raise ValueError("cluster_positions and relay_positions must be given together")
        if self.destination_positions and not self.cluster_positions:
            raise ValueError("destination_positions needs cluster_positions and relay_positions")
        gains = self.user_gains_db
        if not (np.abs(gains) <= MAX_GAIN_DB).all():
            worst = np.unravel_index(np.abs(gains).argmax(), gains.shape)
            raise ValueError(
                f"the *_gain_db and *_positions fields give cluster {worst[2]}, relay {worst[3]} a "
                f"gain of {gains[worst]:.0f} dB (allowed: ±{MAX_GAIN_DB}); positions are in units "
                "of the distance at which snr_db holds"
            )
        return self

    @model_validator(mode="after")
    def _check_protocol(self) -> Self:
        together = BROADCASTS[self.broadcast].relays
        if together > 1 and (self.relays < together or self.buffer_sharing != "cluster"):
            raise ValueError(
                f"broadcast={self.broadcast!r} needs relays={together} or more, and "
                "buffer_sharing='cluster', so that they hold the same group"
            )
        if self.direct_gain_db is not None and self.users > 1:
            raise ValueError("direct_gain_db needs exchange='one-way'")
        if self.direct_gain_db is not None and self.trace is not None:
            raise ValueError("direct_gain_db does not go with a trace, which holds no direct link")
        return self

    @model_validator(mode="after")
    def _check_channel_source(self) -> Self:
        if self.trace is not None and self.channel_model != "gaussian":
            raise ValueError("set trace or channel_model, not both")
        own_channels = self.trace is not None or plugins.is_reference(self.channel_model)
        if own_channels and self.doppler is not None:
            raise ValueError("doppler must be unset: a trace or your channel_model has its own")
        if own_channels and self.antenna_correlation:
            raise ValueError(
                "antenna_correlation must be 0: a trace or your channel_model has its own"
            )
        if self.fading == "jakes" and (self.doppler is None or self.channel_model != "gaussian"):
            raise ValueError("fading='jakes' needs a doppler, and no trace or other channel_model")
        return self

    @model_validator(mode="after")
    def _check_mechanisms(self) -> Self:
        """A user's mechanisms are checked when first used, so that a config opens without them."""
        if not all(call.startswith("relay_env.mechanisms") for call in self.mechanisms):
            self._check_memory(1, self._declarations_of(self.shorthand_recipes()))
        else:
            self.check_memory(1)
            self.declared.checked  # noqa: B018
        return self


_DECLARED = vars(CoreConfig)["_declarations"]  # a slot, which pydantic neither stores nor compares
