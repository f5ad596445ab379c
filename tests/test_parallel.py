import os
import threading
import time

import dask
import numpy as np
import pytest
from dask.utils import key_split
from threadpoolctl import threadpool_info, threadpool_limits

from hydrodask.errors import InputError
from hydrodask.parallel import (
    iterate_tasks,
    map_tasks,
    reduce_tasks,
    task_name,
    watch_progress,
    worker_memory,
    worker_slots,
)


@pytest.fixture(params=["threads", pytest.param("cluster", marks=pytest.mark.slow)])
def two_slots(request):
    if request.param == "cluster":
        request.getfixturevalue("client")
    with dask.config.set(num_workers=2):
        yield request.param


@pytest.fixture(params=[map_tasks, iterate_tasks])
def run(request, two_slots):
    return lambda *arguments: list(request.param(*arguments))


def test_results_keep_their_order_and_progress_counts_up(run):
    def late_first(item, power):
        time.sleep(0.05 * (item == 0))
        return item**power

    reports = []
    with watch_progress(lambda *report: reports.append(report)):
        assert run("Squaring", late_first, range(20), 2) == [i * i for i in range(20)]
    assert reports == [("Squaring", done, 20) for done in range(21)]
    assert run("Nothing", late_first, [], 2) == []


def test_arguments_are_not_mistaken_for_tasks(run):
    items = [(len, "abc"), {"key": [1, (2,)]}]
    assert run("Echo", lambda item, shared: (item, shared), items, (len, "x")) == [
        (item, (len, "x")) for item in items
    ]


def test_a_users_mistake_passes_through(run):
    def refuse(item):
        raise InputError(f"row {item} is bad")

    with pytest.raises(InputError, match=r"^row \d is bad$"):
        run("Refusing", refuse, range(9))


@pytest.mark.parametrize("count", [1, 2, 4, 5, 21])
def test_a_reduction_has_the_same_tree_anywhere(two_slots, count):
    def bracketed(_=None):
        return reduce_tasks("Joining", format, range(count), "({} {})".format, "d")

    reports = []
    with watch_progress(lambda *report: reports.append(report)):
        tree = bracketed()
    assert reports[-1] == ("Joining", count, count)
    assert tree.replace("(", "").replace(")", "").split() == [str(i) for i in range(count)]
    assert tree.count("(") == count - 1
    assert map_tasks("Nested", bracketed, [0]) == [tree]


def test_a_reduction_combines_on_the_workers_and_passes_a_mistake_on(client):
    places = reduce_tasks("Where", lambda _: set(), range(9), lambda a, b: a | b | {os.getpid()})
    assert places
    assert os.getpid() not in places
    with pytest.raises(ZeroDivisionError):
        reduce_tasks("Dividing", lambda item: 1 / item, range(9), max)


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_tasks_use_one_blas_thread_and_may_nest(run):
    def look(_):
        np.dot(np.eye(2), np.eye(2))
        inner = map_tasks("Inner", lambda _: threading.get_ident(), range(3))
        return set(blas_threads()), set(inner) - {threading.get_ident()}

    with threadpool_limits(2, user_api="blas"):
        # Some wheels of OpenCV bring a BLAS that has no threads to set.
        assert 2 in (before := blas_threads())
        assert run("Looking", look, range(4)) == [({1}, set())] * 4
        assert sorted(blas_threads()) == sorted(before)


def test_work_runs_where_the_client_is(two_slots):
    processes = set(map_tasks("Where", lambda _: os.getpid(), range(4)))
    assert (os.getpid() in processes) == (two_slots == "threads")
    assert worker_slots() == 2
    assert worker_memory() > 1e8


def test_iterating_runs_only_a_little_ahead(two_slots, tmp_path):
    results = iterate_tasks(
        "Ahead", lambda item, to: (to / str(item)).touch(), range(200), tmp_path
    )
    next(results)
    time.sleep(0.3)
    results.close()
    assert len(list(tmp_path.iterdir())) <= 16


def test_the_dashboard_shows_the_stage_by_its_words():
    assert key_split((task_name("Coarse-graining frames"), 3)) == "coarse-graining-frames"


def test_a_large_shared_argument_reaches_every_task(client):
    assert map_tasks("Picking", lambda i, large: large[i], [1, 5], np.arange(2**18)) == [1, 5]
