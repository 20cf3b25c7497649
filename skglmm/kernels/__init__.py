"""The hot loops, in C where that could be compiled. Each has a NumPy twin that specifies it.

The twins of `blocks` stand beside their callers there. Those of `rows` are the engine's own code,
which also serves every other family.
"""

import importlib
import os
from typing import Any

# None without the compiled module, or under SKGLMM_KERNELS=numpy.
loops: Any = None
if os.environ.get("SKGLMM_KERNELS") != "numpy":
    try:
        loops = importlib.import_module(f"{__name__}.compiled")
    except ImportError:
        loops = None
