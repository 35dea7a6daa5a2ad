"""The boundary between Python and Go."""

import gc
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from loopback import DTYPES, ROOT

import nfsa
from nfsa import _core
from nfsa._core import library
from nfsa._core.results import convert
from nfsa._core.tensor import Tensor


def read_only(a):
    a.flags.writeable = False
    return a


LAYOUTS = {
    "contiguous": lambda a: a,
    "0-d": lambda a: a[1, 1, ...],
    "scalar": lambda a: a[1, 1],
    "empty": lambda a: a[:0],
    "transposed": lambda a: a.T,
    "strided": lambda a: a[::-1, ::2],
    "broadcast": lambda a: np.broadcast_to(a[0], (5, 4)),
    "read-only": read_only,
    "misaligned": lambda a: np.frombuffer(b"x" + a.tobytes(), a.dtype, offset=1),
}


def through_go(array):
    tensor = Tensor.of("t", array)
    return convert(tensor, tensor.dtype).numpy()


def python(code):
    env = {**os.environ, "PYTHONPATH": str(ROOT / "python")}
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_dtype_crosses_in_every_layout(layout):
    for dtype in DTYPES:
        sent = LAYOUTS[layout](np.arange(12).reshape(3, 4).astype(dtype))
        back = through_go(sent)
        assert (back.dtype, back.shape, back.tobytes()) == (sent.dtype, sent.shape, sent.tobytes())
        # Go must have read the values, and not only moved their bytes.
        widened = convert(Tensor.of("t", sent), "float64").numpy()
        np.testing.assert_array_equal(widened, sent.astype(np.float64))


@pytest.mark.parametrize("dtype", [">i2", ">u8", ">f2", ">f4", ">f8"])
def test_big_endian_arrays_keep_their_values(dtype):
    assert through_go(np.array([1, 258, 1000], dtype)).tolist() == [1, 258, 1000]


@pytest.mark.parametrize("value", [np.ones(2, complex), np.array(["a"]), None, {"a": 1}])
def test_other_dtypes_are_refused_by_name(value):
    with pytest.raises(nfsa.Error, match=r'tensor "odd" is .* but nfsa averages only'):
        Tensor.of("odd", value)


def test_plain_arrays_are_not_copied_either_way():
    array = read_only(np.ones((3, 4), np.float32))
    assert np.shares_memory(Tensor.of("t", array).data, array)
    back = through_go(array)
    assert back.flags.writeable
    while isinstance(back, np.ndarray):
        back = back.base
    assert isinstance(back, _core._GoMemory)


def test_go_memory_lasts_as_long_as_its_arrays():
    gc.collect()
    before = _core.call("handles.count")["count"]
    kept = through_go(np.arange(1 << 20))[5:]
    for _ in range(50):  # enough garbage for several of Go's collections
        through_go(np.zeros(1 << 20))
    np.testing.assert_array_equal(kept, np.arange(5, 1 << 20))
    assert _core.call("handles.count")["count"] == before + 1
    del kept
    assert _core.call("handles.count")["count"] == before


def test_a_closed_handle_is_an_error():
    config = _core.call("node.config")["config"]
    with pytest.raises(TypeError, match="cannot be copied"):
        pickle.dumps(config)
    config.close()
    config.close()
    with pytest.raises(nfsa.Error, match="is closed"):
        _core.call("node.start", config=config)


def test_a_panic_is_an_exception_and_the_library_goes_on():
    with pytest.raises(nfsa.InternalError, match="index out of range"):
        _core.call("tensors.convert", tensors=[Tensor.of("t", 1.0)], dtypes=[])
    assert through_go(np.float32(2)) == 2


def test_a_missing_or_stale_library_says_what_to_do(monkeypatch, tmp_path):
    with pytest.raises(nfsa.Error, match=r"cannot load .*gone\.so.*reinstall"):
        library._open(tmp_path / "gone.so")
    monkeypatch.setattr(library, "ABI_VERSION", 0)
    with pytest.raises(nfsa.Error, match=r"has ABI version \d+, but this package needs 0"):
        library._open(library.PATH)


def test_import_loads_neither_go_nor_frameworks():
    code = (
        "import sys, nfsa; print(nfsa._core.library._library, {'flwr', 'torch'} & {*sys.modules})"
    )
    assert python(code) == "None set()\n"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
def test_a_fork_may_come_before_the_first_call_but_not_after():
    lines = python("""
import os, nfsa
from nfsa._core.results import convert, Tensor

def use():
    return convert(Tensor.of("t", 7.0), "int8").numpy()

def in_child(work):
    if os.fork() == 0:
        try:
            print(work(), flush=True)
        except nfsa.Error as error:
            print(error, flush=True)
        os._exit(0)
    assert os.wait()[1] == 0

in_child(use)
held = [use()]
in_child(use)
in_child(lambda: int(held.pop()))  # as in a DataLoader's worker, which frees what it inherits
print(use())
""").splitlines()
    assert "was forked after nfsa had started" in lines.pop(1)
    assert lines == ["7", "7", "7"]
