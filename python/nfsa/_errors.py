"""The exceptions that nfsa raises, and the one that trainers may raise."""


class Error(Exception):
    """Something failed. The message names the cause."""


class InternalError(Error):
    """A bug in nfsa: its Go core panicked. The message holds the stack."""


class Decline(Exception):
    """Raise this in a trainer to sit a task out, and to tell the server why.

    Any other exception may hold private data, so its text goes only to the client's own log.
    """
