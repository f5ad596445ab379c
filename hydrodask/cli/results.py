"""Candidates and verdicts in the terminal."""

from collections.abc import Mapping
from textwrap import indent
from typing import TYPE_CHECKING

from hydrodask.cli.console import say, say_notes, say_table

if TYPE_CHECKING:
    from hydrodask.pipeline.result import Result
    from hydrodask.regression.candidates import Candidates

_SHOWN = 4
_COLOURS: dict[str | None, str] = {"validated": "green", "approximate": "yellow", "none": "red"}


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
    """The reasons first and the verdict last, where the eye falls."""
    from hydrodask.pipeline.settings import needs_candidates

    if not (result.candidates and needs_candidates(result.provenance["settings"])):
        say_notes({"notes": result.notes})
    _say_search(result)
    say_notes({"warnings": result.warnings})
    say(f"\n{result.verdict}", style=f"bold {_COLOURS.get(result.grade, '')}")
    if result.closest:
        if result.grade == "none":
            say("The closest equations, which are no model:")
        say(f"\n{result.closest}\n", style="dim" if result.grade == "none" else "bold")
        if result.parameters:
            say(f"{result.parameters}\n")
    if result.rivals and result.grade != "none":
        say("The data cannot tell it from:")
        say("\nor\n".join(indent(str(rival.model), "  ") for rival in result.rivals))
    for advice in result.advice:
        say(f"Advice: {advice}")
    say_files(result)


def _say_search(result: "Result") -> None:
    if result.search and result.search.tried and result.provenance["command"] == "learn":
        say("\nTried", style="bold")
        for each in result.search.tried:
            say(f"  {each.form} ({each.seconds:.1f} s): {each.outcome}")
        if result.why:
            say(f"  {result.why}")
    if checks := result.validation.checks if result.validation else ():
        failed = [check for check in checks if not check.passed]
        say(f"\n{len(checks) - len(failed)} of {len(checks)} checks pass.", style="bold")
        for check in failed:
            say(f"  Fails: {check.sentence}")


def say_files(result: "Result") -> None:
    from hydrodask.pipeline import folder as names

    say_notes({"notes": result.provenance.get("moved", ())})
    if result.grade:
        say(f"Grade: {result.grade}")
    if result.grade == "validated":
        say(f"Model: {result.out}/{names.MODEL}")
    elif result.grade == "approximate":
        say(f"Approximate model: {result.out}/{names.APPROXIMATE}")
    elif result.closest and (result.grade is None or result.provenance["command"] == "fit"):
        say(f"Equations, not validated: {result.out}/{names.UNVALIDATED}")
    say(f"Report: {result.report}" if result.report else f"Results: {result.out}")
    if result.command and result.search:
        say(f"Repeat it directly: {result.command}", wrap=False)


def say_comparison(
    candidates: "Candidates | None", references: Mapping[str, Mapping[str, Mapping[str, float]]]
) -> None:
    """The sparsest candidates' coefficients beside other values for the same terms."""
    from hydrodask.model.digits import format_number

    rows = [["equation", "term", "learned", *references]]
    for name, each in candidates.equations.items() if candidates else ():
        for entry in each[0].entries if each else ():
            values = (one.get(name, {}).get(str(entry.term)) for one in references.values())
            learned = format_number(entry.coefficient, entry.stderr) + " (fixed)" * entry.fixed
            others = ("" if value is None else f"{value:.3g}" for value in values)
            rows.append([name, str(entry.term), learned, *others])
    say("\nThe sparsest equations", style="bold")
    say_table(rows)
