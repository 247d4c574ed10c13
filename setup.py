"""Builds the compiled sweeps. Where that fails, the package installs without them."""

import sys
from glob import glob

from setuptools import Extension, setup

FOLDER = "qttcompile/backend/native"
# C's own complex product is a library call that looks for NaN, so Cython's plain one is used.
FLAGS = "-O3 -g0 -Wno-unused-function -ffp-contract=fast -fno-math-errno -DCYTHON_CCOMPLEX=0"

setup(
    ext_modules=[
        Extension(
            "qttcompile.backend.native.sweeps",
            [f"{FOLDER}/sweeps.pyx"],
            depends=sorted(glob(f"{FOLDER}/*.pxi") + glob(f"{FOLDER}/*.h")),
            include_dirs=[FOLDER],
            extra_compile_args=[] if sys.platform == "win32" else FLAGS.split(),
            optional=True,
        )
    ]
)
