"""Dask's dashboard, built when someone first opens it.

Loading Bokeh takes a good part of a short run, and most runs are never watched.
"""

from importlib import import_module
from typing import Any

from distributed import Scheduler
from distributed.http.routing import RoutingApplication


class _FirstVisit(RoutingApplication):
    """Is asked for each page that the scheduler lacks, before any application added later."""

    def __init__(self, scheduler: Scheduler) -> None:
        super().__init__()
        self._waiting = [scheduler]

    def find_handler(self, request: Any, **options: Any) -> Any:
        if self._waiting:
            scheduler = self._waiting.pop()
            dashboard = import_module("distributed.dashboard.scheduler")
            dashboard.connect(scheduler.http_application, scheduler.http_server, scheduler, "/")
        return super().find_handler(request, **options)


def add_dashboard_on_demand(scheduler: Scheduler) -> None:
    """For a scheduler in this process that was started with `dashboard=False`."""
    scheduler.http_application.add_application(_FirstVisit(scheduler))
