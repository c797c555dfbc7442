"""Install the lowest versions that requirements.txt and the extra `sklearn` allow, and test them.

Any other arguments go to pytest, as in: python3 scripts/check_lower_bounds.py -m "" tests/reading
"""

import argparse
import os
import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def lowest_versions(requirements: str) -> list[str]:
    """Return each requirement, pinned to exactly its lower bound."""
    lines = (line.partition("#")[0].strip() for line in requirements.splitlines())
    pins = []
    for line in filter(None, lines):
        if not (match := re.fullmatch(r"([\w.-]+)>=([\d.]+)(,<[\d.]+)?", line)):
            raise ValueError(f"{line} has no plain lower bound. Write it as name>=1.2 or >=1.2,<2.")
        pins.append(f"{match[1]}=={match[2]}")
    return pins


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument(
        "--environment",
        type=Path,
        default=ROOT / ".venv-lower-bounds",
        help="the virtual environment to make or reuse",
    )
    options, for_pytest = parser.parse_known_args()
    python = options.environment.resolve() / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not (options.environment / "pyvenv.cfg").exists():
        venv.create(options.environment, with_pip=True)
    pins = lowest_versions((ROOT / "requirements.txt").read_text())
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins += lowest_versions("\n".join(project["optional-dependencies"]["sklearn"]))
    install = [python, "-m", "pip", "install", "-q", "-e", ".[test]", *pins]
    test = [python, "-m", "pytest", *for_pytest]
    return subprocess.call(install, cwd=ROOT) or subprocess.call(test, cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main())
