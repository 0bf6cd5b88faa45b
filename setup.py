"""The compiled extensions; all else is in pyproject.toml.

QBDCORE_CHECKED=1 builds them with bounds checks.
"""

import multiprocessing
import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("QBDCORE_CHECKED") == "1"
UNIX_FLAGS = ["-O1", "-g1"] if CHECKED else ["-O3", "-g0"]
FLAGS = ["/O2", "/std:c11"] if sys.platform == "win32" else UNIX_FLAGS


def files(pattern: str) -> list[str]:
    return sorted(path.as_posix() for path in Path().glob(pattern))


def extension(source: str) -> Extension:
    name = Path(source).stem
    # The others reach the C code through `dense`, so there is one table of loops and one pool.
    c_sources = files("csrc/*.c") if name == "dense" else []
    return Extension(
        f"qbdcore._kernels.{name}",
        [source, *c_sources],
        include_dirs=["csrc"],
        depends=files("csrc/*.h"),
        extra_compile_args=FLAGS,
        libraries=[] if sys.platform == "win32" else ["m", "pthread"],
    )


setup(
    ext_modules=cythonize(
        [extension(source) for source in files("src/qbdcore/_kernels/*.pyx")],
        build_dir="build/checked" if CHECKED else "build/cython",
        include_path=["src"],
        # A worker that is not forked would run this file again.
        nthreads=os.cpu_count() if multiprocessing.get_start_method() == "fork" else 0,
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
