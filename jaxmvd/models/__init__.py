"""Ready-made models: small Equinox modules, written with the public interface alone.

`model(key, paths=..., method=...)` is the expected total of `model.process()` over
`model.horizon()`. Gradients reach every field that is a float or a distribution.
"""

from ._base import Model
from ._charts import Cusum, Ewma
from ._finance import BarrierOption, Basket, Insurer, Ruin
from ._inventory import Inventory
from ._networks import ClosedNetwork, ReactionNetwork, RoutingNetwork
from ._queues import MM1N, Lindley, SlottedQueue
from ._reliability import AgeReplacement, MachineRepair

__all__ = [
    "MM1N",
    "AgeReplacement",
    "BarrierOption",
    "Basket",
    "ClosedNetwork",
    "Cusum",
    "Ewma",
    "Insurer",
    "Inventory",
    "Lindley",
    "MachineRepair",
    "Model",
    "ReactionNetwork",
    "RoutingNetwork",
    "Ruin",
    "SlottedQueue",
]
