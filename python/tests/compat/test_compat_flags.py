"""The release's commands and flags are still there, and take a value if they did."""

import re

import pytest

pytestmark = pytest.mark.compat


def usages(version, program, *command):
    """Return each command and flag that --help shows, as `serve --rounds VALUE`."""
    page = version.run(program, *command, "--help")
    found = {" ".join(command)}
    for names in re.findall(r"^  (--?\w.*?)(?:  |$)", page, re.MULTILINE):
        for flag, *value in map(str.split, names.split(", ")):
            found.add(" ".join([*command, flag, *(["VALUE"] if value else [])]))
    listed = re.search(r"^Commands.*\n((?:  .*\n)+)", page, re.MULTILINE)
    for name in re.findall(r"^  (\S+)", listed[1], re.MULTILINE) if listed else ():
        found |= usages(version, program, *command, name)
    return found


@pytest.mark.parametrize(
    ("program", "known"),
    [
        ("fl-server", {"serve --tls", "serve --set VALUE", "datasets split --out VALUE"}),
        ("fl-client", {"train --allow-plain", "keygen --role VALUE"}),
        ("nfsa", {"join --node-config VALUE", "decrypt --server VALUE"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_nothing_is_lost(released, current, program, known):
    old = usages(released, program)
    assert known <= old, "the help was misread"
    assert sorted(old - usages(current, program)) == []
