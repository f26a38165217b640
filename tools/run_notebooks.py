"""Run the tutorials, and fail on an error, one of our warnings or a path of this machine.

A cell tagged "raises-exception" must raise an InputError, and one tagged "shows-warning" must give
an InputWarning. Their messages are kept, without the traceback or the place in the source.
"""

import argparse
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "docs" / "tutorials"
OUR_WARNING = re.compile(r"\b(?:Input|Convergence)Warning: .*")
MACHINE_PATHS = (str(ROOT), sys.prefix, tempfile.gettempdir())


def run(path: Path, save: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": str(FOLDER)}}
    NotebookClient(notebook, timeout=1800, record_timing=False, resources=resources).execute()
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        try:
            cell.outputs = _outputs_to_keep(cell)
        except ValueError as fault:
            raise SystemExit(f"{path.name}, cell {cell.execution_count}: {fault}") from None
    if save:
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)


def _outputs_to_keep(cell: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    tags = cell.metadata.get("tags", [])
    # Progress bars and other libraries' messages depend on the machine.
    outputs = [o for o in cell.outputs if o.get("name") != "stderr" and not _is_bar(o)]

    stderr = "".join(o.text for o in cell.outputs if o.get("name") == "stderr")
    warnings = "".join(f"{message}\n" for message in OUR_WARNING.findall(stderr))
    if "ConvergenceWarning" in warnings or (warnings and "shows-warning" not in tags):
        raise ValueError(f"it warns:\n{warnings}")
    if "shows-warning" in tags:
        if not warnings:
            raise ValueError("it should give an InputWarning, and does not.")
        outputs.insert(0, nbformat.v4.new_output("stream", name="stderr", text=warnings))

    if "raises-exception" in tags:
        errors = [o for o in outputs if o.output_type == "error"]
        if [o.ename for o in errors] != ["InputError"]:
            raise ValueError("it should raise an InputError, and does not.")
        errors[0].traceback = [f"InputError: {errors[0].evalue}"]

    for text in map(_text, outputs):
        if any(re.search(rf"(?<![\w.]){re.escape(p)}\b", text) for p in MACHINE_PATHS):
            raise ValueError(f"it prints a path of this machine:\n{text}")
    return outputs


def _text(output: nbformat.NotebookNode) -> str:
    shown = [value for kind, value in output.get("data", {}).items() if kind.startswith("text/")]
    return "\n".join([output.get("text", ""), output.get("evalue", ""), *shown])


def _is_bar(output: nbformat.NotebookNode) -> bool:
    data = output.get("data", {})
    return (
        output.output_type == "display_data"
        and "image/png" not in data
        and "<table" not in data.get("text/html", "")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", action="store_true", help="store the outputs in the notebooks")
    parser.add_argument("names", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    arguments = parser.parse_args()
    for path in arguments.names:
        print(path.name, flush=True)
        run(path, arguments.save)


if __name__ == "__main__":
    main()
