"""PySINDy's weak form on the exam, with every setting chosen by the known answer.

It is told the fields, the degree and the order of derivatives that the law needs. Of two sizes of
support and 24 thresholds it gets the best for each equation. Particles are coarse-grained by
`hd.coarse_grain`. An equation is right if the graded coefficients are within the exam's tolerance,
however many other terms it has.
"""

import re
import time
import warnings

import numpy as np
import pysindy

import hydrodask as hd

SUPPORTS = (12, 6)
THRESHOLDS = np.geomspace(1e-3, 1, 24)
TEST_FUNCTIONS = 400


def examine(case, path):
    """The terms in its shortest right answer, or None; and processor seconds for one support."""
    if case.may_decline or any(left.endswith(",tt") for left in case.law):
        return None, None
    names, values, grid = _components(case, path)
    factors = [name.split("*") for law in case.law.values() for name in law]
    order = max(len(factor.partition(",")[2]) for each in factors for factor in each)
    degree = max(len(each) - 1 for each in factors if any("," in factor for factor in each))
    fewest, started = dict.fromkeys(case.law), time.process_time()
    for support in SUPPORTS:
        columns, rates = _weak_columns(names, values, grid, support, order, degree)
        for left, law in case.law.items():
            rate = rates[:, names.index(left.removesuffix(",t"))]
            counts = [len(x) for x in _answers(columns, rate) if _is_right(x, law, case.tolerance)]
            fewest[left] = min([*counts, fewest[left] or np.inf])
    terms = sum(fewest.values())
    return None if np.isinf(terms) else terms, (time.process_time() - started) / len(SUPPORTS)


def _components(case, path):
    box = re.search(r"--box[ =](\S+)", case.options)
    boundary = "periodic" if "periodic" in case.options else None
    fields = hd.read(path, box=box and box[1], boundary=boundary)
    if box:
        swimming = "p_x,t" in case.law
        fields = hd.coarse_grain(fields, fields="rho,p,Q" if swimming else "rho").compute()
    arrays = {}
    for name, field in fields.data_vars.items():
        if {"time", "x", "y"} <= set(field.dims):
            array = field.transpose(..., "x", "y", "time").to_numpy()
            parts = {3: {"": ()}, 4: {"_x": 0, "_y": 1}, 5: {"_xx": (0, 0), "_xy": (0, 1)}}
            arrays |= {name + suffix: array[at] for suffix, at in parts[array.ndim].items()}
    axes = [fields[axis].to_numpy() for axis in ("x", "y", "time")]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    return list(arrays), np.stack(list(arrays.values()), axis=-1).astype(float), grid


def _weak_columns(names, values, grid, support, order, degree):
    """Cubic polynomials, and derivatives times polynomials of `degree`, on the same supports."""
    columns = {}
    for powers, derivatives, mixed in ((3, 1, False), (max(degree, 1), order, degree > 0)):
        np.random.seed(0)
        library = pysindy.WeakPDELibrary(
            function_library=pysindy.PolynomialLibrary(powers, include_bias=False),
            derivative_order=derivatives,
            spatiotemporal_grid=grid,
            include_bias=True,
            include_interaction=mixed,
            H_xt=np.ptp(grid, axis=(0, 1, 2)) / support,
            K=TEST_FUNCTIONS,
            p=6,
        )
        found = np.asarray(library.fit_transform(values))
        labels = library.get_feature_names([f"<{name}>" for name in names])
        columns |= {_spelt(label): each for label, each in zip(labels, found.T, strict=True)}
    return columns, np.asarray(library.convert_u_dot_integral(values))


def _spelt(label):
    """PySINDy's name of a column, as the exam spells it."""
    factors = []
    for name, power, axes in re.findall(r"<(\w+)>(?:\^(\d))?(?:_([12]+))?", label):
        derivative = axes and "," + axes.replace("1", "x").replace("2", "y")
        factors += [name + derivative] * int(power or 1)
    return "*".join(sorted(factors)) or "1"


def _answers(columns, rate):
    matrix = np.column_stack(list(columns.values()))
    for threshold in THRESHOLDS:
        optimizer = pysindy.STLSQ(threshold * np.linalg.norm(rate), 1e-10, normalize_columns=True)
        with warnings.catch_warnings(action="ignore"):
            (fit,) = optimizer.fit(matrix, rate).coef_
        yield {name: value for name, value in zip(columns, fit, strict=True) if value}


def _is_right(answer, law, tolerance):
    return all(abs(answer.get(name, 0) - x) <= tolerance * abs(x) for name, x in law.items())
