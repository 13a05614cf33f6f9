"""Run the lessons with their solutions, two at a time, and write them with their outputs into `docs/notebooks`.

A lesson fails if a cell raises, if a solution does not pass its check, or if a figure has an axis without a label.
"""

import argparse
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

SOURCE, TARGET = Path(__file__).parents[1] / "notebooks", Path(__file__).parent / "notebooks"

_AUDIT = """
def _unlabelled_axes():
    import matplotlib.pyplot as plt

    for number in plt.get_fignums():
        for axes in plt.figure(number).axes:
            if axes.axison and axes.get_visible() and axes.get_label() != "<colorbar>":
                for axis, shared in ((axes.xaxis, axes.get_shared_x_axes()), (axes.yaxis, axes.get_shared_y_axes())):
                    alike = [getattr(other, axis.axis_name + "axis") for other in shared.get_siblings(axes)]
                    in_words = any(text.get_text().isalpha() for each in alike for text in each.get_ticklabels())
                    if not in_words and not any(each.get_label_text() for each in alike):
                        print(f"UNLABELLED: the {axis.axis_name} axis of {axes.get_title() or axes.get_xlabel()!r}")


get_ipython().events.callbacks["post_execute"].insert(0, _unlabelled_axes)
"""


def run(name: str) -> str:
    """Run one lesson and then its solutions in one kernel, and return what was wrong, if anything."""
    lesson, solutions = (nbformat.read(folder / name, 4) for folder in (SOURCE, SOURCE / "solutions"))
    own = [cell for cell in solutions.cells if "lesson" not in cell.metadata.get("tags", ())]
    whole, began = nbformat.v4.new_notebook(metadata=lesson.metadata), time.perf_counter()
    whole.cells = [nbformat.v4.new_code_cell(_AUDIT), *lesson.cells, *own]
    NotebookClient(whole, timeout=600, allow_errors=True, resources={"metadata": {"path": SOURCE}}).execute()
    faults = [f"{o.ename}: {o.evalue}" for c in whole.cells for o in c.get("outputs", ()) if o.output_type == "error"]
    faults += [line for line in _printed(whole.cells) if line.startswith("UNLABELLED")]
    asked = [line.split()[0] for line in _printed(lesson.cells) if line.endswith(" is not answered yet.")]
    answered = [line.split()[0] for line in _printed(own) if line.endswith(" is right.")]
    if not asked or asked != answered:
        faults.append(f"The exercises are {asked}, but the solutions pass {answered}.")
    for notebook, folder in ((lesson, TARGET), (solutions, TARGET / "solutions")):
        for cell in notebook.cells:
            cell.source = cell.source.replace("](../docs/", "](../")
            if "outputs" in cell:
                cell.outputs = [output for output in cell.outputs if not _is_progress(output)]
        folder.mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, folder / name)
    print(f"{name}: {'failed' if faults else 'passed'} in {time.perf_counter() - began:.0f} s", flush=True)
    return "".join(f"{name}: {fault}\n" for fault in faults)


def _printed(cells: list[nbformat.NotebookNode]) -> list[str]:
    outputs = (output for cell in cells for output in cell.get("outputs", ()))
    return "".join(output.text for output in outputs if output.get("name") == "stdout").splitlines()


def _is_progress(output: nbformat.NotebookNode) -> bool:
    return output.get("name") == "stderr" or "application/vnd.jupyter.widget-view+json" in output.get("data", ())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, help="the lessons to run. By default, all.")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    names = sorted(path.name for path in SOURCE.glob("[0-9]*.ipynb"))
    if data := os.environ.get("NEUROPYRO_DATA"):
        os.environ["NEUROPYRO_DATA"] = str(Path(data).expanduser().resolve())  # the kernels start in another folder
    with ProcessPoolExecutor(arguments.jobs) as pool:
        chosen = [name for name in names if not arguments.numbers or int(name[:2]) in arguments.numbers]
        sys.exit("".join(pool.map(run, chosen[::-1])) or 0)  # the last take longest
