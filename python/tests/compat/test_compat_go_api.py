"""apidiff finds no incompatible change in the packages that other modules can import."""

import os

import pytest
from versions import run

pytestmark = pytest.mark.compat


def breaks(old, new, scratch):
    apidiff = os.environ.get("APIDIFF")
    assert apidiff, "run this with `make compat`, which installs apidiff"
    # With -trimpath, Go has these packages in its cache from building the commands.
    env = os.environ | {"GOFLAGS": "-trimpath -buildvcs=false"}
    files = [scratch / "old.api", scratch / "new.api"]
    for tree, file in zip((old, new), files, strict=True):
        module = run("go", "list", "-m", cwd=tree).strip()
        run(apidiff, "-m", "-w", file, module, cwd=tree, env=env)
    # It exits with 0 whatever it finds.
    return run(apidiff, "-m", "-incompatible", *files).splitlines()


def test_nothing_is_lost(released, current, tmp_path):
    assert breaks(released.tree, current.tree, tmp_path) == []


def test_a_break_is_noticed_unless_it_is_internal(tmp_path):
    for tree, kind in (("old", "int"), ("new", "string")):
        for package in ("public", "public/internal/private"):
            (tmp_path / tree / package).mkdir(parents=True)
            (tmp_path / tree / package / "p.go").write_text(f"package p\nfunc F({kind}) {{}}\n")
        (tmp_path / tree / "go.mod").write_text("module example.org/sample\ngo 1.22\n")
    [found] = breaks(tmp_path / "old", tmp_path / "new", tmp_path)
    assert "public.F: changed from func(int) to func(string)" in found
