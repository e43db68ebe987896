"""Runs `bumpless analyze`, and shows what the recording says."""

from agent.analysis.wording import facts_of
from agent.cli import output
from agent.cli.documents import Documents
from agent.core.request import Choices
from agent.core.results import Result
from agent.service.recordings import BlockDescription, TrendSource, analyse

_ROLES = {
    "time": "time",
    "sp": "SP",
    "pv": "PV",
    "op": "output",
    "mode": "mode",
    "disturbance": "load",
}
_IN_IDEAL_FORM = (
    "Kc is in output units per PV unit, in the ideal form. --profile NAME converts it for your "
    "block; `bumpless profiles` lists the names."
)


@output.with_clear_errors
def run_analyze(
    source: TrendSource,
    block: BlockDescription,
    choices: Choices,
    documents: Documents,
    *,
    as_json: bool,
) -> int:
    request = choices.request()
    documents.check(*filter(None, (source.path, block.site)))
    analysed = analyse(source, block, request)
    result = analysed.result
    if not as_json:
        _show_the_recording(result)
    next_step = _IN_IDEAL_FORM if result.settings and not analysed.loop else ""
    status = output.report(result, as_json, next_step, loop=analysed.loop)
    documents.write(analysed.report_data, aloud=not as_json)
    return status


def _show_the_recording(result: Result) -> None:
    recording = result.recording
    assert recording
    taken = (
        f"{word} = {recording.columns[role]}"
        for role, word in _ROLES.items()
        if role in recording.columns
    )
    output.say(f"Columns: {', '.join(taken)}.")
    for note in recording.notes:
        output.say(f"Note: {note}")
    for label, text in facts_of(recording, result.old.settings):
        output.say(f"{label}: {text}")
    output.say("")
