"""Flower's own programs on loopback, with nothing that reaches beyond the machine."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta, timezone
from ipaddress import ip_address
from pathlib import Path

import psutil
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

import nfsa

BIN = Path(sys.executable).parent


class Federation(contextlib.AbstractContextManager["Federation"]):
    """A SuperLink, with either SuperNodes or the simulation engine behind it.

    Arrays travel in chunks of `chunk_bytes`, which cuts even small ones up, or with None as usual.
    """

    def __init__(self, folder: Path, tls: bool = False, chunk_bytes: int | None = 4000) -> None:
        self._folder = folder
        self._certificate = _self_signed(folder) if tls else None
        self.processes: list[psutil.Popen] = []
        self._ray = tempfile.TemporaryDirectory()  # short, since it holds Unix sockets
        self._env = {
            **os.environ,
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "PYTHONPATH": str(Path(nfsa.__file__).parents[1]),
            "PYTHONUNBUFFERED": "1",
            "HOME": str(folder),
            "FLWR_HOME": str(folder),
            "FLWR_TELEMETRY_ENABLED": "0",
            "FLWR_DISABLE_UPDATE_CHECK": "1",
            "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
            # Without this, Ray now and then fails to start under Flower 1.30, even for a plain app.
            "GRPC_ENABLE_FORK_SUPPORT": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # keeps Ray on loopback, on Linux too
            "RAY_TMPDIR": self._ray.name,
        }
        if chunk_bytes:
            self._env["FLWR_PRIVATE_MAX_ARRAY_CHUNK_SIZE"] = str(chunk_bytes)
        # Without this file Ray asks cloud metadata services where it runs, statistics or not.
        (folder / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")

    def superlink(self, *flags: str) -> None:
        control, fleet, apps = _free_addresses(3)
        self._http = "--port PORT" in self._help("flower-superlink")
        if self._http:
            fleet = control
            flags += _host_and_port(control)
        else:
            flags += ("--control-api-address", control, "--fleet-api-address", fleet)
            flags += ("--serverappio-api-address", apps)
        trust = "insecure = true"
        security: list[str | Path] = ["--insecure"]
        if pem := self._certificate:
            trust = f'root-certificates = "{pem}"'
            security = ["--ssl-ca-certfile", pem, "--ssl-certfile", pem]
            security += ["--ssl-keyfile", pem.with_suffix(".key")]
        connection = f'[superlink.test]\naddress = "{control}"\n{trust}\n'
        (self._folder / "config.toml").write_text('[superlink]\ndefault = "test"\n' + connection)
        self._fleet = fleet
        self._await_listener(control, self._start("flower-superlink", *security, *flags))

    def supernodes(self, node_configs: Sequence[Mapping[str, object]]) -> None:
        started = {}
        pem = self._certificate
        trust = ["--root-certificates", str(pem)] if pem else ["--insecure"]
        for i, address in enumerate(_free_addresses(len(node_configs))):
            own = _host_and_port(address) if self._http else ("--clientappio-api-address", address)
            home = str(self._folder / f"node{i}")
            flags = [*trust, "--superlink", self._fleet, *own]
            if pairs := [f"{key}={json.dumps(value)}" for key, value in node_configs[i].items()]:
                flags += ["--node-config", " ".join(pairs)]
            started[address] = self._start("flower-supernode", *flags, FLWR_HOME=home)
        for address, process in started.items():
            self._await_listener(address, process)

    def run(
        self,
        app: Path,
        *flags: str,
        until: Callable[[], bool] = lambda: False,
        timeout: float = 480,
    ) -> str:
        """Run an app to its end, or until a condition holds, and return the ServerApp's log."""
        log = self._folder / f"{app.name}.log"
        process = self._start("flwr", "run", app, "test", "--stream", *flags, log=log.name)
        deadline = time.monotonic() + timeout
        while process.poll() is None:
            if until():
                return log.read_text()
            assert time.monotonic() < deadline, log.read_text()
            # Flower would launch such an app again and again, each time on a busier machine.
            late = (self._folder / "processes.log").read_text().count("token authentication failed")
            assert late < 10, "the machine is too busy for apps to start within Flower's 30 s"
            time.sleep(0.2)
        assert process.returncode == 0, log.read_text()
        return log.read_text()

    def __exit__(self, *error: object) -> None:
        # Flower and Ray start their children in new sessions, and those may outlive their parents.
        # This folder, which they all inherit as HOME, tells them from any other process.
        ours = [
            process
            for process in psutil.process_iter(["environ"])
            if (process.info["environ"] or {}).get("HOME") == str(self._folder)
        ]
        for parent in self.processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                ours += parent.children(recursive=True)  # Ray's workers overwrite their environment
        for process in ours + self.processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        psutil.wait_procs(self.processes, timeout=30)
        self._ray.cleanup()
        print((self._folder / "processes.log").read_text()[-20_000:])  # shown if the test failed

    def _help(self, program: str) -> str:
        command = [str(BIN / program), "--help"]
        return subprocess.check_output(command, env=self._env, text=True, timeout=120)

    def _start(
        self, program: str, *flags: str | Path, log: str = "processes.log", **env: str
    ) -> psutil.Popen:
        with (self._folder / log).open("a") as out:
            process = psutil.Popen(
                [BIN / program, *flags], env=self._env | env, stdout=out, stderr=out
            )
        self.processes.append(process)
        return process

    def _await_listener(self, address: str, process: psutil.Popen) -> None:
        host, port = address.split(":")
        deadline = time.monotonic() + 120
        while process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(OSError), socket.create_connection((host, int(port)), 1):
                return
            time.sleep(0.2)
        raise AssertionError(f"{process.args} does not listen on {address}")


def _self_signed(folder: Path) -> Path:
    """Return the file of a certificate for 127.0.0.1, whose key is beside it."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(timezone.utc)
    name = x509.Name.from_rfc4514_string("CN=SuperLink")
    hosts = [x509.IPAddress(ip_address("127.0.0.1")), x509.DNSName("localhost")]
    day = timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName(hosts), critical=False)
        .sign(key, hashes.SHA256())
    )
    private = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    (folder / "superlink.key").write_bytes(private)
    (folder / "superlink.pem").write_bytes(certificate.public_bytes(Encoding.PEM))
    return folder / "superlink.pem"


def _free_addresses(count: int) -> list[str]:
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{listener.getsockname()[1]}" for listener in held]


def _host_and_port(address: str) -> tuple[str, ...]:
    host, port = address.split(":")
    return "--host", host, "--port", port
