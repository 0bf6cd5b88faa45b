"""The compiled extensions; all else is in pyproject.toml.

QBDCORE_CHECKED=1 builds them with bounds checks.
"""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("QBDCORE_CHECKED") == "1"
GENERATED = Path("build/checked" if CHECKED else "build/cython")
# Cython's support for memoryviews, which would otherwise be compiled into every module.
SHARED = "qbdcore._kernels._cython_utilities"
WORKERS = min(os.cpu_count() or 1, 8)


def files(pattern: str) -> list[str]:
    return sorted(path.as_posix() for path in Path().glob(pattern))


def extension(name: str, sources: list[str], level: str) -> Extension:
    unix_flags = ["-O1", "-g1"] if CHECKED else [level, "-g0"]
    return Extension(
        name,
        sources,
        include_dirs=["csrc"],
        depends=files("csrc/*.h"),
        extra_compile_args=["/O2", "/std:c11"] if sys.platform == "win32" else unix_flags,
        libraries=[] if sys.platform == "win32" else ["m", "pthread"],
    )


def kernels(source: str) -> Extension:
    subject = Path(source).stem
    # The others reach the C code through `dense`, so there is one table of loops and one pool.
    c_sources = files("csrc/*.c") if subject == "dense" else []
    return extension(f"qbdcore._kernels.{subject}", [source, *c_sources], "-O3")


def declare_blas_types() -> None:
    """From 1.18, SciPy names the integers of its BLAS, which may then have 64 bits."""
    declarations = Path(find_spec("scipy").origin).with_name("linalg") / "cython_lapack.pxd"
    if "blas_int" in declarations.read_text():
        text = "from scipy.linalg.cython_lapack cimport blas_bint, blas_int\n"
    else:
        text = "ctypedef int blas_int\nctypedef bint blas_bint\n"
    path = GENERATED / "blas_types.pxi"
    if not path.exists() or path.read_text() != text:
        GENERATED.mkdir(parents=True, exist_ok=True)
        path.write_text(text)


class CythonizeAndBuild(build_ext):
    """Translates only when compiling, so that metadata and an sdist cost nothing."""

    def run(self) -> None:
        from Cython.Build import cythonize

        declare_blas_types()
        translated = cythonize(
            self.extensions,
            build_dir=str(GENERATED),
            include_path=["src", str(GENERATED)],
            nthreads=WORKERS,
            shared_utility_qualified_name=SHARED,
            compiler_directives={
                "language_level": 3,
                "boundscheck": CHECKED,
                "initializedcheck": CHECKED,
                "wraparound": False,
                "cdivision": True,
                "auto_pickle": False,
                "binding": False,
            },
        )
        for given, made in zip(self.extensions, translated, strict=True):
            given.sources = made.sources
        self.parallel = WORKERS
        super().run()


# A worker of `cythonize` that is not forked imports this file again.
if __name__ == "__main__":
    setup(
        ext_modules=[
            *map(kernels, files("src/qbdcore/_kernels/*.pyx")),
            extension(SHARED, [], "-O2"),
        ],
        cmdclass={"build_ext": CythonizeAndBuild},
    )
