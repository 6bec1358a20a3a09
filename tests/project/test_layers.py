"""The shape of the Rust code."""

import re
from collections.abc import Iterator
from graphlib import TopologicalSorter
from pathlib import Path

from tests.support.cluster import ROOT

SOURCE = ROOT / "src"
FEATURES = [f"authority/{name}" for name in ("explain", "apps", "bearer", "api_keys", "sessions", "tokens", "keys")]
LAYERS = ["api", *FEATURES, "authority", "store", "pg", "lifecycle", "jsonb", "jose"]
FILES = [path for path in SOURCE.rglob("*.rs") if path.parent != SOURCE]


def code_of(file: Path) -> str:
    return re.sub(r"//.*", "", file.read_text())


def paths_in(code: str) -> Iterator[list[str]]:
    """Every path from `crate`, `super` or `self`, with a group of imports taken apart."""
    for start, group in re.findall(r"\b((?:crate|super|self)(?:::\w+)*)(?:::\{([^}]*)\})?", code):
        for member in group.split(",") if group else [""]:
            yield start.split("::") + re.findall(r"\w+", member.split(" as ")[0])


def defining_file(file: Path, path: list[str]) -> Path:
    """Follows modules and their re-exports."""
    for name in path:
        module = file.parent if file.name in ("mod.rs", "lib.rs") else file.with_suffix("")
        children = [child for child in (module / f"{name}.rs", module / name / "mod.rs") if child.exists()]
        passed_on = re.search(rf"pub use (?:self::)?(\w+)::[^;]*\b{name}\b", code_of(file))
        if name in ("crate", "super"):
            file = SOURCE / "lib.rs" if name == "crate" else module.parent / "mod.rs"
        elif children or passed_on:
            file = children[0] if children else defining_file(file, [passed_on[1], name])
        elif name != "self":
            break
    return file


def imports_of(file: Path) -> set[Path]:
    code = re.sub(r"pub use [^;]*;", "", code_of(file))
    return {defining_file(file, path) for path in paths_in(code) if len(path) > 1} - {file}


def test_imports_point_down_the_layers_and_go_round_no_circle() -> None:
    graph = {file: imports_of(file) for file in FILES}
    assert SOURCE / "pg/table/index.rs" in graph[SOURCE / "store/tenant.rs"]

    def depth(file: Path) -> int:
        return next(depth for depth, layer in enumerate(LAYERS) if file.is_relative_to(SOURCE / layer))

    assert {f"authority/{folder.name}" for folder in (SOURCE / "authority").iterdir() if folder.is_dir()} == set(
        FEATURES
    )

    assert [(file, other) for file in graph for other in graph[file] if depth(other) < depth(file)] == []
    TopologicalSorter(graph).prepare()


def test_only_pg_has_unsafe_code() -> None:
    assert {file.relative_to(SOURCE).parts[0] for file in FILES if re.search(r"\bunsafe\b", code_of(file))} == {"pg"}
    for layer in ("authority", "store"):
        assert "#![forbid(unsafe_code)]" in (SOURCE / layer / "mod.rs").read_text()


def test_every_module_and_public_type_says_what_it_is() -> None:
    assert [file for file in FILES if not file.read_text().startswith("//! ")] == []
    types = r"^(.*)\n(?:#\[.*\n)*pub(?:\(\w+\))? (?:unsafe )?(?:struct|enum|trait|type) (\w+)"
    found = [match for file in FILES for match in re.findall(types, file.read_text(), re.MULTILINE)]
    assert "App" in {name for _, name in found}
    assert [name for line_before, name in found if not line_before.startswith("///")] == []
