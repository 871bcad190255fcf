"""Compiling the kernel: at install time, or with `python torchpr/kernels/build.py` after an edit.

The installer runs this file on its own, so it imports only the standard library.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

HERE = Path(__file__).parent
BUILT = HERE / "built"
FAILURE = "failure.txt"  # why the last build failed, for `torchpr info`

_FLAGS = ["-std=gnu11", "-O2", "-fPIC", "-shared", "-fno-math-errno", "-ffp-contract=fast"]
VARIANTS = {  # from the narrowest vectors to the widest
    "baseline": [],
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx512f", "-mavx512dq", "-mfma"],
}


def library(variant: str, folder: Path = BUILT) -> Path:
    """Where a build is kept. Its name holds a hash of the source, so a stale one is never found."""
    source = b"".join(path.read_bytes() for path in sorted((HERE / "c").glob("*.[ch]")))
    return folder / f"{variant}-{hashlib.sha256(source).hexdigest()[:12]}.so"


def build(folder: Path = BUILT) -> str | None:
    """Compile the variants that this kind of processor lacks. Return None, or why that failed."""
    folder.mkdir(exist_ok=True)
    intel = platform.machine().lower() in ("x86_64", "amd64")
    targets = {name: library(name, folder) for name in VARIANTS if intel or name == "baseline"}
    for old in {*folder.glob("*.so"), folder / FAILURE} - set(targets.values()):
        old.unlink(missing_ok=True)
    for name, target in targets.items():
        if not target.exists() and (failure := compile_to(target, VARIANTS[name])):
            (folder / FAILURE).write_text(failure, encoding="utf-8")
            return failure
    return None


def compile_to(target: Path, flags: Sequence[str]) -> str | None:
    """Make one build, with $CC or the first compiler found. Return None, or why that failed."""
    found = next(filter(shutil.which, ("cc", "gcc", "clang")), "")
    compiler = shlex.split(os.environ.get("CC") or found)
    if not compiler:
        return "no C compiler was found"
    with tempfile.TemporaryDirectory(dir=target.parent) as temporary:
        output = Path(temporary, target.name)
        command = [
            *compiler,
            *_FLAGS,
            *flags,
            str(HERE / "c" / "sweep.c"),
            "-o",
            str(output),
            "-lm",
        ]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True, errors="replace")
            output.replace(target)
        except subprocess.CalledProcessError as error:
            return f"{compiler[0]} failed: {error.stderr.strip()[-500:]}"
        except OSError as error:
            return f"{compiler[0]} could not be run: {error.strerror}"
    return None


if __name__ == "__main__":
    sys.exit(build())
