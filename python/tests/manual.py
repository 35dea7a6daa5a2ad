"""The snippets of docs/guide/python.md, run as they stand but for the port."""

import re
import shlex
import shutil
import sys

from loopback import ROOT, free_address

PAGE = (ROOT / "docs/guide/python.md").read_text(encoding="utf-8")
FILES = re.findall(r"^```(?:python|toml)\n# (\S+)\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
CHECKOUT = {"python": [sys.executable], "nfsa": [sys.executable, "-m", "nfsa"]}


def run_section(net, heading, example=None, programs=CHECKOUT, env=None):
    """Run the commands under a heading, beside the page's files and an example's."""
    if example:
        shutil.copytree(ROOT / "examples" / example, net.folder, dirs_exist_ok=True)
    programs = {**programs, "fl-server": [str(net.binaries / "fl-server")]}
    address, running = free_address(), []  # a charter names it before the server starts
    env = {"NFSA_LISTEN": address, "NFSA_STATUS": "off", **(env or {})}

    def filled(text):
        return text.replace("127.0.0.1:8080", address)

    for name, text in FILES:
        (net.folder / name).write_text(filled(text))
    script = re.search(rf"^## {heading}\n.*?^```sh\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)[1]
    for line in script.splitlines():
        program, rest = filled(line).removesuffix(" &").split(" ", 1)
        process = net.start("sh", "-c", f"exec {shlex.join(programs[program])} {rest}", env=env)
        if program == "fl-server" and rest.startswith("serve"):
            url = process.expect(r"^Server +(wss?://\S+)\s")[1]
            env = {**env, "NFSA_SERVER": url}  # in place of port 8080
        running.append(process)
        while running and not line.endswith(" &"):
            running.pop().wait()
