"""Sends a pass to the chunks of a Dask array, and adds up their answers in a tree."""

import sys
from typing import Any

import dask

from fastgamp.operators.distributed import tasks as chunk_tasks
from fastgamp.operators.distributed.tasks import Answers, Parcel, Place

_FAN_IN = 8


def placed(chunks: dict[Place, Any], is_sparse: bool) -> "Local":
    """On the distributed client, if that is Dask's current scheduler."""
    scheduler = dask.base.get_scheduler() if "distributed" in sys.modules else None
    client = getattr(scheduler, "__self__", None)
    return OnCluster(client, chunks, is_sparse) if hasattr(client, "who_has") else Local(chunks)


class Local:
    """Dask's own schedulers make each chunk anew in each pass, unless the array is persisted."""

    def __init__(self, chunks: dict[Place, Any]) -> None:
        self.chunks = chunks

    def run(self, method: str, by_panel: dict[int, Any], by_band: dict[int, Any]) -> Answers:
        """Run on each chunk whose panel and band both have arguments."""
        groups = self._grouped([p for p in self.chunks if p[0] in by_band and p[1] in by_panel])
        shared = self._shared(Parcel(by_panel), len(groups))
        calls = [
            (method, places, [self.chunks[place] for place in places], shared, own)
            for places in groups
            for own in [Parcel({band: by_band[band] for band, _ in places})]
        ]
        tasks = self._submit(chunk_tasks.run, calls)
        while len(tasks) > _FAN_IN:
            branches = [tasks[k : k + _FAN_IN] for k in range(0, len(tasks), _FAN_IN)]
            tasks = self._submit(_merge, [(branch,) for branch in branches])
        return chunk_tasks.merged(*self._gather(tasks))

    def _grouped(self, places: list[Place]) -> list[list[Place]]:
        return [[place] for place in places]

    def _shared(self, parcel: Parcel, count: int) -> Any:
        return parcel

    def _submit(self, function: Any, calls: list[Any]) -> list[Any]:
        return [dask.delayed(function, pure=False)(*arguments) for arguments in calls]

    def _gather(self, tasks: list[Any]) -> Any:
        return dask.compute(*tasks)


class OnCluster(Local):
    """The chunks are kept on the workers. If one dies, Dask makes its chunks again.

    A task costs milliseconds, so there is one for each thread rather than for each chunk.
    """

    def __init__(self, client: Any, chunks: dict[Place, Any], is_sparse: bool) -> None:
        from distributed import futures_of, wait

        stored = list(chunks.values())
        if is_sparse:
            # Validating a sparse chunk costs as much as a pass, so it is done once.
            stored = super()._submit(chunk_tasks.operator_of, [(chunk,) for chunk in stored])
        futures = [futures_of(chunk)[0] for chunk in client.persist(stored)]
        wait(futures)
        super().__init__(dict(zip(chunks, futures, strict=True)))
        self.client, self._threads = client, client.nthreads()

    def _grouped(self, places: list[Place]) -> list[list[Place]]:
        holders = self.client.who_has([self.chunks[place] for place in places])
        by_worker: dict[Any, list[Place]] = {}
        for place in places:
            worker = min(holders.get(self.chunks[place].key, ()), default=place)
            by_worker.setdefault(worker, []).append(place)
        if any(isinstance(worker, str) and worker not in self._threads for worker in by_worker):
            self._threads = self.client.nthreads()
        return [
            own[thread :: self._threads.get(worker, 1)]
            for worker, own in by_worker.items()
            for thread in range(min(len(own), self._threads.get(worker, 1)))
        ]

    def _shared(self, parcel: Parcel, count: int) -> Any:
        """Many tasks get x from one another's workers, rather than each from here."""
        return parcel if count <= _FAN_IN else self._submit(Parcel, [(parcel.contents,)])[0]

    def _submit(self, function: Any, calls: list[Any]) -> list[Any]:
        return self.client.map(function, *map(list, zip(*calls, strict=True)), pure=False)

    def _gather(self, tasks: list[Any]) -> Any:
        return self.client.gather(tasks)


def _merge(branch: list[Answers]) -> Answers:
    return chunk_tasks.merged(*branch)
