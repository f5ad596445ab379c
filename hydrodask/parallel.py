"""Running tasks: on the user's Dask client if there is one, otherwise on local threads."""

import re
import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache, reduce
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, TypeVar

import cloudpickle
import dask
import dask.threaded
import psutil
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef
from threadpoolctl import ThreadpoolController

from hydrodask.errors import RunError

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")
Watcher = Callable[[str, int, int], None]

# Dask starts to spill at 60% of a worker's limit, and the interpreter needs room below that.
_MEMORY_SHARE = 0.4
# At this share Dask ends a worker, whose libraries take some memory before any task does.
_FATAL_SHARE = 0.95
_INTERPRETER_BYTES = 300e6
_IN_FLIGHT_PER_SLOT = 4
# Results that one task combines. It fixes the order of sums, so no cluster may change it.
_FAN_IN = 4
# Larger shared arguments are a task of their own, so they reach each worker once.
_INLINE_BYTES = 2**20
_SERIAL_SCHEDULERS = ("sync", "synchronous", "single-threaded")

_watchers: ContextVar[tuple[Watcher, ...]] = ContextVar("watchers", default=())
_thread = threading.local()


@contextmanager
def watch_progress(callback: Watcher) -> Iterator[None]:
    """Call `callback(stage, done, total)` as tasks finish."""
    token = _watchers.set((*_watchers.get(), callback))
    try:
        yield
    finally:
        _watchers.reset(token)


def report_progress(stage: str, done: int, total: int) -> None:
    if total and not _inside_task():
        for watcher in _watchers.get():
            watcher(stage, done, total)


def active_client() -> "Client | None":
    """The client that Dask would compute on. Inside a task there is none: work stays there."""
    if "distributed" not in sys.modules or _inside_task():
        return None
    from dask.base import get_scheduler
    from distributed import Client

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def worker_slots() -> int:
    """How many tasks can run at once."""
    if client := active_client():
        return max(1, sum(client.nthreads().values()))
    if _inside_task() or dask.config.get("scheduler", None) in _SERIAL_SCHEDULERS:
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT


def worker_memory() -> int:
    """The bytes that one task should plan to use."""
    return int(_MEMORY_SHARE * _memory_per_slot())


def worker_memory_limit() -> int:
    """The bytes beyond which a task would bring its worker down."""
    return max(worker_memory(), int(_FATAL_SHARE * _memory_per_slot() - _INTERPRETER_BYTES))


@lru_cache(maxsize=1)
def machine_memory() -> int:
    """This machine's memory, or the share of it that a container or a batch job has."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = PurePosixPath(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for name in (f"{folder}/memory.max", f"memory/{folder}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def _memory_per_slot() -> float:
    client = active_client()
    workers = client.scheduler_info(n_workers=-1)["workers"].values() if client else ()
    limits = [w["memory_limit"] / w["nthreads"] for w in workers if w["memory_limit"]]
    return min(limits, default=machine_memory() / CPU_COUNT)


def task_name(stage: str) -> str:
    """A unique key that the dashboard shortens to the stage's words."""
    return "-".join([*re.findall(r"[a-z]+", stage.lower()), uuid.uuid4().hex])


def map_tasks(
    stage: str, function: Callable[..., Result], items: Sequence[Any], *shared: Any
) -> list[Result]:
    """`function(item, *shared)` for each item, in order."""
    if active_client() is None:
        return list(iterate_tasks(stage, function, items, *shared))
    return run_graph(stage, *_packed_graph(stage, function, items, shared))


def iterate_tasks(
    stage: str, function: Callable[..., Result], items: Sequence[Any], *shared: Any
) -> Iterator[Result]:
    """Like `map_tasks`, but only a few results are held at any time."""
    report_progress(stage, 0, len(items))
    client = active_client()
    results = (
        _iterate_remotely(client, stage, function, items, shared)
        if client
        else _iterate_locally(function, items, shared)
    )
    for done, result in enumerate(results, start=1):
        report_progress(stage, done, len(items))
        yield result


def reduce_tasks(
    stage: str,
    function: Callable[..., Result],
    items: Sequence[Any],
    combine: Callable[[Result, Result], Result],
    *shared: Any,
) -> Result:
    """`function(item, *shared)` for each item, joined by `combine(earlier, later)` in a tree.

    The tree depends on the number of items alone, so the result is the same to the last bit on any
    workers. Only the total reaches the client. `combine` must leave its arguments unchanged,
    because a task whose worker died is run again.
    """
    if not len(items):
        raise ValueError(f"{stage}: there is nothing to reduce.")
    client = active_client()
    if client is None or len(items) == 1:
        results = iterate_tasks(stage, function, items, *shared)
        return _fold_tree(results, lambda group: _call(_fold, group, (combine,)))

    from distributed import as_completed

    graph, leaves = _packed_graph(stage, function, items, shared)
    joining, packed = task_name(f"combine {stage}"), cloudpickle.dumps(combine)

    def join(group: list[Any]) -> Any:
        key = (joining, len(graph))
        graph[key] = Task(key, _unpack_and_fold, packed, *map(TaskRef, group))
        return key

    root = _fold_tree(iter(leaves), join)
    report_progress(stage, 0, len(items))
    futures = client.get(graph, [*leaves, root], sync=False)
    with _cluster_failures(client, stage, futures):
        for done, leaf in enumerate(as_completed(futures[:-1]), start=1):
            if leaf.status in ("error", "cancelled"):
                leaf.result()
            leaf.release()
            report_progress(stage, done, len(items))
        return futures[-1].result()


def _fold_tree(values: Iterator[Any], join: Callable[[list[Any]], Any]) -> Any:
    """Join neighbours `_FAN_IN` at a time, level by level, holding only unfinished groups."""
    levels: list[list[Any]] = []
    for value in values:
        for group in levels:
            group.append(value)
            if len(group) < _FAN_IN:
                break
            value = join(group[:])
            group.clear()
        else:
            levels.append([value])
    rest: list[Any] = []
    for group in levels:
        rest = [*group, *rest]
        if len(rest) > 1:
            rest = [join(rest)]
    return rest[0]


def _fold(group: Sequence[Result], combine: Callable[[Result, Result], Result]) -> Result:
    return reduce(combine, group)


def _unpack_and_fold(combine: bytes, *group: Any) -> Any:
    return _call(_fold, group, (cloudpickle.loads(combine),))


def run_graph(
    stage: str, graph: Mapping[Any, Any], keys: Sequence[Any], *, finished: int = 0
) -> list[Any]:
    """Compute `keys` of a Dask graph. `finished` counts tasks that an earlier run completed."""
    total = finished + len(keys)
    report_progress(stage, finished, total)
    if not keys:
        return []
    results: dict[Any, Any] = {}

    def record(key: Any, result: Any) -> None:
        results[key] = result
        report_progress(stage, finished + len(results), total)

    if client := active_client():
        from distributed import as_completed

        futures = client.get(graph, list(keys), sync=False)
        with _cluster_failures(client, stage, futures):
            for batch in as_completed(futures).batches():
                for future, result in zip(batch, client.gather(batch), strict=True):
                    record(future.key, result)
                    # A result that no one holds is not made again when its worker dies.
                    future.release()
    else:
        wanted = set(keys)

        def after_task(key: Any, result: Any, *_: Any) -> None:
            if key in wanted:
                record(key, result)

        # A pool of our own, so that a failure waits for the tasks that are still writing.
        with _one_library_thread(), ThreadPoolExecutor(worker_slots()) as pool:
            dask.threaded.get(
                graph, list(keys), pool=pool, callbacks=[(None, None, None, after_task, None)]
            )
    return [results[key] for key in keys]


def _iterate_locally(
    function: Callable[..., Result], items: Sequence[Any], shared: tuple[Any, ...]
) -> Iterator[Result]:
    slots = min(worker_slots(), len(items))
    if slots <= 1:
        for item in items:
            yield _call(function, item, shared)
        return
    pool = ThreadPoolExecutor(slots)
    pending: deque[Any] = deque()
    with _one_library_thread():
        try:
            for item in items:
                pending.append(pool.submit(_call, function, item, shared))
                if len(pending) >= _IN_FLIGHT_PER_SLOT * slots:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def _iterate_remotely(
    client: "Client",
    stage: str,
    function: Callable[..., Result],
    items: Sequence[Any],
    shared: tuple[Any, ...],
) -> Iterator[Result]:
    name, job = task_name(stage), cloudpickle.dumps((function, shared))
    pending: deque[Any] = deque()
    submitted = 0
    with _cluster_failures(client, stage, pending):
        while submitted < len(items):
            # Asked anew for each batch, because an adaptive cluster grows while we work.
            batch = _IN_FLIGHT_PER_SLOT * worker_slots()
            indices = range(submitted, min(submitted + batch, len(items)))
            graph = {(name, i): _packed_task((name, i), job, items[i]) for i in indices}
            pending.extend(client.get(graph, list(graph), sync=False))
            submitted = indices.stop
            while len(pending) > (batch if submitted < len(items) else 0):
                yield pending.popleft().result()


def _packed_graph(
    stage: str, function: Callable[..., Any], items: Sequence[Any], shared: tuple[Any, ...]
) -> tuple[dict[Any, Any], list[Any]]:
    """A graph with a task for each item, and their keys."""
    name, packed = task_name(stage), cloudpickle.dumps((function, shared))
    graph: dict[Any, Any] = {}
    job: bytes | TaskRef = packed
    if len(packed) > _INLINE_BYTES and len(items) > 1:
        key = task_name(f"share {stage}")
        graph[key], job = Task(key, bytes, packed), TaskRef(key)
    keys = [(name, i) for i in range(len(items))]
    graph |= {key: _packed_task(key, job, item) for key, item in zip(keys, items, strict=True)}
    return graph, keys


def _packed_task(key: tuple[str, int], job: bytes | TaskRef, item: Any) -> Task:
    # As bytes, arguments are not searched for keys, and the scheduler imports none of their code.
    # `job` is one object in every task, so a pickled graph holds it once.
    return Task(key, _unpack_and_call, job, cloudpickle.dumps(item))


def _unpack_and_call(job: bytes, item: bytes) -> Any:
    function, shared = cloudpickle.loads(job)
    return _call(function, cloudpickle.loads(item), shared)


def _call(function: Callable[..., Result], item: Any, shared: tuple[Any, ...]) -> Result:
    outer, _thread.in_task = _inside_task(), True
    try:
        with _one_library_thread():
            return function(item, *shared)
    finally:
        _thread.in_task = outer


def _inside_task() -> bool:
    return getattr(_thread, "in_task", False)


def _one_library_thread() -> AbstractContextManager[Any]:
    return _thread_controller(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _thread_controller(module_count: int) -> ThreadpoolController:
    """Finding the BLAS libraries takes milliseconds, so look again only after an import."""
    return ThreadpoolController()


@contextmanager
def _cluster_failures(client: "Client", stage: str, futures: Sequence[Any]) -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except KilledWorker as error:
        raise RunError(
            f"{stage}: one task brought down several workers in a row, most likely for want of "
            "memory. Give each worker more (--memory), then run the same command again."
        ) from error
    except (CancelledError, CommClosedError) as error:
        raise RunError(
            f"{stage}: the Dask scheduler went away or cancelled the work. Run the same command "
            "again once it is back; finished chunks are kept."
        ) from error
    finally:
        if client.status == "running":
            for future in futures:
                future.release()
