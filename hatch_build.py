"""Compiles the fused kernel when the package is built or installed. Without it, all still runs."""

import runpy
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging import tags


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        builder = runpy.run_path(str(Path(self.root, "torchpr", "kernels", "build.py")))
        failure = builder["build"]()
        build_data["artifacts"].append("/torchpr/kernels/built/*")
        if failure:
            self.app.display_warning(f"torchpr will run without its fused kernel: {failure}")
        elif version != "editable":  # it links against no Python, so only the platform matters
            build_data.update(pure_python=False, tag=f"py3-none-{platform_tag()}")


def platform_tag() -> str:
    """The narrowest tag that pip accepts here, with no promise about other Linux systems.

    `sysconfig.get_platform()` will not do on macOS: pip rejects its minor version, and it can name
    two architectures, of which only one is compiled.
    """
    return next(t for t in tags.platform_tags() if not t.startswith(("manylinux", "musllinux")))
