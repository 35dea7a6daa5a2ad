"""The snippets of the Python guides and the README, run as they stand but for the port."""

import re
import shlex
import shutil
import sys

from loopback import ROOT, free_address

PAGE = (ROOT / "docs/guide/python.md").read_text(encoding="utf-8")
OTHERS = [(ROOT / p).read_text("utf-8") for p in ("README.md", "docs/guide/python-server.md")]
FILES = re.findall(r"(?ms)^```(?:python|toml)\n# (\S+)\n(.*?)^```", "".join([PAGE, *OTHERS]))
CHECKOUT = {"python": [sys.executable], "nfsa": [sys.executable, "-m", "nfsa"]}


def run_file(net, name, programs=CHECKOUT, env=None):
    """Run one of the files beside the others, and return what it prints."""
    for each, text in FILES:
        (net.folder / each).write_text(text)
    return net.start(*programs["python"], name, env=env).wait()


def run_section(net, heading, example=None, programs=CHECKOUT, env=None):
    """Run the commands under a heading, beside the page's files and an example's."""
    if example:
        shutil.copytree(ROOT / "examples" / example, net.folder, dirs_exist_ok=True)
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
        if program == "nfsa" and rest.startswith("serve"):
            url = process.expect(r"^Server +(wss?://\S+)\s")[1]
            env = {**env, "NFSA_SERVER": url}  # in place of port 8080
        running.append(process)
        while running and not line.endswith(" &"):
            running.pop().wait()
