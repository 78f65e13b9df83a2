"""Compile the native solver's kernel during an install. Without a C compiler the install goes on, and NumPy is used."""

import runpy
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_KERNEL = "sdpflow/conic/native/kernel"


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        build = runpy.run_path(str(Path(self.root, _KERNEL, "build.py")))
        self._scratch = tempfile.TemporaryDirectory()
        try:
            if version == "editable":
                build["compile_in_place"]()
                return
            library = build["compile_into"](Path(self._scratch.name))
        except OSError as error:
            self.app.display_warning(f"sdpflow's kernel was not compiled, so its solver will be slower: {error}")
            return
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["force_include"][str(library)] = f"{_KERNEL}/{library.name}"
        build_data["pure_python"] = False
        build_data["tag"] = f"py3-none-{platform}"  # the kernel does not depend on Python's version

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
