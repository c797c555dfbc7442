"""Run the tutorials, each in an empty folder. With --keep, store their outputs for the docs."""

import argparse
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbclient
import nbformat

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))


def run(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, record_timing=False)
    for cell in notebook.cells:
        if cell.cell_type == "code":  # TensorFlow's logging and any warnings name this machine.
            cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr"]
    notebook.metadata.language_info = {"name": "python"}
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=NOTEBOOKS)
    parser.add_argument("--keep", action="store_true")
    arguments = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)  # Pictures must go to the notebook.
    with ProcessPoolExecutor(2) as pool:
        for path, notebook in zip(
            arguments.notebooks, pool.map(run, arguments.notebooks), strict=True
        ):
            print(path.name, flush=True)
            if arguments.keep:
                nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
