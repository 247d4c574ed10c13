"""Builds the compiled sweeps. Where that fails, the package installs without them."""

import sys
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

FOLDER = "qttcompile/backend/native"
# C's own complex product is a library call that looks for NaN, so Cython's plain one is used.
FLAGS = "-O3 -g0 -Wno-unused-function -ffp-contract=fast -fno-math-errno -DCYTHON_CCOMPLEX=0"


class BuildIfPossible(build_ext):
    """`optional` forgives only the C compiler, but Cython fails too, as on SciPy's 64-bit BLAS."""

    def build_extension(self, ext):
        try:
            super().build_extension(ext)
        except Exception as error:
            raise CompileError(f"{type(error).__name__}: {error}") from error


setup(
    cmdclass={"build_ext": BuildIfPossible},
    ext_modules=[
        Extension(
            "qttcompile.backend.native.sweeps",
            [f"{FOLDER}/sweeps.pyx"],
            depends=sorted(glob(f"{FOLDER}/*.pxi") + glob(f"{FOLDER}/*.h")),
            include_dirs=[FOLDER],
            extra_compile_args=[] if sys.platform == "win32" else FLAGS.split(),
            optional=True,
        )
    ],
)
