"""proxfold against its peers, on the same arrays, weights and thread count.

    pip install -r benches/peers/requirements.txt
    python benches/peers/run.py [--binary PATH] [--rounds R] [CASE ...]

Each round runs proxfold and then each peer; a ratio is the median over rounds of peer / proxfold.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

# These must be set before NumPy and PyTorch load. A forced OpenBLAS kernel would slow the floor.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", NUMBA_NUM_THREADS="1")
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)

from cases import CASES  # noqa: E402
from harness import Bench  # noqa: E402

WITHOUT_AVX512 = {
    "PROXFOLD_SIMD": "avx2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}, avx2")
    parser.add_argument("--binary", type=Path, default=Path(__file__).parents[2] / "target/release/proxfold")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--matrix", type=Path, help="the matrix of the real 250x500 benchmark [default: a random one]")
    parser.add_argument("--earlier", type=Path, help="an earlier build of proxfold, for the case `earlier`")
    options = parser.parse_args()
    for name in options.cases or [*CASES, "avx2"]:
        if name == "avx2":
            # The libraries read these variables once, so it takes a new process.
            print("without AVX-512:", flush=True)
            again = [sys.executable, __file__, "reference", f"--binary={options.binary}", f"--rounds={options.rounds}"]
            # PyTorch would reuse kernels that it compiled for AVX-512, and get wrong results.
            with tempfile.TemporaryDirectory() as cache:
                subprocess.run(again, env=os.environ | WITHOUT_AVX512 | {"TORCHINDUCTOR_CACHE_DIR": cache}, check=True)
        elif name in CASES:
            with tempfile.TemporaryDirectory() as folder:
                earlier = options.earlier and options.earlier.resolve()
                CASES[name](Bench(options.binary.resolve(), Path(folder), options.rounds, options.matrix, earlier))
        else:
            parser.error(f"unknown case {name}")


if __name__ == "__main__":
    main()
