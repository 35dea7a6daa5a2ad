"""What a program puts in os.environ reaches the Go core."""

import os
import re
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

import nfsa
from nfsa._cli import load
from nfsa._core import environment


@pytest.fixture
def answering(monkeypatch):
    """Return the port of a server that answers everything with a status."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    servers = []

    def start(status):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.send_error(status)

            def do_CONNECT(self):
                self.send_error(status)

        servers.append(HTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=servers[-1].serve_forever, args=(0.01,), daemon=True).start()
        return servers[-1].server_port

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()
    monkeypatch.undo()
    environment.share()


def test_each_call_follows_the_proxy_of_the_moment(answering, monkeypatch):
    # No proxy is used for "localhost", but one is for this spelling.
    server = f"ws://Localhost:{answering(HTTPStatus.GONE)}"

    def failure():
        with pytest.raises(nfsa.Error) as raised:
            nfsa.decrypt(server, patience=20)
        return str(raised.value)

    assert "410 Gone" in failure()
    for status in (HTTPStatus.FORBIDDEN, HTTPStatus.PROXY_AUTHENTICATION_REQUIRED):
        proxy = f"127.0.0.1:{answering(status)}"
        monkeypatch.setenv("HTTP_PROXY", f"http://ann:hunter2@{proxy}")
        said = failure()
        assert f"the proxy http://{proxy} (HTTP_PROXY): it answered {status.value}" in said
        assert "hunter2" not in said
    monkeypatch.setenv("no_proxy", "localhost")
    assert "410 Gone" in failure()
    monkeypatch.delenv("no_proxy")
    assert "407" in failure()
    monkeypatch.delenv("HTTP_PROXY")
    assert "410 Gone" in failure()


def test_the_command_follows_a_proxy_that_the_client_module_sets(answering, net):
    server, proxy = answering(HTTPStatus.GONE), answering(HTTPStatus.FORBIDDEN)
    (net.folder / "app.py").write_text(
        f"import os\nfrom loopback import Adder\nos.environ['HTTP_PROXY'] = '127.0.0.1:{proxy}'\n"
    )
    said = net.nfsa("join", "app:Adder", "--server", f"ws://Localhost:{server}").wait(1)
    assert f"127.0.0.1:{proxy} (HTTP_PROXY): it answered 403" in said


def test_paths_are_read_as_typed(monkeypatch, tmp_path, nowhere):
    (tmp_path / "roster.txt").write_text("client site-a")
    for name in ("HOME", "USERPROFILE", "SITE_FILES"):
        monkeypatch.setenv(name, str(tmp_path))
    found = re.escape(str(tmp_path)) + r".roster\.txt"
    for path in ("~/roster.txt", Path("~/roster.txt"), '"~\\roster.txt"', "$SITE_FILES/roster.txt"):
        for setting, cause in [
            ("roster", "it has 2 words"),
            ("identity", "not an identity file"),
            ("certificate", "no PEM block"),
        ]:
            with pytest.raises(nfsa.Error, match=f"{found}.*{cause}"):
                nfsa.decrypt(nowhere.replace("ws", "wss"), patience=0.05, **{setting: path})
    with pytest.raises(nfsa.Error, match="raw string"):
        nfsa.decrypt(nowhere, roster="files\roster.txt")

    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "typed_app.py").write_text("client = 7")
    assert load.reference("~/typed_app.py:client") == 7
    monkeypatch.undo()
    environment.share()
