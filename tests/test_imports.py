"""No module comes back to itself through its imports, those inside functions included."""

from graphlib import CycleError, TopologicalSorter

import grimp
import pytest


@pytest.fixture(scope="module")
def imports():
    graph = grimp.build_graph("hydrodask", exclude_type_checking_imports=True, cache_dir=None)
    return {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}


def circle(imports):
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_no_import_circle_is_left(imports):
    assert circle(imports) == []


def test_a_model_that_imported_its_figure_would_close_one(imports):
    model = "hydrodask.model.model"
    assert model in circle(imports | {model: {"hydrodask.report.figures"}})
