"""The oldest and the newest supported Python in PATH or PYENV_ROOT. Run it to print them."""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path


@functools.cache
def at_hand():
    folders = [*map(Path, os.get_exec_path())]
    if pyenv := os.environ.get("PYENV_ROOT"):
        folders += Path(pyenv).glob("versions/*/bin")
    named = (path for folder in folders for path in folder.glob("python3.*"))
    found = {sys.version_info[1]: sys.executable}
    for path in named:
        match = re.fullmatch(r"python3\.(1[1-9])", path.name)
        if (
            match
            and subprocess.run([path, "-c", "import ensurepip"], capture_output=True).returncode
            == 0
        ):
            found.setdefault(int(match[1]), str(path))
    return {found[minor]: f"3.{minor}" for minor in (min(found), max(found))}


if __name__ == "__main__":
    print(*at_hand())
