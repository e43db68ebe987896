"""Runs `bumpless analyze`, and shows what the recording says."""

from agent.analysis.wording import facts_of
from agent.cli import output
from agent.cli.documents import Documents
from agent.core.request import Choices, Request
from agent.core.results import Result
from agent.service.recordings import AnalysedRecording, BlockDescription, TrendSource, analyse
from agent.store.audit import Actor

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
    save: bool = False,
    as_json: bool,
) -> int:
    request = choices.request()
    documents.check(*filter(None, (source.path, block.site)))
    analysed = (
        _saved(source, block, request, documents) if save else analyse(source, block, request)
    )
    result = analysed.result
    if not as_json:
        _show_the_recording(result)
    status = output.report(result, as_json, _next_step(analysed, block), loop=analysed.loop)
    documents = documents.after_the_comment_is_stored() if result.run else documents
    documents.write(analysed.report_data, aloud=not as_json)
    return status


def _saved(
    source: TrendSource, block: BlockDescription, request: Request, documents: Documents
) -> AnalysedRecording:
    from agent.service.saved_recordings import analyse_and_save  # It loads the drivers.

    return analyse_and_save(source, block, request, Actor.at_the_command_line(), documents.comment)


def _next_step(analysed: AnalysedRecording, block: BlockDescription) -> str:
    if analysed.result.run and block.site:
        from agent.cli.jobs import next_step

        return next_step(block.site, analysed.result)
    return _IN_IDEAL_FORM if analysed.result.settings and not analysed.loop else ""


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
