"""The named parts that a config can choose.

They start empty, so that `Config` can check a name without importing the part. The room that holds
a kind of part fills its table.
"""

from typing import Any

MODULATIONS: dict[str, Any] = {}
RECEIVERS: dict[str, Any] = {}
CHANNEL_MODELS: dict[str, Any] = {}
REWARDS: dict[str, Any] = {}
EXCHANGES: dict[str, Any] = {}
BROADCASTS: dict[str, Any] = {}
MECHANISMS: dict[str, Any] = {}  # the built-in classes
