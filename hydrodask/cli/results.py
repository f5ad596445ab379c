"""Candidates and verdicts in the terminal."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from hydrodask.cli.console import say, say_notes

if TYPE_CHECKING:
    from hydrodask.pipeline.result import Result
    from hydrodask.regression.candidates import Candidates

_SHOWN = 4


def say_candidates(candidates: "Candidates") -> None:
    say_notes({"notes": candidates.notes})
    for name, each in candidates.equations.items():
        say(f"\nCandidates for {name}, sparsest first", style="bold")
        if each:
            say("        R²  held out")
        else:
            say("  none: no term is kept in most halves of the data")
        shown = [(i, one) for i, one in enumerate(each) if i < _SHOWN or one.preferred]
        for index, one in shown:
            mark = "*" if one.preferred else " "
            say(f"{mark}{index:2d}  {one.r2:6.3f}  {one.r2_held_out:6.3f}    {one}")
            if one.preferred and one.r2_by_run:
                scores = ", ".join(f"{score:.3f}" for score in one.r2_by_run)
                say(f"     R² of each run, predicted from the others: {scores}")
        if len(each) > len(shown):
            say(f"     and {len(each) - len(shown)} more in candidates.json")
    say("\n* Preferred by the data alone. Brackets hold the standard error of the last digits.")


def say_result(result: "Result") -> None:
    say()
    if result.validation:
        say(str(result.validation))
        if result.model:
            say(f"\n{result.model}\n", style="bold")
    else:
        say(result.verdict, style="bold")
    say_notes({"warnings": result.warnings})
    if result.model:
        say(f"Model: {result.out}/model.json")
    say(f"Report: {result.report}" if result.report else f"Results: {result.out}")


def say_comparison(
    candidates: "Candidates", references: Mapping[str, Mapping[str, Mapping[str, float]]]
) -> None:
    """The sparsest candidates' coefficients beside other values for the same terms."""
    from rich.console import Console
    from rich.table import Table

    from hydrodask.model.digits import format_number

    table = Table("equation", "term", "learned", *references, title="The sparsest equations")
    for name, each in candidates.equations.items():
        for entry in each[0].entries if each else ():
            values = (one.get(name, {}).get(str(entry.term)) for one in references.values())
            learned = format_number(entry.coefficient, entry.stderr) + " (fixed)" * entry.fixed
            others = ("" if value is None else f"{value:.3g}" for value in values)
            table.add_row(name, str(entry.term), learned, *others)
    Console(width=100).print(table)
