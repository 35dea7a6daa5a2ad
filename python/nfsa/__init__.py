"""Federated learning in which the server learns only the sum of the clients' updates."""

from nfsa._errors import Decline, Error, InternalError

__all__ = ["Decline", "Error", "InternalError"]
