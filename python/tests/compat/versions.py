"""A version of nfsa, built from its own tree."""

import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from loopback import ROOT

HERE = Path(__file__).parent
CACHE = ROOT / ".cache/compat"


def released_commits():
    lines = (HERE / "releases.txt").read_text().splitlines()
    return [commit for line in lines if (commit := line.partition("#")[0].strip())]


def run(*command, **options):
    """Run a command to its end, and return what it prints."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == 0, f"{command}:\n{done.stdout}{done.stderr}"
    return done.stdout


@dataclass
class Version:
    tree: Path
    bin: Path

    @classmethod
    def build(cls, tree, folder):
        """Build the commands into folder, and the core in place. Go skips what is up to date."""
        flags = ["-trimpath", "-buildvcs=false", "-o", f"{folder}/"]
        run("go", "build", *flags, "./cmd/fl-...", cwd=tree)
        run(sys.executable, tree / "python/build_core.py")
        version = cls(tree, folder)
        imported = version.run("python", "-c", "import nfsa; print(nfsa.__file__)")
        assert Path(imported.strip()).parent == tree / "python/nfsa", "another nfsa hides this one"
        return version

    @classmethod
    def build_commit(cls, commit):
        folder = CACHE / commit
        if not (folder / "tree").exists():
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:  # never half a tree
                archive = Path(scratch, "tree.tar")
                run("git", "archive", "--prefix=tree/", "--output", archive, commit, cwd=ROOT)
                run("tar", "-xf", archive, cwd=scratch)
                Path(scratch, "tree").rename(folder / "tree")
        return cls.build(folder / "tree", folder / "bin")

    @property
    def env(self):
        """The variables with which Python imports this version, and the modules in this folder."""
        return {"PYTHONPATH": os.pathsep.join([str(self.tree / "python"), str(HERE)])}

    def command(self, program):
        python = {"python": [sys.executable], "nfsa": [sys.executable, "-m", "nfsa"]}
        return python.get(program, [self.bin / program])

    def run(self, program, *arguments, **options):
        return run(*self.command(program), *arguments, env=os.environ | self.env, **options)
