"""Runs the examples in a Markdown page.

Its `sql` and `bash` blocks run in order, in one psql session. A line `-- → text` says what the statement before it
prints, or how its error or warning ends. Any other error fails. `sh` blocks are only shown.
"""

import re
from pathlib import Path

from tests.support.cluster import Cluster

BLOCK = re.compile(r"^```(sql|bash)\n(.*?)^```", re.MULTILINE | re.DOTALL)
EXPECTED = re.compile(r"^-- → ?(.*)$", re.MULTILINE)


def run_examples(page: Path, cluster: Cluster, prelude: str = "") -> int:
    """Gives the number of results that were checked."""
    script, expected = [prelude], []
    for number, (language, text) in enumerate(BLOCK.findall(page.read_text())):
        if language == "bash":
            file = cluster.write_private(f"block{number}.sh", text)
            text = f"\\! PATH={cluster.bindir}:$PATH bash -eo pipefail {file} || echo ERROR: {file}\n"
        expected += EXPECTED.findall(text)
        script.append(EXPECTED.sub(r"\\echo <checked>", text))
    output = cluster.run("psql", "-XAtq", "-v", "VERBOSITY=terse", stdin="\n".join(script))

    *checked, rest = output.split("<checked>\n")
    for printed, text in zip(checked, expected, strict=True):
        *earlier, last = printed.splitlines()
        if text.startswith("WARNING"):
            assert " ".join(earlier.pop().split()).endswith(text), printed
            text = ""
        assert last == text or (text.startswith("ERROR") and last.split()[-len(text.split()) :] == text.split()), (
            printed
        )
        rest += "\n".join(earlier)
    assert not re.search("ERROR|WARNING|error:", rest), rest
    return len(expected)
