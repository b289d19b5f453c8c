"""The online operator: permits that are safe whatever the aggregator does with them."""

from operator_server.online.controller import OnlineController
from operator_server.online.tuning import Tuning

__all__ = ["OnlineController", "Tuning"]
