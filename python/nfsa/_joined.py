"""How nfsa_mod knows that its app runs under nfsa.join, which masks the results itself."""

from contextvars import ContextVar

joined: ContextVar[bool] = ContextVar("nfsa.joined", default=False)
"""True only while nfsa.join calls the app. No message can set it, so no server can."""
