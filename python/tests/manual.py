"""The snippets of docs/guide/python.md, run as they stand but for the port and the fingerprint."""

import re
import shlex
import shutil
import sys

from loopback import ROOT

PAGE = (ROOT / "docs/guide/python.md").read_text(encoding="utf-8")
FILES = re.findall(r"^```(?:python|toml)\n# (\S+)\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
CHECKOUT = {"python": [sys.executable], "nfsa": [sys.executable, "-m", "nfsa"]}


def run_section(net, heading, example=None, programs=CHECKOUT, env=None):
    """Run the commands under a heading, beside the page's files and an example's."""
    if example:
        shutil.copytree(ROOT / "examples" / example, net.folder, dirs_exist_ok=True)
    programs = {**programs, "fl-server": [str(net.binaries / "fl-server")]}
    env = {"NFSA_LISTEN": "127.0.0.1:0", "NFSA_STATUS": "off", **(env or {})}
    actual, running = {}, []

    def filled(text):
        for placeholder, value in actual.items():
            text = text.replace(placeholder, value)
        return text

    def write_files():
        for name, text in FILES:
            (net.folder / name).write_text(filled(text))

    write_files()
    script = re.search(rf"^## {heading}\n.*?^```sh\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)[1]
    for line in script.splitlines():
        program, rest = filled(line).removesuffix(" &").split(" ", 1)
        process = net.start("sh", "-c", f"exec {shlex.join(programs[program])} {rest}", env=env)
        if program == "fl-server":
            url, actual["127.0.0.1:8080"] = process.expect(r"^Server +(wss?://(\S+))\s").groups()
            if "--tls" in rest:
                actual["FINGERPRINT"] = process.expect(r"^Certificate +sha256:(\w{64})")[1]
            else:
                env = {**env, "NFSA_SERVER": url}  # in place of the default, port 8080
            write_files()
        running.append(process)
        while running and not line.endswith(" &"):
            running.pop().wait()
