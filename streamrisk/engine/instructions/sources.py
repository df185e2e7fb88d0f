"""What the sources report about themselves. It is kept with the state, so that every worker shows the same."""

from typing import Literal, get_args

from streamrisk.engine.state import EngineState
from streamrisk.model.events import SourceReport
from streamrisk.model.records import LastingProblem
from streamrisk.model.results import SourceStatus

_OVER = {"disconnected": "is connected again", "unserved": "has all that is asked of it"}


def apply_report(state: EngineState, report: SourceReport) -> None:
    """A source reports at each start, so only a change raises an alert. The alert's symbol is the source's name."""
    name, problem, sources = report.source, report.problem, state.sequencer.state.suspects.sources

    def alert(kind: Literal["warning", "resolved"], message: str) -> None:
        state.changes.data_alert(problem, kind, name, report.time_or(state.now), message, report.id)

    if problem not in get_args(LastingProblem):
        alert("warning", report.message)
        return
    old = sources.get(name, SourceStatus())
    problems = {key: message for key, message in (old.problems | {problem: report.message}).items() if message}
    begins = problem in problems and problem not in old.problems
    sources[name] = SourceStatus(problems, old.disconnections + (begins and problem == "disconnected"))
    if begins:
        alert("warning", report.message)
    elif problem in old.problems and problem not in problems:
        alert("resolved", f'The source "{name}" {"has left the settings" if report.is_removed else _OVER[problem]}.')
    if report.is_removed and not problems:
        del sources[name]
