"""Calls into the Go core. cmd/libnfsa holds the other side."""

from __future__ import annotations

import ctypes
import json
import math
import weakref
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from nfsa._core import library
from nfsa._core.library import Buffer, Packet
from nfsa._core.tensor import Tensor
from nfsa._errors import Error, InternalError, LocalError

_Bytes = NDArray[np.uint8]
_Lent = list[bytes | _Bytes]
_Room = ctypes.c_char * 1024  # for a reply that is only a header, which Go then need not keep
_WORD = ctypes.sizeof(ctypes.c_void_p)
_encode = json.JSONEncoder(check_circular=False, separators=(",", ":")).encode
_PLAIN = frozenset({str, int, bool, type(None)})


class Handle:
    """A Go value, which lives until close() or until this object is collected."""

    def __init__(self, number: int, borrowed: object = None) -> None:
        self.number = number
        self._finalizer = weakref.finalize(self, _release, number, borrowed)
        self._finalizer.atexit = False  # other exit handlers may still read Go's memory

    def close(self) -> None:
        self._finalizer()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a handle to nfsa's Go core cannot be copied or leave its process")


def _release(number: int, _borrowed: object) -> None:
    library.release(number)


def call(name: str, /, **arguments: object) -> dict[str, Any]:
    """Run one of the library's calls, with the GIL released, and return its results by name.

    Bytes-like arguments and lists of Tensor are lent to Go, uncopied: do not change them while a
    Handle that the call returned is open. Bytes come back as memoryviews and tensors as lists of
    Tensor, both in Go's memory, which lasts while any result of the call refers to it.
    """
    loaded, lent = library.load(), _pack(arguments)
    # One array of words holds both packets, the reply's buffer and the request's: each object that
    # ctypes makes costs as much as the call itself.
    frame, room = (ctypes.c_char_p * (6 + 2 * len(lent)))(), _Room()
    start = ctypes.addressof(frame)
    words: list[Any] = [start + 6 * _WORD, len(lent), start + 4 * _WORD, 1]
    words += ctypes.addressof(room), len(room)
    for buffer in lent:
        words += buffer if isinstance(buffer, bytes) else _address(buffer), len(buffer)
    frame[:] = words
    if not (number := loaded.nfsa_call(name.encode(), start, start + 2 * _WORD)):
        return _unpack(room.value, [], lent)
    memory, reply = Handle(number), Packet.from_address(start + 2 * _WORD)
    header, *buffers = reply.buffers[: reply.count]
    text = ctypes.string_at(header.data, header.size)
    return _unpack(text, [_view(buffer, memory) for buffer in buffers], lent)


def _address(buffer: _Bytes) -> int:
    address: int = buffer.__array_interface__["data"][0]
    return address


def check(name: str, /, **arguments: object) -> dict[str, Any]:
    """Run a call that judges the user's settings, so that its refusal is a ValueError."""
    try:
        return call(name, **arguments)
    except Error as error:
        raise ValueError(str(error)) from None


def _pack(arguments: dict[str, object]) -> _Lent:
    buffers: _Lent = []

    def add(buffer: bytes | _Bytes) -> int:
        buffers.append(buffer)
        return len(buffers) - 1

    header: dict[str, dict[str, object]] = {"values": {}, "bytes": {}, "tensors": {}}
    for key, value in arguments.items():
        if isinstance(value, bytes):
            header["bytes"][key] = add(value)
        elif isinstance(value, bytearray | memoryview):
            header["bytes"][key] = add(np.frombuffer(value, np.uint8))
        elif isinstance(value, list) and value and isinstance(value[0], Tensor):
            header["tensors"][key] = [
                {"name": t.name, "dtype": t.dtype, "shape": t.shape, "buffer": add(t.data)}
                for t in value
            ]
        else:
            header["values"][key] = _jsonable(value)
    return [_encode(header).encode(), *buffers]


def _jsonable(value: object) -> object:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Handle):
        return value.number
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return value


def _view(buffer: Buffer, memory: Handle) -> _Bytes:
    if buffer.size == 0:
        return np.empty(0, np.uint8)
    return np.asarray(_GoMemory(buffer, memory))


class _GoMemory:
    """The base of an array in Go's memory, which it keeps pinned."""

    def __init__(self, buffer: Buffer, memory: Handle) -> None:
        self._memory = memory
        self.__array_interface__ = {
            "version": 3,
            "typestr": "|u1",
            "shape": (buffer.size,),
            "data": (buffer.data, False),
        }


def _unpack(text: bytes, buffers: list[_Bytes], lent: _Lent) -> dict[str, Any]:
    header = json.loads(text.decode())
    if "panic" in header:
        raise InternalError(f"a bug in nfsa, please report it: {header['panic']}")
    if "told" in header:
        raise LocalError(header["error"], header["told"])
    if "error" in header:
        raise Error(header["error"])

    results: dict[str, Any] = header["values"]
    for key, number in header.get("handles", {}).items():
        results[key] = Handle(number, lent) if number else None
    for key, index in header.get("bytes", {}).items():
        results[key] = buffers[index].data
    for key, refs in header.get("tensors", {}).items():
        results[key] = [
            Tensor(r["name"], r["dtype"], tuple(r.get("shape", ())), buffers[r["buffer"]])
            for r in refs
        ]
    return results
