import ast
import re
from pathlib import Path

import hydrodask

NAMES = {"periodic", "wall", "open"}


def comparisons(source):
    """The lines that compare something with the name of a boundary."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
        else:
            sides = [node.value] if isinstance(node, ast.MatchValue) else []
        for part in (part for side in sides for part in getattr(side, "elts", [side])):
            word = part.value if isinstance(part, ast.Constant) else None
            if word in NAMES or (isinstance(part, ast.Name) and part.id in map(str.upper, NAMES)):
                yield node.lineno


def test_only_geometry_compares_the_names_of_boundaries():
    assert list(comparisons("a == 'wall'\nb = 'open'\nc in (OPEN, d)")) == [1, 3]
    root = Path(hydrodask.__file__).parent
    assert not [
        f"{path.relative_to(root)}:{line}"
        for path in root.rglob("*.py")
        if path.parent.name != "geometry"
        and re.search("|".join(f'"{name}"|{name.upper()}' for name in NAMES), path.read_text())
        for line in comparisons(path.read_text())
    ]
