"""The weighting problem that the fitters and the repair share.

A *class* is the sample rows that count alike towards every category. A *cell* is a zone of the finest level that
has categories to meet. Cells stand in the order of the geographic tree and categories from coarse to fine, so
neighbouring cells share a leading run of their targets. A *slot* holds one target. A *family* is a run of cells
that share any, and is solved as one.
"""

from typing import NamedTuple

from fastpop.arrays import Array, Codes, Floats, Ints
from fastpop.kernels.core.jit import helper


class Problem(NamedTuple):
    starts: Ints  # (classes + 1) each class's run in `categories` and `amounts`
    categories: Codes  # ascending within a class
    amounts: Floats  # what one copy of the class adds to that category
    sizes: Floats  # (cells) the total weight of each cell
    shared: Ints  # (cells + 1) leading categories whose slots are those of the cell before; 0 at both ends
    slots: Codes  # (cells, categories)
    first_slots: Ints  # (cells + 1) slots are numbered in order of the first cell that has them
    targets: Floats  # (slots) NaN where not controlled


@helper
def run_end(shared: Ints, cell: int, category: int) -> int:
    """Return the end of the run of cells, from ``cell`` on, that have one slot for ``category``."""
    cell += 1
    while shared[cell] > category:
        cell += 1
    return cell


@helper
def add_results(problem: Problem, cell: int, weights: Array, results: Array) -> None:
    """Add to each of the cell's slots what these class weights give."""
    slots = problem.slots[cell]
    for c in range(len(weights)):
        if weights[c] != 0:
            for i in range(problem.starts[c], problem.starts[c + 1]):
                results[slots[problem.categories[i]]] += weights[c] * problem.amounts[i]
