"""Builds the kernels. Without a C compiler the install goes on, and their NumPy twins run."""

import sys
from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("skglmm/kernels/c")
# These let loops vectorise without changing what any expression means.
FLAGS = ["-O3", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]

setup(
    ext_modules=[
        Extension(
            "skglmm.kernels.compiled",
            sources=sorted(path.as_posix() for path in SOURCES.glob("*.c")),
            depends=sorted(path.as_posix() for path in SOURCES.glob("*.h")),
            extra_compile_args=["/std:c11", "/utf-8"] if sys.platform == "win32" else FLAGS,
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
