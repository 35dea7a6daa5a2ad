"""The exceptions that nfsa raises, and the one that trainers may raise."""


class Error(Exception):
    """Something failed. The message names the cause."""


class InternalError(Error):
    """A bug in nfsa: its Go core panicked. The message holds the stack."""


class LocalError(Error):
    """A failure whose message names a node's own files. A server may hear only `told`."""

    def __init__(self, message: str, told: str = "") -> None:
        super().__init__(message)
        self.told = told


class Unsuited(LocalError):
    """A trainer cannot serve a run, whatever its data. A node that trusts its server says so."""

    def __init__(self, message: str, told: str = "") -> None:
        super().__init__(message, told or "this node's trainer does not suit the run: see its log")


class Stop(Exception):
    """Raise this in `on_round` to end the run after that round. The run's result is returned."""


class Decline(Exception):
    """Raise this in a trainer to sit a task out, and to tell the server why.

    Any other exception may hold private data, so its text goes only to the client's own log.
    """
