"""Compiles the fused kernel when the package is built or installed. Without it, all still runs."""

import runpy
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        builder = runpy.run_path(str(Path(self.root, "torchpr", "kernels", "build.py")))
        failure = builder["build"]()
        build_data["artifacts"].append("/torchpr/kernels/built/*")
        if failure:
            self.app.display_warning(f"torchpr will run without its fused kernel: {failure}")
        elif version != "editable":  # it links against no Python, so only the platform matters
            system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{system}")
