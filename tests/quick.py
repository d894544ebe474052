"""Importing this before JAX more than halves the time to compile, which is most of the tests' time.

Compiled code then runs slower. Set XLA_FLAGS, even to nothing, to keep XLA's optimizations.
"""

import gc
import os

import jaxlib.version

FLAGS = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
    " --xla_cpu_parallel_codegen_split_count=1 --xla_gpu_enable_triton_gemm=false"
    " --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops,"
    "while-loop-constant-sinking,simplify-conditional"
)
if jaxlib.version.__version_info__[:2] == (0, 10):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Tracing makes millions of objects that live on, and each collection walks them.
gc.set_threshold(200_000, 50, 1000)
