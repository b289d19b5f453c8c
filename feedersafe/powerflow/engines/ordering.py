"""The variables of the fast engine, the order of their elimination, and the factor's pattern.

Two things keep an iteration small. A meter between two nodes a and b gets the variables
Va − Vb and Vb, of which its load touches only the first. Then every variable that no load
touches is eliminated first wherever that leaves the rest no denser: a Kron reduction.
"""

import heapq
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import Complexes, Ints
from feedersafe.powerflow.engines.matrices import Matrices

# Removing a node midway along a three-phase line adds one more link than it takes away.
_LINKS_WORTH_A_VARIABLE = 1


@dataclass(frozen=True)
class Ordering:
    """Variable number `len(source)` is ground, and stands for nodes cut off from the source."""

    #: A node's voltage is the sum of its two variables.
    node_variables: Ints
    #: A port's voltage is the difference of these.
    plus: Ints
    minus: Ints
    source: Complexes
    #: One number: the first variable that takes part in the iteration.
    active: Ints
    #: The entries of L, column by column: the variable below the diagonal, and the column.
    column_start: Ints
    below: Ints
    column: Ints
    #: Each adds one entry of `Matrices` to one slot of the factor.
    stamp_slot: Ints
    stamp_entry: Ints
    #: The slots that the factorisation updates, in the order that it does so.
    update_slot: Ints


def order(matrices: Matrices) -> Ordering:
    """Until they are numbered, variables go by their node, and 0 is ground."""
    entry_row = np.repeat(matrices.row_node, np.diff(matrices.row_start))
    live = _connected(_links(entry_row, matrices.entry_node), np.flatnonzero(matrices.injection))
    alive = np.zeros(len(matrices.injection), np.int64)
    alive[live] = live
    ports = alive[matrices.port_nodes]
    variables = np.column_stack([alive, _partners(ports, len(alive))])
    ports[variables[ports[:, 0], 1] > 0, 1] = 0

    # Tᵀ Y T, where T takes variables to nodes: an entry lands in up to four places.
    rows = variables[entry_row][:, [0, 0, 1, 1]].ravel()
    columns = variables[matrices.entry_node][:, [0, 1, 0, 1]].ravel()
    sequence, neighbours, active = _eliminate(_links(rows, columns), set(ports.ravel().tolist()))
    size = len(sequence)
    number = np.full(len(alive), size)
    number[sequence] = np.arange(size)

    counts = np.array([len(neighbours[variable]) for variable in sequence], np.int64)
    column = np.repeat(np.arange(size), counts)
    below = number[[other for variable in sequence for other in neighbours[variable]]]
    below = below[np.lexsort((below, column))]
    column_start = np.concatenate([[0], np.cumsum(counts)])

    def slots(row: Ints, of_column: Ints) -> Ints:
        found = np.searchsorted(column * size + below, of_column * size + row)
        return np.where(row == of_column, row, size + found)

    rows, columns = number[rows], number[columns]
    stamps = np.flatnonzero((rows < size) & (columns <= rows))
    source = np.zeros(size + 1, np.complex128)
    np.add.at(source, number[variables], matrices.injection[:, None])
    a, b = _pairs(column_start[column])
    return Ordering(
        node_variables=number[variables],
        plus=number[ports[:, 0]],
        minus=number[ports[:, 1]],
        source=source[:size],
        active=np.array(active),
        column_start=column_start,
        below=below,
        column=column,
        stamp_slot=slots(rows[stamps], columns[stamps]),
        stamp_entry=stamps // 4,
        update_slot=slots(below[a], below[b]),
    )


def _links(rows: Ints, columns: Ints) -> dict[int, set[int]]:
    links: dict[int, set[int]] = defaultdict(set)
    real = (rows > 0) & (columns > 0)
    for row, column in zip(rows[real].tolist(), columns[real].tolist(), strict=True):
        links[row].add(column)
        links[column].add(row)
    for variable, others in links.items():
        others.discard(variable)
    return links


def _connected(links: dict[int, set[int]], roots: Ints) -> list[int]:
    found = [root for root in roots.tolist() if root]
    seen = set(found)
    for node in found:
        new = links[node] - seen
        seen |= new
        found += new
    return found


def _partners(ports: Ints, nodes: int) -> Ints:
    """Per node a: the node b, if all loads on either lie between a and b. Otherwise 0."""
    uses = defaultdict(set)
    for a, b in ports.tolist():
        uses[a].add((a, b))
        uses[b].add((a, b))
    partners = np.zeros(nodes, np.int64)
    for a, b in ports.tolist():
        if a and b and a != b and len(uses[a] | uses[b]) == 1:
            partners[a] = b
    return partners


def _eliminate(
    links: dict[int, set[int]], loaded: set[int]
) -> tuple[list[int], dict[int, set[int]], int]:
    """The sequence, each variable's neighbours when it goes, and how many precede the loads."""
    gone: dict[int, set[int]] = {}
    depth: dict[int, int] = defaultdict(int)

    def remove(variable: int) -> None:
        gone[variable] = others = links.pop(variable)
        for other in others:
            links[other] |= others
            links[other] -= {other, variable}
            depth[other] = max(depth[other], depth[variable] + 1)

    def cheap(variable: int) -> bool:
        others = links[variable]
        added = sum(len(others - links[other]) - 1 for other in others) // 2
        return added - len(others) <= _LINKS_WORTH_A_VARIABLE

    def remove_fewest_links_first(only_idle: bool) -> None:
        # Ties go to the shallowest, so that long lines halve instead of forming one chain.
        heap = sorted((len(others), depth[v], v) for v, others in links.items())
        while heap:
            count, deep, variable = heapq.heappop(heap)
            if variable not in links or (count, deep) != (len(links[variable]), depth[variable]):
                continue
            if only_idle and (variable in loaded or not cheap(variable)):
                continue
            remove(variable)
            for other in gone[variable]:
                heapq.heappush(heap, (len(links[other]), depth[other], other))

    remove_fewest_links_first(only_idle=True)
    idle = set(gone)
    remove_fewest_links_first(only_idle=False)
    # Variables of one depth do not wait for each other, so the processor overlaps their work.
    sequence = sorted(gone, key=lambda v: (v not in idle, depth[v], len(gone[v]), v))
    return sequence, gone, len(idle)


def _pairs(first_in_column: Ints) -> tuple[Ints, Ints]:
    """Each entry a of L, with every entry b of its column up to a."""
    counts = np.arange(len(first_in_column)) - first_in_column + 1
    a = np.repeat(np.arange(len(counts)), counts)
    return a, first_in_column[a] + np.arange(len(a)) - (np.cumsum(counts) - counts)[a]
