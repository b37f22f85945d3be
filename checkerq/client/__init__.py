"""A client for the Checker API. The names here are public; the modules behind them are not."""

from checkerq.client.calls import Client
from checkerq.client.errors import ClientError, LeaseLost, Refused, Unreachable
from checkerq.client.leases import Lease
from checkerq.client.records import Attempt, Event, File, Mark, Regrade, Submission, Waiting

__all__ = [
    "Attempt",
    "Client",
    "ClientError",
    "Event",
    "File",
    "Lease",
    "LeaseLost",
    "Mark",
    "Refused",
    "Regrade",
    "Submission",
    "Unreachable",
    "Waiting",
]
