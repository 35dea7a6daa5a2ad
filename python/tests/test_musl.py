"""musl cannot load the Go core, and nfsa says so."""

import ctypes
import os
import shutil
import subprocess

import pytest

import build_core
import nfsa
from nfsa._core import library

pytestmark = pytest.mark.skipif(not shutil.which("musl-gcc"), reason="needs musl-gcc")

GO = """package main
import "C"
//export one
func one() C.int { return 1 }
func main() {}
"""
LOADER = """#include <dlfcn.h>
#include <stdio.h>
int main() { puts(dlopen("./one.so", RTLD_NOW) ? "loaded" : dlerror()); }
"""


def test_the_build_is_refused_by_name(monkeypatch, tmp_path):
    assert not build_core.uses_musl(build_core.run_go("env", "CC"))
    monkeypatch.setenv("CC", "musl-gcc -O1")
    with pytest.raises(SystemExit, match=r"musl, as on Alpine.*glibc"):
        build_core.build(tmp_path)
    assert not list(tmp_path.iterdir())


def test_what_musl_says_of_a_go_library_is_explained(monkeypatch, tmp_path):
    """This fails once musl loads Go libraries, and then the refusal can go."""
    (tmp_path / "one.go").write_text(GO)
    (tmp_path / "loader.c").write_text(LOADER)
    env = {**os.environ, "CC": "musl-gcc", "CGO_ENABLED": "1"}
    for command in (
        [*build_core.find_go(), "build", "-buildmode=c-shared", "-o", "one.so", "one.go"],
        ["musl-gcc", "-o", "loader", "loader.c"],
    ):
        subprocess.run(command, cwd=tmp_path, env=env, check=True, timeout=600)
    said = subprocess.check_output(["./loader"], cwd=tmp_path, text=True, timeout=60)
    assert "initial-exec TLS" in said

    def fail_as_musl(path):
        raise OSError(said)

    monkeypatch.setattr(ctypes, "CDLL", fail_as_musl)
    with pytest.raises(nfsa.Error, match=r"Alpine Linux.*glibc"):
        library._open(library.PATH)
