"""A queue for each stream. Work runs only when the host waits for it, or for what follows it."""

import collections
import threading

LEGACY = 1  # the default stream. It waits for all blocking streams, and they wait for it


class Streams:
    """A mark is a stream and the count of what has been queued on it."""

    def __init__(self):
        self.queues = collections.defaultdict(collections.deque)
        self.n_done, self.non_blocking, self.lock = collections.Counter(), set(), threading.RLock()

    def mark(self, stream):
        return stream, self.n_done[stream] + len(self.queues[stream])

    def add(self, stream, work=None, after=()):
        """Returns its mark."""
        with self.lock:
            stream = stream or LEGACY
            others = set(self.queues) - self.non_blocking if stream == LEGACY else {LEGACY}
            implied = [] if stream in self.non_blocking else list(map(self.mark, others))
            self.queues[stream].append((work, [*after, *implied]))
            return self.mark(stream)

    def run_to(self, stream, count):
        """Says whether there was any work."""
        has_run = False
        with self.lock:
            while self.n_done[stream] < count:
                work, after = self.queues[stream][0]
                for mark in after:
                    has_run |= self.run_to(*mark)
                self.queues[stream].popleft()
                self.n_done[stream] += 1
                if work:
                    has_run = True
                    work()
        return has_run

    def run_all(self):
        with self.lock:
            return any([self.run_to(*self.mark(stream)) for stream in list(self.queues)])  # noqa: C419
