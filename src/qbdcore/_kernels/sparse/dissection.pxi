"""Orders of elimination for an undirected graph, from its breadth-first levels.

Each level of a search separates those before it from those after. Nested dissection takes a small
level near the middle, numbers it last, and does the same on both sides, as George and Liu do.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memcpy

from qbdcore._kernels.dense cimport check_signals


cdef enum:
    LEAF_SIZE = 16  # a part this small is eliminated as one dense block


cdef class Graph:
    """A pattern in compressed rows, which must be symmetric to be dissected."""

    cdef const int[::1] starts, neighbours
    cdef int[::1] order, queue, level_starts
    # A search takes the nodes that bear one mark, and gives them another.
    cdef long long[::1] marks
    cdef long long last_mark
    cdef unsigned char[::1] begins_front
    cdef int[:, ::1] pending
    cdef Py_ssize_t size, levels, pending_count, separator

    def __init__(self, starts, neighbours):
        self.starts, self.neighbours, self.size = starts, neighbours, len(starts) - 1
        self.queue, self.level_starts = np.empty((2, self.size + 1), np.intc)
        self.marks = np.zeros(self.size, np.longlong)

    cdef long long marked(self, const int *nodes, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t i
        self.last_mark += 1
        for i in range(count):
            self.marks[nodes[i]] = self.last_mark
        return self.last_mark

    cdef int search(self, int root, long long mark, int *found) noexcept nogil:
        """Fill `found` and `level_starts`, and return how many nodes there are."""
        cdef const int *starts = &self.starts[0]
        cdef long long *marks = &self.marks[0]
        cdef long long new_mark = self.last_mark + 1
        cdef int entry, node, visited = 0, count = 1, level_end
        found[0], marks[root], self.last_mark, self.levels = root, new_mark, new_mark, 0
        while visited < count:
            self.level_starts[self.levels], level_end = visited, count
            self.levels += 1
            while visited < level_end:
                for entry in range(starts[found[visited]], starts[found[visited] + 1]):
                    node = self.neighbours[entry]
                    if marks[node] == mark:
                        marks[node], found[count] = new_mark, node
                        count += 1
                visited += 1
        self.level_starts[self.levels] = count
        return count

    def reached_from(self, int root):
        """The nodes that a breadth-first search finds, in that order."""
        self.marks[:] = self.last_mark
        return np.array(self.queue[:self.search(root, self.last_mark, &self.queue[0])], np.intp)

    def level_structure(self):
        """A connected graph's nodes by their distance from a far one, and the levels' edges."""
        cdef int *found = &self.queue[0]
        self.marks[:] = self.last_mark
        cdef int count = self.search(0, self.last_mark, found)
        self.search(found[count - 1], self.last_mark, found)
        edges = np.array(self.level_starts[:self.levels + 1], np.intp)
        return np.array(self.queue[:count], np.intp), edges

    def dissection(self, order, Py_ssize_t hubs, double widest):
        """Reorder all but the last `hubs` nodes; return the order and the edges of its fronts.

        None as soon as a separator has more than `widest` nodes.
        """
        self.order = np.array(order, np.intc)
        self.begins_front = np.zeros(self.size + 1, np.uint8)
        self.pending = np.empty((self.size // LEAF_SIZE + 1, 2), np.intc)
        self.begins_front[self.size] = self.begins_front[self.size - hubs] = True
        with nogil:
            self.postpone(0, self.size - hubs)
            while self.pending_count and self.separator <= widest:
                self.pending_count -= 1
                self.split(self.pending[self.pending_count, 0], self.pending[self.pending_count, 1])
                check_signals()
        if self.separator > widest:
            return None
        return np.array(self.order, np.intp), np.flatnonzero(self.begins_front)

    cdef void postpone(self, int first, int stop) noexcept nogil:
        self.begins_front[first] = True
        if stop - first > LEAF_SIZE:
            self.pending[self.pending_count, 0], self.pending[self.pending_count, 1] = first, stop
            self.pending_count += 1

    cdef void split(self, int first, int stop) noexcept nogil:
        cdef int *nodes = &self.order[first]
        cdef int *found = &self.queue[0]
        cdef int i, size = stop - first, level, before, cut
        cdef long long mark = self.marked(nodes, size)
        cdef int count = self.search(nodes[0], mark, found)
        if count < size:
            self.split_components(first, stop, mark, count)
            return
        self.search(found[count - 1], self.last_mark, found)
        if self.levels < 3:
            return
        level = self.best_level(size)
        cdef int level_start = self.level_starts[level], level_stop = self.level_starts[level + 1]
        mark = self.marked(found + level_stop, self.level_starts[level + 2] - level_stop)
        memcpy(nodes, found, level_start * sizeof(int))
        before, cut = level_start, size
        # A node of the level that does not touch the next one separates nothing.
        for i in range(level_start, level_stop):
            if self.touches(found[i], mark):
                cut -= 1
                nodes[cut] = found[i]
            else:
                nodes[before] = found[i]
                before += 1
        memcpy(nodes + before, found + level_stop, (size - level_stop) * sizeof(int))
        self.begins_front[first + cut], self.separator = True, size - cut
        self.postpone(first, first + before)
        self.postpone(first + before, first + cut)

    cdef int best_level(self, int size) noexcept nogil:
        """The least nodes for each pair that they separate."""
        cdef int level, best = 1
        cdef double before, after, cost, least = INFINITY
        for level in range(1, self.levels - 1):
            before, after = self.level_starts[level], size - self.level_starts[level + 1]
            cost = (size - before - after) / (before * after)
            if cost < least:
                best, least = level, cost
        return best

    cdef bint touches(self, int node, long long mark) noexcept nogil:
        cdef int entry
        for entry in range(self.starts[node], self.starts[node + 1]):
            if self.marks[self.neighbours[entry]] == mark:
                return True
        return False

    cdef void split_components(self, int first, int stop, long long mark, int count) noexcept nogil:
        """The first `count` nodes in the queue are one component. Small ones share a front."""
        cdef int i, grown, group = 0
        for i in range(first, stop):
            if self.marks[self.order[i]] == mark:
                grown = count + self.search(self.order[i], mark, &self.queue[count])
                if grown - group > LEAF_SIZE:
                    self.postpone(first + group, first + count)
                    group = count
                count = grown
        self.postpone(first + group, stop)
        memcpy(&self.order[first], &self.queue[0], count * sizeof(int))
