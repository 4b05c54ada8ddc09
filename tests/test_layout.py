"""The limits on the layout that import-linter cannot state."""

import tomllib
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_folder_has_more_than_15_python_files():
    sources = [path for top in ("ldmtorch", "tests", "benchmarks") for path in (ROOT / top).rglob("*.py")]
    sizes = Counter(path.parent.relative_to(ROOT) for path in sources)
    assert {folder: size for folder, size in sizes.items() if size > 15} == {}


def test_every_package_is_protected_with_at_most_ten_exceptions():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    protections = [contract for contract in contracts if contract["type"] == "protected"]
    packages = {f"ldmtorch.{path.parent.name}.*" for path in ROOT.glob("ldmtorch/[a-z]*/__init__.py")}
    assert {module for contract in protections for module in contract["protected_modules"]} == packages
    exceptions = [line for contract in protections for line in contract.get("ignored_imports", [])]
    assert len(exceptions) <= 10 and not any("*" in line for line in exceptions)
