"""The demo runs, and an installed extension needs nothing of the checkout."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path

import pytest

from tests.support.cluster import BINDIR, ROOT, SCRATCH, Cluster
from tests.support.docs import run_examples
from tests.support.tokens import tool

SERVER = SCRATCH / "server"


def test_the_demo_runs_in_a_cluster_of_its_own_and_removes_it() -> None:
    arguments = ["-qAt", "-v", "ON_ERROR_STOP=1", "-f", "examples/demo.sql", "-c", "\\echo :HOST"]
    output = tool(ROOT / "scripts/throwaway", *arguments).splitlines()
    assert output[output.index("With the token of ann:") :][1:6] == [
        *["acme|anvil", "acme|rocket", "With the token of bob:", "globex|laser", "With no token:"]
    ]
    assert "revoked|revoked" in output
    assert output[-1].startswith("/tmp/")
    assert not Path(output[-1]).parent.exists()


@pytest.mark.skipif(
    not BINDIR.is_relative_to(SERVER / "usr/lib/postgresql") or os.environ["ENGINE"] != "aws-lc",
    reason="packaging is tested once, with Debian's server and the default engine",
)
def test_the_readme_runs_after_installing_from_a_clone_and_from_its_deb(
    new_cluster: Callable[..., Cluster], tmp_path: Path
) -> None:
    roots = {name: SCRATCH / f"from-{name}" for name in ("clone", "deb")}
    for root in roots.values():
        shutil.copytree(SERVER, root, ignore=shutil.ignore_patterns("pg_jwt_keys*"))
    clone = tmp_path / "clone"
    tool("git", "clone", "--quiet", ROOT.as_uri(), clone)
    # A copy of the compiled dependencies, to save minutes.
    target = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
    (clone / "target").mkdir()
    tool("cp", "-a", target / "release", clone / "target")
    make = ["env", "-u", "CARGO_TARGET_DIR", "make", "--silent", "-C", clone]
    tool(*make, "install", f"DESTDIR={roots['clone']}")
    tool("dpkg-deb", "--extract", tool(*make, "package").splitlines()[-1], roots["deb"])
    shutil.rmtree(clone)

    for root in roots.values():
        cluster = new_cluster(root / BINDIR.relative_to(SERVER)).init().start()
        assert str(root) in cluster.psql("postgres", "SELECT setting FROM pg_config WHERE name = 'PKGLIBDIR'")
        assert run_examples(ROOT / "README.md", cluster) > 0
