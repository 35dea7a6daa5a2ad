"""The mod's records in context.state."""

from flwr.app import Array, ArrayRecord, ConfigRecord, Context, RecordDict

from nfsa.flower._native import Kept

# A decryptor belongs to one run and one charter. The mark of training lasts as long as the state
# does, because so may a trained model that the app keeps there.
_DECRYPTOR = "nfsa.decryptor"
_TRAINED = "nfsa.trained"
_ACCOUNT = "nfsa.account"  # of one run. It is no guard against a server, which can start another.
_KEPT = "nfsa.kept"  # from an upload that left frozen arrays out, until the next task


def load_decryptor(context: Context, fingerprint: str = "") -> bytes:
    record = context.state.get(_DECRYPTOR)
    state = record.get(_owner(context, fingerprint)) if isinstance(record, ConfigRecord) else None
    return state if isinstance(state, bytes) else b""


def save_decryptor(context: Context, state: bytes, fingerprint: str = "") -> None:
    # The key and the record of answers are one value, so neither can be restored without the other.
    context.state[_DECRYPTOR] = ConfigRecord({_owner(context, fingerprint): state})


def _owner(context: Context, fingerprint: str) -> str:
    return f"{context.run_id} {fingerprint}".rstrip()


def load_account(context: Context) -> str:
    record = context.state.config_records.get(_ACCOUNT)
    account = record.get(str(context.run_id)) if record else None
    return account if isinstance(account, str) else ""


def save_account(context: Context, account: str) -> None:
    context.state[_ACCOUNT] = ConfigRecord({str(context.run_id): account})


def keep(context: Context, kept: Kept) -> None:
    parts = {name: data for name, data in vars(kept).items() if data}
    arrays = {name: Array("uint8", (len(d),), "nfsa.bytes", d) for name, d in parts.items()}
    context.state[_KEPT] = ArrayRecord(arrays)


def drop_kept(context: Context) -> Kept | None:
    """Forget what was kept of the last update, and return it."""
    record = context.state.pop(_KEPT) if _KEPT in context.state else None
    if not isinstance(record, ArrayRecord):
        return None
    return Kept(*(record[name].data if name in record else b"" for name in ("notes", "values")))


def mark_trained(context: Context) -> None:
    if not has_trained(context):
        context.state[_TRAINED] = ConfigRecord({"trained": True})


def has_trained(context: Context) -> bool:
    return _TRAINED in context.state


def take_back(lent: Context, context: Context) -> None:
    """Keep what an app has stored in a copy of the context, but for the mod's own records."""
    if isinstance(lent.state, RecordDict):
        own = (_DECRYPTOR, _TRAINED, _ACCOUNT)
        theirs = {name: record for name, record in lent.state.items() if name not in own}
        context.state = RecordDict(theirs | {n: r for n, r in context.state.items() if n in own})
