"""Loading the Go core, at first use: importing nfsa, or pickling an app, starts no Go runtime."""

import ctypes
import os
import re
import sys
import threading
from pathlib import Path

from nfsa._errors import Error

ABI_VERSION = 9
"""Must equal abiVersion in cmd/libnfsa/main.go."""

_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
PATH = Path(__file__).parent.with_name("libnfsa" + _SUFFIX)
_REPAIR = "reinstall nfsa, or in a checkout run `python python/build_core.py`"
_MUSL = "musl, as on Alpine Linux, cannot load it: use a system with glibc, or fl-client --exec"


class Buffer(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), ("size", ctypes.c_size_t))


class Packet(ctypes.Structure):
    _fields_ = (("buffers", ctypes.POINTER(Buffer)), ("count", ctypes.c_size_t))


_lock = threading.Lock()
_library: ctypes.CDLL | None = None
_loaded_by = 0  # a process ID


def load() -> ctypes.CDLL:
    """Return the library, loading it if need be."""
    global _library, _loaded_by
    if _library is not None and _loaded_by == os.getpid():
        return _library
    if _loaded_by not in (0, os.getpid()):
        raise Error(
            "this process was forked after nfsa had started its Go core, which does not survive "
            'a fork: start processes with multiprocessing.get_context("spawn"), or fork before '
            "the first use of nfsa"
        )
    with _lock:
        if _library is None:
            _loaded_by = os.getpid()
            _library = _open(PATH)
        return _library


def release(handle: int) -> None:
    """Let go of a Go value. A forked child has no Go runtime to tell, and keeps its copy."""
    if _library is not None and _loaded_by == os.getpid():
        _library.nfsa_release(handle)


def _open(path: Path) -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(str(path))
        version = library.nfsa_abi_version()
    except (OSError, AttributeError) as error:
        # Only musl's loader words it so, whichever C library the core was built for.
        repair = _MUSL if re.search(r"Error (relocating|loading shared)", str(error)) else _REPAIR
        raise Error(f"cannot load nfsa's Go core ({error}): {repair}") from None
    if version != ABI_VERSION:
        raise Error(
            f"{path} has ABI version {version}, but this package needs {ABI_VERSION}: {_REPAIR}"
        )
    library.nfsa_call.argtypes = (ctypes.c_char_p, ctypes.c_void_p, ctypes.c_void_p)
    library.nfsa_call.restype = ctypes.c_uint64
    library.nfsa_release.argtypes = (ctypes.c_uint64,)
    library.nfsa_release.restype = None
    return library
