"""Runs the notebook beside it in a fresh kernel, in a temporary folder.

    pip install '.[torch,pandas]' ipykernel nbclient && python python/notebook/execute.py

`--out FILE` keeps the notebook with its outputs.
"""

import argparse
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, help="where to write the notebook with its outputs")
    out = parser.parse_args().out
    notebook = nbformat.read(Path(__file__).with_name("new_method.ipynb"), as_version=4)  # type: ignore[no-untyped-call]
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    if not any("<table>" in data.get("text/html", "") and "<img" in data["text/html"] for data in shown):
        raise SystemExit("the notebook ran, but showed no table with its figure")
    if out:
        nbformat.write(notebook, out)  # type: ignore[no-untyped-call]


if __name__ == "__main__":
    main()
