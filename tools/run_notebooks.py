"""Run the notebooks, and fail on an error or one of our warnings. --save keeps the outputs."""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "docs" / "tutorials"


def run(path: Path, save: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": str(FOLDER)}}
    NotebookClient(notebook, timeout=1800, record_timing=False, resources=resources).execute()
    for cell in notebook.cells:
        if "outputs" not in cell:
            continue
        errors = "".join(o.text for o in cell.outputs if o.get("name") == "stderr")
        if "ConvergenceWarning" in errors or "InputWarning" in errors:
            raise SystemExit(f"{path.name} warns:\n{errors}")
        # Progress bars and other libraries' messages depend on the machine.
        cell.outputs = [o for o in cell.outputs if o.get("name") != "stderr" and not _is_bar(o)]
    if save:
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)


def _is_bar(output: nbformat.NotebookNode) -> bool:
    data = output.get("data", {})
    return (
        output.output_type == "display_data"
        and "image/png" not in data
        and "<table" not in data.get("text/html", "")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", action="store_true")
    parser.add_argument("names", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    arguments = parser.parse_args()
    for path in arguments.names:
        print(path.name, flush=True)
        run(path, arguments.save)


if __name__ == "__main__":
    main()
