"""The records that the plugin adds to Flower's messages. docs/spec/flower.md specifies them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from flwr.app import (
    Array,
    ArrayRecord,
    ConfigRecord,
    Message,
    MessageType,
    MetricRecord,
    RecordDict,
)
from flwr.app import Error as ErrorReply
from flwr.common.constant import ErrorCode

from nfsa._errors import Error

VERSION = 1
CHARTERED = 2  # the version of every message under a charter
PRIVATE = 3  # that of every message with a privacy budget and no charter
QUERIES = 4  # that of every message for the sum of a query without a charter
THAWING = 5  # that of the step THAW, which only a node that reads frozen arrays is sent
COMPACT = 6  # in place of VERSION, in a compact run
COMPACT_PRIVATE = 7  # in place of PRIVATE, likewise
GROUPED = 8  # in place of VERSION, in a run with groups
NEWEST = GROUPED
NOISED_VERSIONS, COMPACT_VERSIONS = (PRIVATE, COMPACT_PRIVATE), (COMPACT, COMPACT_PRIVATE)

# With a key or an upload without noise, a node says in this field that it reads frozen arrays. The
# number stays as it is, since a server needs to know no more.
READS, READS_UP_TO = "reads", COMPACT_PRIVATE

# The steps. A reply names the step of its request.
KEY = "key"
UPLOAD = "upload"
ANSWER = "answer"
SHAPES = "shapes"
SUM = "sum"
THAW = "thaw"
SURVEYED = "surveyed"  # but for this one, whose reply is an UPLOAD

# The type of every message for the sum of a query. Many a query's function reads nothing of its
# message, and would reply in clear on a node without the mod. No app has a function for this type.
CARRIER = "query.nfsa_sum"

_HEADER = "nfsa"
_PAYLOAD = "nfsa.payload"
_APP = "nfsa.app."
_REFUSAL = "nfsa_mod: "
_TOO_NEW = (f"{_REFUSAL}the message is in version ", f"{_REFUSAL}the layout has version ")

# Each access to one of Flower's records is slow, and `array_records` and its like build a new one.
Records = dict[str, ArrayRecord | MetricRecord | ConfigRecord]

_Field = TypeVar("_Field", str, bool, int, bytes)


@dataclass(frozen=True)
class Envelope:
    """One request or reply of the protocol."""

    step: str
    payload: bytes = field(default=b"", repr=False)
    fields: Mapping[str, object] = field(default_factory=dict)
    app: RecordDict = field(default_factory=RecordDict, repr=False)
    version: int = VERSION

    def get(self, name: str, kind: type[_Field]) -> _Field:
        """Return a field that the step requires."""
        value = self.fields.get(name)
        if not isinstance(value, kind):
            raise Error(f"the {_HEADER!r} record needs a {kind.__name__} named {name!r}")
        return value


def seal(
    step: str,
    payload: bytes = b"",
    app: RecordDict | None = None,
    **fields: str | bool | int | bytes,
) -> RecordDict:
    """Return the content of a message. `fields` has its `version`, unless that is the first.

    The app's records travel under other names, so that a ClientApp without the mod fails to find
    them instead of training and replying in the clear.
    """
    return enclose(app, cover(step, payload, fields))


def cover(step: str, payload: bytes, fields: Mapping[str, str | bool | int | bytes]) -> Records:
    """Return the plugin's own records, which many messages may share."""
    records: Records = {_HEADER: ConfigRecord({"version": VERSION, "step": step, **fields})}
    if payload:
        # Flower sends only Arrays in chunks, so nothing else can be of any size.
        array = Array("uint8", (len(payload),), "nfsa.bytes", payload)
        records[_PAYLOAD] = ArrayRecord({"bytes": array})
    return records


def enclose(app: RecordDict | None, own: Records) -> RecordDict:
    """Return what `seal` does, for the records of `cover`."""
    theirs = {} if app is None else {_APP + name: record for name, record in app.items()}
    return RecordDict(theirs | own)


def unseal(content: RecordDict) -> Envelope | None:
    """Return what `seal` was given, or None if the content did not come from `seal`."""
    records = dict(content.items())
    if not isinstance(own := records.get(_HEADER), ConfigRecord):
        return None
    header = dict(own.items())
    found = header.get("version")
    if (version := next((v for v in range(VERSION, NEWEST + 1) if v == found), None)) is None:
        raise Error(
            f"the message is in version {found!r:.20} of the plugin's format, and its receiver "
            f"reads up to {NEWEST}: install the same release of nfsa on the server and the nodes"
        )
    record = records.get(_PAYLOAD)
    array = record.get("bytes") if isinstance(record, ArrayRecord) else None
    app = {name.removeprefix(_APP): r for name, r in records.items() if name.startswith(_APP)}
    payload = b"" if array is None else array.data
    return Envelope(str(header.get("step")), payload, header, RecordDict(app), version)


def category_of(message: Message) -> str:
    """Return a message's type without its action: "train" for "train.tune"."""
    return message.metadata.message_type.partition(".")[0]


def query_in(message: Message) -> str:
    """Return the type of the query that a message carries, or "" if it is no CARRIER."""
    if message.metadata.message_type != CARRIER:
        return ""
    envelope = unseal(message.content)
    query = envelope.get("query", str) if envelope else ""
    if query.partition(".")[0] != MessageType.QUERY:
        raise Error(f"a message of the type {CARRIER!r} must carry a query, not {query!r:.40}")
    return query


def refuse(request: Message, reason: str) -> Message:
    """Return an error reply that the server recognises as the mod's."""
    error = ErrorReply(ErrorCode.MOD_FAILED_PRECONDITION, _REFUSAL + reason)
    return Message(error, reply_to=request)


def from_app(reply: Message) -> bool:
    """Report whether a ClientApp made the reply, and not Flower for a node that is gone."""
    codes = (ErrorCode.CLIENT_APP_RAISED_EXCEPTION, ErrorCode.MOD_FAILED_PRECONDITION)
    return reply.has_content() or reply.error.code in codes


def bypassed_mod(reply: Message) -> bool:
    """Report whether a ClientApp made the reply without the mod, which lets no exception out."""
    if reply.has_content():
        return _HEADER not in reply.content
    return from_app(reply) and not (reply.error.reason or "").startswith(_REFUSAL)


def outdated(reply: Message) -> bool:
    """Report whether the mod has refused a message, or its layout, for a version that it lacks."""
    reason = (reply.error.reason or "") if reply.has_error() else ""
    return reason.startswith(_TOO_NEW)


def open_reply(reply: Message, step: str, version: int = VERSION) -> Envelope:
    """Return a node's reply to a step, or raise an Error that says why there is none."""
    reason = (reply.error.reason or "") if reply.has_error() else ""
    if bypassed_mod(reply) and CARRIER.partition(".")[2] in reason:
        raise Error("it lacks nfsa_mod in the mods of its ClientApp, or its nfsa has no secure_sum")
    if bypassed_mod(reply):
        cause = f"or it has an older nfsa, and failed in its lifespan: {reason[-200:]!r}"
        raise Error(
            "it lacks nfsa_mod, which must come first in the mods of its ClientApp; "
            + (cause if reason else "it replied in the clear")
        )
    if version in COMPACT_VERSIONS and outdated(reply):
        raise Error("its nfsa is too old for compact=True: upgrade it there, or leave compact out")
    if version == GROUPED and outdated(reply):
        raise Error("its nfsa is too old for groups: upgrade it there, or leave groups out")
    if reply.has_error():
        raise Error(reason[:500] if reason[:500].isprintable() else repr(reason[:500]))
    envelope = unseal(reply.content)
    if envelope is None or envelope.step != step:
        raise Error(f"its reply is not to the {step!r} step")
    if envelope.version != version:
        raise Error(
            f"it replied in version {envelope.version} of the plugin's format, not {version}"
        )
    return envelope
