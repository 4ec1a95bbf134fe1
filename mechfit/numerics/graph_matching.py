"""The structure of a system of equations: which equation determines which unknown, and in what order.

Equations and unknowns are the two sides of a bipartite graph, with an edge wherever an unknown occurs in an equation. A
maximum matching, found by augmenting paths (Berge, Kuhn), assigns an unknown to each equation. The strongly connected
components of the dependencies that remain (Tarjan), in topological order (Kahn), are the diagonal blocks of the
system's block lower-triangular form.
"""

from collections.abc import Hashable, Iterable, Mapping
from graphlib import TopologicalSorter
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

Left = TypeVar("Left", bound=Hashable)
Right = TypeVar("Right", bound=Hashable)


def match(neighbours: Mapping[Left, Iterable[Right]]) -> dict[Left, Right]:
    """A maximum matching of a bipartite graph, given the neighbours of each vertex on the left.

    The keys are matched in order, each by a breadth-first search for an augmenting path. So a key is left out only if
    it would displace an earlier one, a priority that SciPy's matching does not promise.
    """
    right_of: dict[Left, Right] = {}
    left_of: dict[Right, Left] = {}
    for key in neighbours:
        reached_from: dict[Right, Left] = {}
        queue = [key]
        path_end = None
        for left in queue:
            unvisited = [right for right in neighbours[left] if right not in reached_from]
            reached_from.update(dict.fromkeys(unvisited, left))
            path_end = next((right for right in unvisited if right not in left_of), None)
            if path_end is not None:
                break
            queue += [left_of[right] for right in unvisited]
        while path_end is not None:  # swap the matched and unmatched edges along the path
            left = reached_from[path_end]
            displaced = right_of.get(left)
            left_of[path_end] = left
            right_of[left] = path_end
            path_end = displaced
    return right_of


def incidence(rows: list[list[int]], n_columns: int) -> sparse.coo_matrix:
    """The incidence matrix, with a 1 in each of the columns that `rows[i]` lists for row i."""
    i = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
    j = np.array([column for row in rows for column in row], int)
    return sparse.coo_matrix((np.ones(len(j)), (i, j)), shape=(len(rows), n_columns))


def solving_order(needs: list[list[int]]) -> list[list[int]]:
    """The groups of items that need each other, each group after all those that it needs.

    `needs[i]` lists the items that item i depends on. The items of a group are in increasing order.
    """
    if all(other == item for item, others in enumerate(needs) for other in others):
        return [[item] for item in range(len(needs))]
    count, found = csgraph.connected_components(incidence(needs, len(needs)), connection="strong")
    labels: list[int] = found.tolist()
    groups: list[list[int]] = [[] for _ in range(count)]
    edges: set[tuple[int, int]] = set()
    for item, label in enumerate(labels):
        groups[label].append(item)
        edges.update((needed, label) for other in needs[item] if (needed := labels[other]) != label)
    # Ties are broken in the order of insertion, and the order of elimination affects rounding.
    condensation = TopologicalSorter[int](dict.fromkeys(range(count), ()))
    for needed, label in sorted(edges):
        condensation.add(label, needed)
    return [groups[label] for label in condensation.static_order()]
